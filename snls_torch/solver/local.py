"""A further real potential f(|u|^2) that autograd sees, such as a learned one."""

import dataclasses
from collections.abc import Callable
from typing import Any

from torch import Tensor

from ..equations.snls import SNLS, require_cubic
from ..equations.terms import local_flow
from .solution import Solution
from .solve import solve


def step_with_local_term(
    equation: SNLS, term: Callable[[Tensor], Tensor], u: Tensor, t: float, dt: float, **options: Any
) -> Solution:
    """One step of the equation with f(|u|^2) added to V. The options are those of `solve`; use `final` alone.

    The term acts as an exact half kick on either side of the step. A kick keeps |u|, so whatever f is, the step
    keeps the mass and stays symplectic.
    """
    require_cubic(equation, "step_with_local_term")
    solution = solve(equation, local_flow(u, term, dt, 0.5), t + dt, dt, t_start=t, **options)
    return dataclasses.replace(solution, final=local_flow(solution.final, term, dt, 0.5))
