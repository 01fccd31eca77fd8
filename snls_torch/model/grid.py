"""The periodic grid."""

import math
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from .checks import finite_number, positive_number, whole_number


def mode_numbers(n: int) -> np.ndarray:
    """0, 1, ..., -2, -1 in FFT order; the Nyquist mode is -n/2."""
    return (np.arange(n) + n // 2) % n - n // 2


@dataclass(frozen=True)
class Grid:
    """`n` equally spaced points from `origin`, on a torus of the given length, with no repeated end point."""

    n: int
    length: float = 2 * math.pi
    origin: float = 0.0

    def __post_init__(self) -> None:
        object.__setattr__(self, "n", whole_number(self.n, "n", least=4))
        object.__setattr__(self, "length", positive_number(self.length, "length"))
        object.__setattr__(self, "origin", finite_number(self.origin, "origin"))

    @property
    def dx(self) -> float:
        return self.length / self.n

    @property
    def dk(self) -> float:
        """The wavenumber of mode 1."""
        return 2 * math.pi / self.length

    @property
    def x(self) -> Tensor:
        """The points origin + j L / n, in float64."""
        return torch.as_tensor(points(self))

    @property
    def k(self) -> Tensor:
        """The wavenumbers in FFT order, in float64."""
        return torch.as_tensor(wavenumbers(self))


def points(grid: Grid) -> np.ndarray:
    return grid.origin + np.arange(grid.n) * grid.length / grid.n


def on_cpu(grid: Grid) -> Tensor:
    """`grid.x`, whatever torch's default device is."""
    return torch.from_numpy(points(grid))


def wavenumbers(grid: Grid, size: int | None = None) -> np.ndarray:
    """In FFT order, for the grid itself or for `size` points on its torus."""
    return grid.dk * mode_numbers(size or grid.n)
