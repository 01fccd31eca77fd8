"""What a spectrometer and an interferometer show."""

import math
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..equations import observables
from ..equations.base import Equation
from ..model.fourier import abs2, to_modes
from ..model.grid import Grid
from ..model.precision import widened
from .quanta import states_on
from .units import LIGHT, frequencies


class Curve(NamedTuple):
    wavelength: Tensor  # (n,), in nm and increasing
    values: Tensor  # (..., n)


def wavelengths(grid: Grid, wavelength: float) -> Tensor:
    """Of the modes, in nm and in increasing order, for a carrier of this `wavelength`."""
    return torch.fft.fftshift(torch.as_tensor(2 * math.pi * LIGHT / frequencies(grid, wavelength)))


def spectrum(u: Any, grid: Grid | Equation, wavelength: float, per: str = "nm", relative: bool = False) -> Curve:
    """The density of the energy in dB: above 1 pJ/nm or 1 pJ/THz or, if it is `relative`, above the peak of all states.

    Given the equation in place of the grid, it sums over the polarisations.
    """
    if per not in ("nm", "THz"):
        raise ValueError(f'per must be "nm" or "THz", not {per!r}.')
    u, own, _ = states_on(u, grid)
    lengths = wavelengths(own, wavelength).to(u.device)
    density = own.length**2 * torch.fft.fftshift(observables.spectrum(widened(u), grid), -1)
    density = (density * LIGHT / lengths**2 if per == "nm" else density).clamp(min=1e-300)
    return Curve(lengths, 10 * (density / density.max() if relative else density).log10())


def coherence(u: Any, grid: Grid | Equation, wavelength: float) -> Curve:
    """|g_12| of the ensemble along axis 0, over all its distinct pairs: 1 if every shot is alike."""
    u, grid, shape = states_on(u, grid)
    if u.ndim == len(shape) or len(u) < 2:
        raise ValueError(f"The coherence needs at least two samples along axis 0, but u has shape {tuple(u.shape)}.")
    v, rows = to_modes(widened(u)), [0, *[-2] * (len(shape) - 1)]
    power = abs2(v).sum(rows)
    pairs = abs2(v.sum(0, keepdim=True)).sum(rows) - power
    values = pairs.abs() / ((len(u) - 1) * power).clamp(min=1e-300)
    return Curve(wavelengths(grid, wavelength).to(u.device), torch.fft.fftshift(values, -1))
