"""The text that Octave's `save` writes by default."""

import re
from pathlib import Path

import numpy as np

from .containers import Entry, held
from .decoding import open_text, read_text

_START = re.compile(r"^[#%] name: *(\S+)\s*\n[#%] type: *(?:global )?(.+?) *$", re.MULTILINE)


def is_octave(path: Path) -> bool:
    with open_text(path) as file:
        return bool(_START.search(file.read(2048)))


def _array(kind: str, block: str) -> np.ndarray:
    sizes = dict(re.findall(r"^[#%] (rows|columns|ndims): *(\d+)", block, re.MULTILINE))
    numbers = np.array(re.sub(r"(?m)^[#%].*|[(),]", " ", block).replace("NA", "nan").split(), float)
    if kind.endswith("range"):
        base, limit, step = numbers[:3]
        return base + step * np.arange(np.floor((limit - base) / step + 1e-9) + 1)
    axes = int(sizes.get("ndims", 0))
    shape = numbers[:axes].astype(int) if axes else [int(sizes[key]) for key in ("rows", "columns") if key in sizes]
    values = numbers[axes:].view(complex) if "complex" in kind else numbers[axes:]
    return values.reshape(shape, order="F" if axes else "C")


def read_octave(path: Path) -> dict[str, Entry]:
    _, *parts = _START.split(read_text(path))
    blocks = zip(parts[::3], parts[1::3], parts[2::3], strict=True)
    numeric = re.compile(r"((float|u?int\d+) )?(complex )?(matrix|scalar)|(double_)?range")
    entries = {name: held(_array(kind, block)) for name, kind, block in blocks if numeric.fullmatch(kind)}
    if not entries:
        raise ValueError("It holds no numeric array.")
    return entries
