"""The nonlinearity's dependence on the optical frequency."""

import math
from typing import Any

from torch import Tensor

from ...model.checks import extremes
from ...model.fourier import each_axis
from ...model.grid import Grid
from ..coefficients import Coefficients
from .base import Term, is_zero


class SelfSteepening(Term):
    """The modes of the cubic term are multiplied by 1 - tau k. In a fibre, tau is one over the carrier's frequency.

    It keeps the photon number L sum |v_k|^2 / (1 - tau k), also together with `Raman`. On several axes, k is that of
    the last.
    """

    role = "weight"
    tau: Any

    def __init__(self, tau: Any) -> None:
        super().__init__(tau=tau)

    def check(self, grid: Grid) -> None:
        grid = grid.axes[-1]
        if (tau := max(map(abs, extremes(self.tau, "tau")))) * grid.dk * (grid.n // 2) >= 1:
            raise ValueError(
                f"The grid's frequencies pass zero: 1 - tau k must stay positive for self-steepening, but |tau| = "
                f"{tau:.4g} and the grid reaches k = {grid.dk * (grid.n // 2):.4g}. Use fewer points or a longer "
                f"window, so that dx = {grid.dx:.4g} is above pi |tau| = {math.pi * tau:.4g}."
            )

    def value(self, x: Any, c: Coefficients) -> Tensor:
        return 1 - c.tau * each_axis(x)[-1]

    @property
    def is_zero(self) -> bool:
        return is_zero(self.tau)
