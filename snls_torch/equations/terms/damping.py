"""Loss and gain."""

from typing import Any

from torch import Tensor

from ...model.grid import Grid
from ..coefficients import Coefficients, check_symbol, hold_symbol, symbol
from .base import Term, is_zero


class Damping(Term):
    """u_t += -rate u. A constant rate gives M(t) = M(0) exp(-2 rate t), and a negative one is gain.

    Args:
        rate: a number, a tensor with batch axes or a parameter; or a function or module of the wavenumbers.
    """

    role = "decay"
    rate: Any

    def __init__(self, rate: Any) -> None:
        super().__init__()
        hold_symbol(self, "rate", rate, "The damping rate")

    def check(self, grid: Grid) -> None:
        check_symbol(self.rate, "The damping rate", grid)

    def coefficients(self, grid: Grid, shape: tuple[int, ...], like: Tensor) -> dict[str, Tensor]:
        return {"rate": symbol(self.rate, "The damping rate", grid, shape, like)}

    def value(self, x: Tensor, c: Coefficients) -> Tensor:
        return c.rate

    @property
    def is_zero(self) -> bool:
        return is_zero(self.rate)

    def extra_repr(self) -> str:
        return f"rate={self.rate:g}" if isinstance(self.rate, float) else ""
