"""Speed and memory, beside the peers. Needs the `benchmarks` extra."""
