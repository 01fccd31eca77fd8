"""The periodic grid."""

import math
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from .checks import positive_number, whole_number


def mode_numbers(n: int) -> np.ndarray:
    """0, 1, ..., -2, -1 in FFT order; the Nyquist mode is -n/2."""
    return (np.arange(n) + n // 2) % n - n // 2


@dataclass(frozen=True)
class Grid:
    """`n` equally spaced points on a torus of the given length, with no repeated end point."""

    n: int
    length: float = 2 * math.pi

    def __post_init__(self) -> None:
        object.__setattr__(self, "n", whole_number(self.n, "n", least=4))
        object.__setattr__(self, "length", positive_number(self.length, "length"))

    @property
    def dx(self) -> float:
        return self.length / self.n

    @property
    def dk(self) -> float:
        """The wavenumber of mode 1."""
        return 2 * math.pi / self.length

    @property
    def x(self) -> Tensor:
        """The points j L / n, in float64."""
        return torch.arange(self.n, dtype=torch.float64) * self.length / self.n

    @property
    def k(self) -> Tensor:
        """The wavenumbers in FFT order, in float64."""
        return torch.from_numpy(wavenumbers(self))


def wavenumbers(grid: Grid, size: int | None = None) -> np.ndarray:
    """In FFT order, for the grid itself or for `size` points on its torus."""
    return grid.dk * mode_numbers(size or grid.n)
