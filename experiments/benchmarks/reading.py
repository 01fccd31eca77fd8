"""Reading text."""

import tempfile
from pathlib import Path

import numpy as np

import snls_torch as snls

from ..common import Row, best_times


def text() -> list[Row]:
    """Seconds to read 100 MB of plain numbers."""

    def row(name: str, values: np.ndarray, delimiter: str, header: str = "") -> Row:
        with tempfile.TemporaryDirectory() as folder:
            np.savetxt(path := Path(folder) / "state.txt", values, delimiter=delimiter, header=header, comments="")
            calls = {
                "read_state": lambda: snls.io.read_state(path),
                "numpy.loadtxt": lambda: np.loadtxt(
                    path, delimiter=delimiter.strip() or None, skiprows=len(header[:1])
                ),
            }
            seconds = best_times(calls, rounds=3)
            ratio = seconds["read_state"] / seconds["numpy.loadtxt"]
            return {"file": name, "MB": path.stat().st_size / 1e6, **seconds, "ratio": ratio}

    normal, points = np.random.default_rng(0).normal, 1_320_000
    table = np.column_stack([np.arange(points) * 40 / points - 20, normal(size=(points, 2))])
    return [row("x,re,im", table, ",", "x,re,im"), row("960 states, no header", normal(size=(960, 4096)), " ")]
