"""One step as a pure tensor function."""

from typing import Any

import torch
from torch import Tensor

from ..equations.snls import SNLS
from ..model.checks import as_state, own_precision, positive_number, whole_number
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
    check. The coefficients are checked once, here. Those being trained are read again at each call, and autograd
    sees every iteration.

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
        with own_precision(like.device), torch.inference_mode(False), torch.enable_grad():
            self._problem = Problem(equation, like, scheme or ResonanceMidpoint(), path or BrownianPath(), 0.0, dt, 1)
        self._trains = any(x is not None and x.requires_grad for x in self._problem.steady)
        if like.shape != (self._problem.batch, equation.grid.n):
            raise ValueError(f"like must have shape {(self._problem.batch, equation.grid.n)}, not {tuple(like.shape)}.")
        with torch.inference_mode(False):
            self._maps = self._problem.step.maps(like)
        draw(self._problem, torch.zeros(1, dtype=torch.int64, device=like.device))  # moves the path's tables over
        self.iterations, self.tol = whole_number(iterations, "iterations", least=1), self._problem.tol

    def __call__(self, u: Tensor, step: Tensor) -> tuple[Tensor, Tensor]:
        """The states after step number `step`, an int64 scalar tensor, and the residuals (batch,).

        A sample has converged if and only if `residual <= self.tol`.
        """
        problem = self._problem
        with own_precision(u.device):
            inputs = problem.read_again(u) if self._trains else problem.steady
            differentiated = torch.is_grad_enabled() and (self._trains or u.requires_grad)
            iterate = FixedPoint(self.tol, self.iterations, self.iterations, "unrolled" if differentiated else None)
            u = problem.step.take(u, problem.step.forcing(inputs, draw(problem, step.reshape(1))), self._maps, iterate)
        return u, outcome(iterate, u)[1]


def outcome(iterate: FixedPoint, u: Tensor) -> tuple[Tensor, Tensor]:
    """The iterations and the residual of each sample. The residual is NaN where `u` is not finite."""
    finite = abs2(u.detach()).sum(-1) * 0
    if iterate.iterations is None or iterate.residual is None:
        return torch.zeros_like(finite), finite
    return iterate.iterations, iterate.residual + finite
