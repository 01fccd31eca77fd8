"""How much of a state's mass lies in its top modes, and at its edge. Each axis is judged alone."""

import math
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..equations.base import Equation
from ..model.checks import to_numpy

IN_CACHE = 2**15  # points
MOST_LINES = 2**10  # along an axis, that are looked at. They are evenly spread.


class Shares(NamedTuple):
    """Of states (..., *shape), as NumPy arrays (..., axes of the grid)."""

    top: np.ndarray  # in the top third of the modes
    rim: np.ndarray  # in the last few of them
    edge: np.ndarray  # in the first and last sixteenth of the points
    mean_square: np.ndarray


def top_modes(n: int) -> slice:
    return slice(n // 3 + 1, n - n // 3)


def edge_points(n: int) -> int:
    return max(1, n // 16)


def _sums(lines: Any) -> np.ndarray:
    """Of lines (..., count, n). NumPy dispatches faster than torch, and leaves no threads spinning."""
    (n, band), on_cpu = (lines.shape[-1], edge_points(lines.shape[-1])), isinstance(lines, np.ndarray)
    modes, last = (
        (np if on_cpu else torch).fft.fft(lines),
        slice(max(0, n // 2 - max(band, 6)), n // 2 + max(band, 6) + 1),
    )
    parts = modes[..., top_modes(n)], modes[..., last], lines[..., :band], lines[..., -band:], lines
    sums: Any = [(np.vecdot if on_cpu else torch.linalg.vecdot)(part, part) for part in parts]
    return np.array(sums).real.sum(-1) if on_cpu else torch.stack(sums).real.sum(-1).numpy(force=True)


def _lines(values: Any, axis: int, ndim: int) -> Any:
    """From (..., fields, *grid shape), those along an axis that is counted from the end."""
    if ndim == 1:
        return values
    values, most = values.swapaxes(axis, -1), round(MOST_LINES ** (1 / (ndim - 1)))
    values = values[..., *[slice(None, None, -(-n // most)) for n in values.shape[-ndim:-1]], :]
    return values.reshape(*values.shape[: -1 - ndim], -1, values.shape[-1])


def shares(equation: Equation, u: Tensor, columns: slice | list[int] = slice(None)) -> Shares:
    grid, values = equation.grid, equation.amplitudes(to_numpy(u) if u.is_cpu else u.detach())
    rows, found = max(1, IN_CACHE * len(u) // u.numel()) if u.is_cpu else len(u), []
    for axis, n in zip(grid.dims, grid.shape, strict=True):
        own = _lines(values, axis, grid.ndim)
        blocks = [_sums(own[first : first + rows, columns]) for first in range(0, len(u), rows)]
        top, rim, left, right, total = blocks[0] if len(blocks) == 1 else np.concatenate(blocks, 1)
        found.append(
            (
                top / (n * total),
                rim / (n * total),
                (left + right) / total,
                total * equation.fields / math.prod(own.shape[-2:]),
            )
        )
    return Shares(*np.array(found).transpose(1, *range(2, found[0][0].ndim + 2), 0))


def occupied(equation: Equation, u: Tensor) -> np.ndarray:
    """The participation ratio along each axis: 1 for a flat state, and 1/4 for one that fills a quarter of it."""
    values, grid = equation.amplitudes(u.numpy(force=True)), equation.grid
    densities = ((abs(_lines(values, axis, grid.ndim)).astype(float) ** 2).sum(-2) for axis in grid.dims)
    return np.stack([density.mean(-1) ** 2 / (density**2).mean(-1) for density in densities], -1)
