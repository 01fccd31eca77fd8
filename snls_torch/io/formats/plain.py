"""Large tables of plain numbers, which NumPy reads many times faster than any dialect can be tried."""

import itertools
import re
from pathlib import Path

import numpy as np

from ...model.memory import require_memory
from .cells import SEPARATORS
from .decoding import open_text
from .headers import counts_rows

HEAD_LINES, HEAD_WIDTH = 200, 4096
_NUMBERS = re.compile(r"[\s(]*[-+]?\.?\d[-+\d.eEj()\s,;|]*")


def _has_spreadsheet_errors(path: Path) -> bool:
    """NumPy would take a row that starts with #N/A for a comment."""
    with open_text(path) as file:
        blocks = iter(lambda: file.read(2**16) + file.readline(), "")
        return any("#" in block and re.search(r"#(?:[A-Z/0]+[!?]|N/A)", block) for block in blocks)


def read_plain(path: Path, skip: int | None) -> tuple[np.ndarray, str] | None:
    """The values, and the text down to their first row if there is any above it. None if they are not plain."""
    with open_text(path) as file:
        head = list(itertools.islice(file, skip or 0, (skip or 0) + HEAD_LINES))
    starts = [line[:HEAD_WIDTH] for line in head]
    rows = [index for index, line in enumerate(starts) if _NUMBERS.fullmatch(line)]
    if not rows or not any("." in starts[index] or "," not in starts[index] for index in rows[1:] or rows):
        return None  # without a point, a comma may be the decimal mark
    if _has_spreadsheet_errors(path):
        return None
    require_memory(path.stat().st_size, "Reading this table")
    separator = next((mark for mark in SEPARATORS if mark in starts[rows[-1]].strip() and mark.strip()), None)
    dtype = complex if any("j" in starts[index] for index in rows) else float
    may_count = skip is None and len(rows) > 2 and starts[rows[0]].replace(",", " ").split()[0].isdigit()
    may_count = may_count and int(starts[rows[0]].replace(",", " ").split()[0]) >= len(rows) - 1
    for first in (rows[1], rows[0]) if may_count else rows[:1]:
        try:
            options = {"delimiter": separator, "skiprows": (skip or 0) + first, "ndmin": 2}
            with open_text(path) as file:
                values = np.loadtxt(file, dtype, **options)  # type: ignore[call-overload]
        except ValueError:
            return None
        if first == rows[0] or counts_rows(starts[rows[0]], [starts[index] for index in rows[1:]], len(values)):
            above = "".join(head[index] for index in range(first) if index not in rows)
            return values, above + head[first] if above.strip() else ""
    return None
