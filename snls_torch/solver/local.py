"""A further real potential f(|u|^2) that autograd sees, such as a learned one."""

import dataclasses
from collections.abc import Callable
from typing import Any

from torch import Tensor

from ..equations.maps.spectral import kick
from ..equations.snls import SNLS, require_cubic
from ..model.fourier import abs2
from .solution import Solution
from .solve import solve


def step_with_local_term(
    equation: SNLS, term: Callable[[Tensor], Tensor], u: Tensor, t: float, dt: float, **options: Any
) -> Solution:
    """One step of the equation with f(|u|^2) added to V. The options are those of `solve`; use `final` alone.

    The term acts as an exact half kick on either side of the step. A kick keeps |u|, so whatever f is, the step
    keeps the mass and stays symplectic.
    """

    def half_kick(u: Tensor) -> Tensor:
        return kick(u, 0.5 * (dt * term(abs2(u))), None)

    require_cubic(equation, "step_with_local_term")
    solution = solve(equation, half_kick(u), t + dt, dt, t_start=t, **options)
    return dataclasses.replace(solution, final=half_kick(solution.final))
