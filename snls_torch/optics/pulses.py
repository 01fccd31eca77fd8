"""A time window, and pulses in it."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..model.checks import coefficient, extremes
from ..model.grid import Grid, require_line
from .units import DURATION


def window(n: int, duration: float) -> Grid:
    """`n` points over `duration` ps, with T = 0 in the middle."""
    DURATION.check(duration, "The time window")
    return Grid(n, duration, -duration / 2)


class Shape(NamedTuple):
    """Of the field, against T over the width."""

    field: Callable[[Tensor], Tensor]
    fwhm: float  # of the power
    energy: float

    def __call__(
        self,
        grid: Grid,
        *,
        power: Any = None,
        energy: Any = None,
        width: Any = None,
        fwhm: Any = None,
        chirp: Any = 0.0,
        delay: Any = 0.0,
        detuning: Any = 0.0,
    ) -> Tensor:
        """The field (*batch, n), in sqrt(W). Each number may be a tensor, with batch axes or a gradient.

        Args:
            power, energy: one of the peak power in W, and the energy in pJ.
            width, fwhm: one of T0, and the full width at half the peak power, in ps.
            chirp: the C of exp(-i C T^2 / (2 T0^2)). If it is positive, the frequency rises through the pulse.
            delay: the time of the peak, in ps.
            detuning: from the carrier, in THz. A positive one is to the blue.
        """
        x = require_line(grid, "A pulse").x

        def column(value: Any, name: str) -> Tensor:
            return coefficient(value, name, x).unsqueeze(-1)

        if (power is None) == (energy is None) or (width is None) == (fwhm is None):
            raise ValueError("A pulse takes one of power and energy, and one of width and fwhm.")
        name, size = ("power", power) if energy is None else ("energy", energy)
        if (least := extremes(size, name)[0]) <= 0:
            raise ValueError(
                f"{name} must be positive, in W or pJ, but is {least:g}. From dBm, take 10**(dBm/10) / 1000."
            )
        DURATION.check(fwhm if width is None else width, "The pulse's duration")
        width = column(fwhm, "fwhm") / self.fwhm if width is None else column(width, "width")
        _check_fit(grid, *extremes(self.fwhm * width, "fwhm"), max(map(abs, extremes(detuning, "detuning"))))
        power = column(size, name) if energy is None else column(size, name) / (self.energy * width)
        since = torch.remainder(x - column(delay, "delay") + grid.length / 2, grid.length) - grid.length / 2
        phase = column(chirp, "chirp") / 2 * (since / width) ** 2 + 2 * math.pi * column(detuning, "detuning") * since
        return power.sqrt() * self.field(since / width) * torch.exp(-1j * phase)


def _check_fit(grid: Grid, shortest: float, longest: float, detuning: float) -> None:
    if longest > grid.length / 2:
        raise ValueError(
            f"A pulse of {longest:g} ps does not fit in a window of {grid.length:g} ps. If that is in fs, divide it by "
            "1000; if not, use a longer window."
        )
    if shortest < 2 * grid.dx:
        raise ValueError(f"A pulse of {shortest:g} ps is too short for points {grid.dx:g} ps apart. Use more points.")
    if detuning >= 0.5 / grid.dx:
        raise ValueError(
            f"A detuning of {detuning:g} THz lies outside the window's {0.5 / grid.dx:g} THz either side. If that is "
            "in GHz, divide it by 1000; if not, use more points."
        )


sech = Shape(lambda s: 2 * (-s.abs()).exp() / (1 + (-2 * s.abs()).exp()), 2 * math.acosh(2**0.5), 2.0).__call__
gaussian = Shape(lambda s: (-(s**2) / 2).exp(), 2 * math.log(2) ** 0.5, math.pi**0.5).__call__
