"""A drive."""

from typing import Any, Self

from ...model.checks import hold
from ...model.grid import Grid
from ..profiles import Profile, on_points
from ..signatures import warn_of_other_readings
from .base import Term, is_zero


class Source(Term):
    """u_t += F.

    Args:
        F: complex: a number, values (..., n), or a function or module `F(x)` or `F(t, x)` that returns them. Coupled
            fields share values (n,), and otherwise take (..., fields, n).
    """

    role = "source"
    F: Any

    def __init__(self, F: Any) -> None:
        super().__init__()
        hold(self, "F", F, functions=F is not None, is_complex=True)

    def check(self, grid: Grid) -> None:
        if callable(self.F):
            warn_of_other_readings(self.F, "the source F", grid.ndim)

    def profile(self, grid: Grid, shape: tuple[int, ...]) -> Profile:
        return Profile(self.F, "the source", grid, shape, is_complex=True)

    @property
    def is_zero(self) -> bool:
        return is_zero(self.F)

    def refined(self, grid: Grid, size: Any) -> Self:
        return on_points(self, "F", grid, size)
