"""Speed and memory, beside the peers. Needs the `benchmarks` extra."""

import os

os.environ.setdefault("JAX_PLATFORMS", "cpu")  # these compare on the CPU, also where JAX has a GPU
