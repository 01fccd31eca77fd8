"""A script that turns a MATLAB file from before v7.3 into an .npz on its standard output.

SciPy's reader can crash the interpreter on a damaged file, so it gets a process of its own.
"""

import io
import math
import sys
from collections.abc import Iterator
from typing import Any

import numpy as np
import scipy.io


def _arrays(value: Any, name: str) -> Iterator[tuple[str, np.ndarray]]:
    if isinstance(value, dict):
        for key, field in value.items():
            yield from _arrays(field, f"{name}/{key}")
    elif isinstance(value, np.ndarray | int | float | complex) and np.asarray(value).dtype.kind in "iufc":
        yield name, np.asarray(value)


def main(path: str, memory: str) -> None:
    if (needed := sum(64 * math.prod(shape) for _, shape, _ in scipy.io.whosmat(path))) > int(memory):
        sys.exit(f"it would need {needed / 1e9:.3g} GB of memory")
    archive, arrays = io.BytesIO(), dict[str, Any](_arrays(scipy.io.loadmat(path, simplify_cells=True), ""))
    np.savez(archive, **arrays)
    sys.stdout.buffer.write(archive.getbuffer())


if __name__ == "__main__":
    main(*sys.argv[1:])
