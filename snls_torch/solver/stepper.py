"""One step as a pure tensor function."""

from typing import Any

import torch
from torch import Tensor

from ..equations.snls import SNLS
from ..model.checks import as_state, positive_number, whole_number
from ..model.fourier import abs2
from ..model.paths import BrownianPath
from ..schemes.base import Scheme
from ..schemes.iteration import FixedPoint
from ..schemes.midpoint import ResonanceMidpoint
from .problem import Problem


def draw(problem: Problem, steps: Tensor) -> Tensor | None:
    """The moments (batch, steps, moments, channels) of a drawn path, for step numbers on the run's device."""
    if problem.noise is None or not isinstance(problem.path, BrownianPath):
        return None
    samples, firsts = torch.arange(problem.batch, device=steps.device), problem.first_step + problem.ratio * steps
    draws = problem.path.draw(
        samples, firsts, problem.ratio, problem.dt, problem.scheme.moments, problem.channels, problem.path_tables
    )
    return draws.to(problem.dtype)


class Stepper:
    """A step that never waits for the device, for CUDA graphs, `torch.compile` and loops of your own.

    It runs a set number of iterations, draws its noise on the device, and leaves the residuals for the caller to
    check. The equation's coefficients are read once, here.

    Args:
        like: states (batch, n) with the shape, dtype and device of those to come.
        iterations: those of each implicit solve. A sample that converges sooner is left alone.
    """

    def __init__(
        self,
        equation: SNLS,
        like: Any,
        dt: float,
        *,
        scheme: Scheme | None = None,
        path: BrownianPath | None = None,
        iterations: int = 8,
    ) -> None:
        like, dt = as_state(like, equation.grid.n, "like"), positive_number(dt, "dt")
        if equation.time_dependent or not isinstance(path, BrownianPath | None):
            raise ValueError("A Stepper takes a steady potential and a BrownianPath. Use solve for anything else.")
        self._problem = Problem(equation, like, scheme or ResonanceMidpoint(), path or BrownianPath(), 0.0, dt, 1)
        if like.shape != (self._problem.batch, equation.grid.n):
            raise ValueError(f"like must have shape {(self._problem.batch, equation.grid.n)}, not {tuple(like.shape)}.")
        self._maps = self._problem.step.maps(like)
        draw(self._problem, torch.zeros(1, dtype=torch.int64, device=like.device))  # moves the path's tables over
        self.iterations, self.tol = whole_number(iterations, "iterations", least=1), self._problem.tol

    def __call__(self, u: Tensor, step: Tensor) -> tuple[Tensor, Tensor]:
        """The states after step number `step`, an int64 scalar tensor, and the residuals (batch,).

        A sample has converged if and only if `residual <= self.tol`.
        """
        problem, iterate = self._problem, FixedPoint(self.tol, self.iterations, self.iterations)
        terms = problem.step.terms(problem.steady, draw(problem, step.reshape(1)))
        u = problem.step.take(u, terms, self._maps, iterate)
        return u, outcome(iterate, u)[1]


def outcome(iterate: FixedPoint, u: Tensor) -> tuple[Tensor, Tensor]:
    """The iterations and the residual of each sample. The residual is NaN where `u` is not finite."""
    finite = abs2(u.detach()).sum(-1) * 0
    if iterate.iterations is None or iterate.residual is None:
        return torch.zeros_like(finite), finite
    return iterate.iterations, iterate.residual + finite
