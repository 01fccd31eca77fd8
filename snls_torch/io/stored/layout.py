"""The format of `run.h5`: its arrays, their axes, and the steps at which states are saved."""

import math
from collections.abc import Iterable
from fractions import Fraction
from typing import Any, NamedTuple

import numpy as np

from ...model.grid import AXES, Grid, points, wavenumbers
from .settings import Settings
from .setup import state_dtype

FORMAT, FORMAT_VERSION = "snls_torch run", 6
RUN, PART = "run.h5", "run.part.h5"
REPORT = ("iterations", "max_iterations", "residual", "failure_time")
CONSTANTS = {"phi": ("mode",), "basis": ("function", "x"), "potential": ("x",), "source": ("x",)}


class Array(NamedTuple):
    axes: tuple[str, ...]
    dtype: Any = float
    carried: bool = False  # it describes the latest step, so it is written anew as the run goes on


def axes_for(axis: str, ndim: int) -> tuple[str, ...]:
    """What an axis of a run in one dimension stands for in this many."""
    pattern = {"x": "{}", "double_x": "double_{}", "k": "k{}", "mode": "mode_{}"}.get(axis)
    return (axis,) if ndim == 1 or pattern is None else tuple(map(pattern.format, AXES[:ndim]))


def on_grid(arrays: dict[str, Array], grid: Grid) -> dict[str, Array]:
    """From those of one dimension."""
    found = dict[str, Array]()
    for name, array in arrays.items():
        axes = tuple(own for axis in array.axes for own in axes_for(axis, grid.ndim))
        found |= (
            {axis: Array((axis,)) for axis in axes}
            if array.axes == (name,) and name in ("x", "k")
            else {name: array._replace(axes=axes)}
        )
    return found


def grid_sizes(grid: Grid) -> dict[str, int]:
    modes = grid.shape if grid.ndim > 1 else (grid.n // 2 + 1,)
    sizes = {"x": grid.shape, "double_x": [2 * n for n in grid.shape], "k": grid.shape, "mode": modes}
    return {own: n for axis, shape in sizes.items() for own, n in zip(axes_for(axis, grid.ndim), shape, strict=True)}


def coordinates(grid: Grid) -> dict[str, np.ndarray]:
    """The points, and the wavenumbers in increasing order."""
    found = dict(zip(axes_for("x", grid.ndim), map(points, grid.axes), strict=True))
    return found | {
        k: np.fft.fftshift(wavenumbers(axis)) for k, axis in zip(axes_for("k", grid.ndim), grid.axes, strict=True)
    }


def companions(settings: Settings) -> list[str]:
    """The runs beside the main one: at half the step, and on double the points."""
    return ["half"] * settings.estimate_error + ["double"] * settings.estimate_space_error


def arrays_of(
    settings: Settings, invariants: Iterable[str] = ("mass", "energy"), has_rows: bool = False
) -> dict[str, Array]:
    history, rows, dtype = ("sample", "time"), ("field",) * has_rows, state_dtype(settings)
    state = Array(("sample", *rows, "x"), dtype, carried=True)
    arrays = {
        "time": Array(("time",)),
        "t": Array(("time",)),
        "step": Array(("time",), np.int64),
        "x": Array(("x",)),
        "k": Array(("k",)),
        **dict.fromkeys(invariants, Array(history)),
        "spectrum": Array(("time", "k")),
        "intensity": Array(("time", "x")),
        "final": state,
        **{name: Array(("sample",), np.int64 if "iter" in name else float, carried=True) for name in REPORT},
    }
    if settings.stats_only:
        arrays["initial"] = state._replace(carried=False)
    else:
        arrays["u"] = Array((*history, *rows, "x"), dtype)
    for name in companions(settings):
        arrays[f"{name}_final"] = state._replace(axes=("sample", *rows, "double_x" if name == "double" else "x"))
        arrays |= {f"{name}_{measure}": Array(history) for measure in ("mass", "energy", "distance")}
    if settings.error:
        arrays["coarse_final"] = state
    if settings.record_noise:
        arrays |= dict.fromkeys(("increments", "areas"), Array(("sample", "interval", "channel"), settings.dtype))
    return arrays


class Timeline(NamedTuple):
    """A frame is a saved time: every `every` steps from 0, and the end."""

    steps: int
    every: int
    dt: float
    t_end: float

    def frames_until(self, step: int) -> int:
        return -(-step // self.every) + 1 if step == self.steps else step // self.every + 1

    def steps_of(self, first: int, end: int) -> np.ndarray:
        return np.minimum(np.arange(first, end) * self.every, self.steps)

    def times_of(self, steps: np.ndarray) -> np.ndarray:
        """Three steps of 0.1 are labelled 0.3."""
        dt = Fraction(repr(self.dt))
        exact = dt.numerator < 1e6 and dt.denominator <= 1e15
        times = steps * float(dt.numerator) / dt.denominator if exact else steps * self.dt
        return np.where(steps == self.steps, self.t_end, times)


def nbytes(array: Array, sizes: dict[str, int]) -> int:
    return np.dtype(array.dtype).itemsize * math.prod(sizes[axis] for axis in array.axes)
