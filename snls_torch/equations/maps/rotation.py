"""The rotation that restores the exactly resonant interactions in the averaged scheme.

Its rate at mode k is sum_l C_kl |v_l|^2, with C = 2D - diag D and D_kl = 1 - sinc^2(t k l). Where x = t k l is
small, the Taylor series of D has low rank. Elsewhere D = 1 - (1 - cos 2x) / (2 x^2), and
cos 2x = Re e^{itk^2} e^{-it(k-l)^2} e^{itl^2} is a convolution. No n-by-n matrix is formed.
"""

import functools
import math
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from ...model.fourier import padded_size, to_grid, to_modes
from ...model.grid import Grid, mode_numbers
from ...model.precision import in_full_precision
from ...model.series import sum_terms
from .bands import staircase
from .spectral import constant, flow_multiplier


class Coupling(NamedTuple):
    """2D on the modes 1..n//2, as left.T @ right + Re sum_b after_b * (chirp convolved with before_b * .)."""

    left: np.ndarray  # (rank, n//2)
    right: np.ndarray
    after: np.ndarray  # (bands, n//2)
    before: np.ndarray
    diagonal: np.ndarray  # D_kk


def _series(x: float) -> list[float]:
    """The terms of 1 - sinc^2 x in powers of x^2, until they are below round-off."""
    terms = [x**2 / 3]
    while abs(terms[-1]) > 1e-17:
        r = len(terms) + 1
        terms.append((-1) ** (r + 1) * 2 ** (2 * r + 1) * x ** (2 * r) / math.factorial(2 * r + 2))
    return terms


@functools.lru_cache(maxsize=8)
def coupling(grid: Grid, dt: float) -> Coupling:
    k = grid.dk * np.arange(1, grid.n // 2 + 1)
    chirp = flow_multiplier(k, -dt)
    factors, chirps = [], []
    for rows, near in staircase(k, dt, low=1 / 8, high=2):
        if near.any():
            top, right_top = k[rows].max(), k[near].max()
            for r, term in enumerate(_series(dt * top * right_top), start=1):
                factors.append((2 * term * (rows * k / top) ** (2 * r), (near * k / right_top) ** (2 * r)))
        if not near.all():
            first = k[rows].min()  # shares the scale between the two factors, for the sake of single precision
            after, before = rows * (first / k) ** 2, ~near / (dt * first * k) ** 2
            factors += [(2.0 * rows, 1.0 * ~near), (-after, before)]
            chirps.append((after * chirp, before * chirp))
    left, right = np.array(factors).swapaxes(0, 1)
    after, before = np.array(chirps, dtype=complex).reshape(-1, 2, len(k)).swapaxes(0, 1)
    return Coupling(left, right, after, before, 1 - np.sinc(dt * k**2 / np.pi) ** 2)


def chirp_spectrum(grid: Grid, dt: float, size: int) -> np.ndarray:
    """The multiplier that convolves with e^{-it(k-l)^2} on `size >= n - 1` points."""
    return np.fft.fft(flow_multiplier(grid.dk * mode_numbers(size), dt))


class RotationRate:
    """Maps |v|^2 to C |v|^2, both in FFT order."""

    def __init__(self, grid: Grid, dt: float, like: Tensor) -> None:
        self.n, self.size, dt = grid.n, padded_size(grid.n) // 2, abs(dt)  # C is even in t
        self.left, self.right, after, before, diagonal = (constant(table, like) for table in coupling(grid, dt))
        self.after, self.before = (pad(table, (0, self.size - grid.n // 2)) for table in (after, before))
        self.chirp = constant(chirp_spectrum(grid, dt, self.size), like)
        self.diagonal = self._unfold(diagonal)

    def _unfold(self, half: Tensor) -> Tensor:
        return torch.cat([torch.zeros_like(half[..., :1]), half[..., : (self.n - 1) // 2], half.flip(-1)], -1)

    def __call__(self, power: Tensor) -> Tensor:
        def band(after: Tensor, before: Tensor) -> tuple[Tensor]:
            return ((after * to_grid(self.chirp * to_modes(before * padded))).real,)

        n = self.n
        folded = pad(power[..., 1 : (n + 1) // 2], (0, 1 - n % 2)) + power[..., (n + 1) // 2 :].flip(-1)
        padded = pad(folded, (0, self.size - n // 2))
        factors = folded.reshape(-1, n // 2), self.right.T, self.left
        near = in_full_precision(lambda *factors: torch.linalg.multi_dot(factors), *factors).reshape(folded.shape)
        (far,) = sum_terms(band, padded, self.after, self.before)
        return self._unfold(near + far[..., : n // 2]) - self.diagonal * power
