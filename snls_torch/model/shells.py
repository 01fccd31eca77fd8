"""The modes of a grid in shells of |k|, on which an isotropic spectrum has its values. On one axis they are 0..n//2."""

import functools

import numpy as np

from .grid import Grid, mesh, mode_numbers, squared_wavenumbers

SPACING = 1.06  # on several axes, each shell's radius is at least this many times that of the one before


def least_wavenumber(grid: Grid) -> float:
    """The unit of a radius: mode 1 of the longest axis."""
    return min(axis.dk for axis in grid.axes)


def radius_of_modes(grid: Grid) -> np.ndarray:
    return np.sqrt(squared_wavenumbers(grid)) / least_wavenumber(grid)


def has_noise(grid: Grid) -> np.ndarray:
    """False at the Nyquist modes."""
    return functools.reduce(np.minimum, mesh(grid, lambda axis: 2 * mode_numbers(axis.n) + axis.n)) > 0


@functools.lru_cache(maxsize=32)
def shell_radii(grid: Grid) -> np.ndarray:
    if grid.ndim == 1:
        return np.arange(grid.n // 2 + 1.0)
    radii = [0.0]
    for radius in np.unique(radius_of_modes(grid)[has_noise(grid)]):
        radii += [radius] * bool(radius > SPACING * radii[-1])
    return np.array(radii)


def nearest(radii: np.ndarray, radius: np.ndarray) -> np.ndarray:
    """Indices into ascending `radii`. A tie goes inwards, also after the radii were rounded for a file."""
    return np.searchsorted((radii[1:] + radii[:-1]) / 2 * (1 + 1e-6), radius)


def shell_means(values: np.ndarray, grid: Grid) -> np.ndarray:
    """Of values at all modes, in FFT order. On one axis the Nyquist mode is a shell of its own."""
    counted = has_noise(grid) | (grid.ndim == 1)
    shells = nearest(shell_radii(grid), radius_of_modes(grid))[counted]
    return np.bincount(shells, values[counted]) / np.bincount(shells)
