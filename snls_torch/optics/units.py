"""Constants, and the numbers that are plausible in each unit."""

import math
from typing import Any, NamedTuple

import numpy as np
from torch import Tensor

from ..model.checks import as_real, extremes, finite_number
from ..model.grid import Grid, require_line, wavenumbers

LIGHT = 299792.458  # nm/ps
HBAR = 1.054571817e-10  # pJ ps, where a pJ is a W ps
DECIBEL = math.log(10) / 10  # of power, as an exponent
KILOMETRES = {"km": 1.0, "m": 1e-3}


class Quantity(NamedTuple):
    """Sizes outside the bounds belong to no fibre, so they were meant in another unit."""

    unit: str
    least: float
    most: float
    others: dict[str, float]  # each other unit, in this one
    signed: bool = True
    may_be_zero: bool = True

    def check(self, value: Any, name: str, scale: float = 1.0) -> None:
        """`scale` times the value is in this unit."""
        least, _ = extremes(value, name)
        if (least < 0 and not self.signed) or (least == 0 and not self.may_be_zero):
            raise ValueError(f"{name} must be positive, in {self.unit}, but is {least:g}.")
        size = scale * extremes(as_real(value, name).abs(), name)[1]
        if size and not self.least <= size <= self.most:
            fits = [(unit, x) for unit, x in self.others.items() if self.least <= size * x <= self.most]
            hint = (
                f"It looks like {fits[0][0]}: multiply it by {fits[0][1] * scale:.4g}." if fits else "Check its unit."
            )
            raise ValueError(
                f"{name} = {size:g} {self.unit} is outside the plausible {self.least:g} to {self.most:g}. {hint}"
            )


WAVELENGTH = Quantity("nm", 100, 3e4, {"micrometres": 1e3, "metres": 1e9}, signed=False, may_be_zero=False)
DURATION = Quantity("ps", 1e-4, 1e9, {"seconds": 1e12}, signed=False, may_be_zero=False)
GAMMA = Quantity("1/(W km)", 1e-8, 1e8, {})
LOSS = Quantity("dB/km", 1e-3, 1e7, {"an exponent per metre": 1e3 / DECIBEL}, signed=False)
BETA2 = Quantity("ps²/km", 1e-6, 1e8, {"s²/m": 1e27})
D = Quantity("ps/(nm km)", 1e-3, 1e6, {"s/m²": 1e6})
SLOPE = Quantity("ps/(nm² km)", 1e-7, 20, {"s/m³": 1e-3})
PMD = Quantity("ps/sqrt(km)", 1e-5, 1e3, {"s/sqrt(m)": 1e12 * 1e3**0.5}, signed=False)


def carrier(wavelength: Any) -> float:
    """The angular frequency, in rad/ps."""
    WAVELENGTH.check(wavelength, "wavelength")
    return 2 * math.pi * LIGHT / finite_number(wavelength, "wavelength")


def beta2_of(D: Any, omega: Any, kilometres: float) -> Any:
    """From D at an angular frequency, in ps^2 for each of this many kilometres."""
    return -kilometres * 2 * math.pi * LIGHT * D / omega**2


def frequencies(grid: Grid, wavelength: float) -> np.ndarray:
    """The optical angular frequency of each mode, in FFT order."""
    DURATION.check(require_line(grid, "A fibre").length, "The time window")
    if (omega := carrier(wavelength)) <= grid.dk * (grid.n // 2):
        raise ValueError(
            f"The window's frequencies pass zero: {grid.n} points over {grid.length:g} ps reach "
            f"{grid.n // 2 / grid.length:.4g} THz either side of the carrier at {omega / (2 * math.pi):.4g} THz. "
            f"Use at most {math.ceil(omega * grid.length / math.pi) - 1} points, or a window of over "
            f"{grid.n * math.pi / omega:.4g} ps."
        )
    return omega - wavenumbers(grid)


def number(value: Any, name: str) -> float | Tensor:
    """A tensor keeps its gradient."""
    return (
        value if isinstance(value, Tensor) else as_real(value, name) if np.ndim(value) else finite_number(value, name)
    )
