"""The delayed response of a glass."""

import math
from typing import Any

from torch import Tensor

from ...model.checks import extremes
from ...model.fourier import each_axis
from ...model.grid import Grid
from ..coefficients import Coefficients
from .base import Term, is_zero


class Raman(Term):
    """A `fraction` of |u|^2 in the cubic term is delayed by a response that goes as exp(-x/tau2) sin(x/tau1).

    That multiplies its modes by

        R(k) = 1 - fraction + fraction (1/tau1^2 + 1/tau2^2) / ((1/tau2 + i k)^2 + 1/tau1^2).

    The defaults are those of silica (Blow and Wood, 1989), for an x in ps. On several axes, that is the last.
    """

    role = "response"
    fraction: Any
    tau1: Any
    tau2: Any

    def __init__(self, fraction: Any = 0.18, tau1: Any = 0.0122, tau2: Any = 0.032) -> None:
        super().__init__(fraction=fraction, tau1=tau1, tau2=tau2)
        for name in ("tau1", "tau2"):
            if (least := extremes(getattr(self, name), name)[0]) <= 0:
                raise ValueError(f"The Raman time {name} must be positive, not {least:g}.")
        if not 0 <= (bounds := extremes(self.fraction, "fraction"))[0] <= bounds[1] <= 1:
            raise ValueError(f"The Raman fraction must lie between 0 and 1, not {max(bounds, key=abs):g}.")

    def check(self, grid: Grid) -> None:
        grid = grid.axes[-1]
        tau1, longest = extremes(self.tau1, "tau1")[0], max(extremes(x, "tau")[1] for x in (self.tau1, self.tau2))
        if grid.dx > math.pi * tau1 and not self.is_zero:
            needed = 2 ** math.ceil(math.log2(grid.length / (math.pi * tau1)))
            raise ValueError(
                f"The grid cannot resolve the Raman response: it rings at k = 1/tau1 = {1 / tau1:.4g}, and the grid "
                f"ends at k = {math.pi / grid.dx:.4g}. Use n = {needed} or more, or give tau1 in the unit of x."
            )
        if longest > grid.length:
            raise ValueError(
                f"The Raman response lasts {longest:g}, longer than the torus of length {grid.length:g}. "
                "Give tau1 and tau2 in the unit of x."
            )

    def value(self, x: Any, c: Coefficients) -> Tensor:
        ring, fade = 1 / c.tau1, 1 / c.tau2
        return 1 - c.fraction + c.fraction * (ring**2 + fade**2) / ((fade + 1j * each_axis(x)[-1]) ** 2 + ring**2)

    @property
    def is_zero(self) -> bool:
        return is_zero(self.fraction)
