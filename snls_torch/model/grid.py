"""The periodic grid, in one to three dimensions."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .checks import finite_number, positive_number, whole_number
from .fourier import each_axis, squared

AXES = ("x", "y", "z")


def mode_numbers(n: int) -> np.ndarray:
    """0, 1, ..., -2, -1 in FFT order; the Nyquist mode is -n/2."""
    return (np.arange(n) + n // 2) % n - n // 2


def _listed(value: Any) -> list[Any] | None:
    is_array = isinstance(value, np.ndarray | Tensor) and value.ndim == 1
    return [*value] if is_array or (isinstance(value, Sequence) and not isinstance(value, str)) else None


def for_each_axis(value: Any, ndim: int, name: str) -> list[Any]:
    """One value serves every axis."""
    if len(values := [value] * ndim if (given := _listed(value)) is None else given) != ndim:
        raise ValueError(f"{name} has {len(values)} entries, but the grid has {ndim} {'axes' if ndim > 1 else 'axis'}.")
    return values


def per_axis(values: Sequence[Any]) -> Any:
    """The value itself for one axis, and a tuple for more."""
    return values[0] if len(values) == 1 else tuple(values)


@dataclass(frozen=True)
class Grid:
    """`n` equally spaced points from `origin`, on a torus of the given length, with no repeated end point.

    In two or three dimensions `n` is a tuple, and so are `length`, `origin`, `dx`, `dk`, `x` and `k`. A number for
    `length` or `origin` serves every axis. Code for any dimension has `shape`, `axes`, `cell` and `volume`.
    """

    n: Any
    length: Any = 2 * math.pi
    origin: Any = 0.0

    def __post_init__(self) -> None:
        sizes = [self.n] if (given := _listed(self.n)) is None else given
        if not 1 <= len(sizes) <= len(AXES):
            raise ValueError(f"A grid has one, two or three axes, but n has {len(sizes)} entries.")
        object.__setattr__(self, "n", per_axis([whole_number(n, "n", least=4) for n in sizes]))
        for name, checked in (("length", positive_number), ("origin", finite_number)):
            values = for_each_axis(getattr(self, name), len(sizes), name)
            object.__setattr__(self, name, per_axis([checked(value, name) for value in values]))

    @property
    def shape(self) -> tuple[int, ...]:
        return each_axis(self.n)

    @property
    def ndim(self) -> int:
        return len(self.shape)

    @property
    def size(self) -> int:
        """The number of points."""
        return math.prod(self.shape)

    @property
    def dims(self) -> tuple[int, ...]:
        """The axes that it takes up in a tensor: the last ones."""
        return tuple(range(-self.ndim, 0))

    @property
    def axes(self) -> tuple["Grid", ...]:
        """The grid of each axis alone."""
        return tuple(map(Grid, self.n, self.length, self.origin)) if self.ndim > 1 else (self,)

    @property
    def volume(self) -> float:
        return math.prod(self.length) if self.ndim > 1 else self.length

    @property
    def cell(self) -> float:
        """The volume of one point."""
        return self.volume / self.size

    @property
    def dx(self) -> Any:
        return per_axis([axis.cell for axis in self.axes])

    @property
    def dk(self) -> Any:
        """The wavenumber of mode 1."""
        return per_axis([2 * math.pi / axis.length for axis in self.axes])

    @property
    def x(self) -> Any:
        """The points origin + j L / n, in float64. Those of several axes broadcast against each other."""
        return per_axis([torch.as_tensor(x) for x in mesh(self, points)])

    @property
    def k(self) -> Any:
        """The wavenumbers in FFT order, as `x` has the points."""
        return per_axis([torch.as_tensor(k) for k in mesh(self, wavenumbers)])


def require_line(grid: Grid, user: str) -> Grid:
    if grid.ndim > 1:
        raise ValueError(f"{user} is one-dimensional, but the grid has shape {grid.shape}.")
    return grid


def mesh(grid: Grid, of_axis: Callable[[Grid], np.ndarray]) -> tuple[np.ndarray, ...]:
    """The values of each axis, in shapes that broadcast against each other."""
    return np.ix_(*map(of_axis, grid.axes)) if grid.ndim > 1 else (of_axis(grid),)


def points(grid: Grid) -> np.ndarray:
    """Of one axis."""
    return grid.origin + np.arange(grid.n) * grid.length / grid.n


def wavenumbers(grid: Grid, size: int | None = None) -> np.ndarray:
    """Of one axis, in FFT order, for the grid itself or for `size` points on its torus."""
    return grid.dk * mode_numbers(size or grid.n)


def odd_wavenumbers(grid: Grid) -> np.ndarray:
    """Those of a first derivative along one axis, for which the Nyquist mode is a standing wave."""
    return wavenumbers(grid) * (2 * np.arange(grid.n) != grid.n)


def squared_wavenumbers(grid: Grid) -> np.ndarray:
    """|k|^2 at each mode."""
    return squared(mesh(grid, wavenumbers))


def on_cpu(grid: Grid) -> Tensor:
    """The points of the first axis, whatever torch's default device is."""
    return torch.from_numpy(points(grid.axes[0]))


def arguments(grid: Grid, of_axis: Callable[[Grid], np.ndarray] = points) -> list[Tensor]:
    """`mesh` for a user's function: on the CPU, and each with the whole shape, so that they stack."""
    return [torch.from_numpy(values).expand(grid.shape) for values in mesh(grid, of_axis)]
