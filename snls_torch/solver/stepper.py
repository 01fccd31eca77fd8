"""Single steps as pure tensor functions."""

import math
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from ..equations.base import Equation
from ..model.checks import own_precision, positive_number, whole_number
from ..model.fourier import abs2
from ..model.paths import BrownianPath
from ..schemes.base import Scheme
from ..schemes.iteration import FixedPoint
from .inputs import Inputs
from .problem import Problem
from .step import Forcing


def draw(problem: Problem, steps: Tensor) -> Inputs:
    """The moments of a drawn path, for step numbers on the run's device."""
    if not problem.noises or not isinstance(path := problem.path, BrownianPath):
        return {}
    samples, firsts = torch.arange(problem.batch, device=steps.device), problem.first_step + problem.stride * steps
    common = samples, firsts, abs(problem.stride), problem.dt, problem.scheme.moments
    return problem.named_draws([path.draw(*common, x, problem.path_tables, j) for j, x in enumerate(problem.channels)])


class Steps:
    """What the torch back end does for each step. With a number of `sweeps`, it never waits for the device.

    The `inputs`, which have these `names`, hold just this step.
    """

    def __init__(self, problem: Problem, derivative: str | None = None) -> None:
        self.step, self.limits, self.derivative = problem.step, (problem.tol, problem.limit), derivative
        self.maps = self.step.maps(torch.empty(0, dtype=problem.dtype, device=problem.device))

    def _forcing(self, names: Sequence[str], inputs: Sequence[Tensor]) -> Forcing:
        return self.step.forcing(dict(zip(names, inputs, strict=True)), self.maps)

    def take(self, sweeps: int | None, names: tuple[str, ...], u: Tensor, *inputs: Tensor) -> list[Any]:
        """The next state and its `outcome`."""
        iterate = FixedPoint(*self.limits, sweeps, self.derivative)
        u = self.step.take(u, forcing := self._forcing(names, inputs), self.maps, iterate)
        return [u, *outcome(iterate, u, self.step.collapsed(u, forcing))]

    def go_back(
        self,
        sweeps: int | None,
        undoes: bool,
        wanted: tuple[str, ...],
        names: tuple[str, ...],
        u: Tensor,
        g: Tensor,
        drift: Tensor,
        kept: Any,
        cotangent: Tensor | None,
        *inputs: Tensor,
    ) -> list[Any]:
        """`u`, `g` and `drift` before the step, its `outcome`, and each sample's gradients of the `wanted` inputs.

        If the step begins on a mark, that has a `kept` state and a `cotangent`.
        """
        iterate = FixedPoint(*self.limits, sweeps)
        if undoes:
            u, later = self.step.undo(u, self._forcing(names, inputs), self.maps, iterate), u
            drift = drift if kept is None else torch.maximum(drift, _distance(u, kept, later))
        u, iterate.derivative = u if kept is None else kept, "implicit"
        before, leaves = u.detach().requires_grad_(), {}
        for name, x in zip(names, inputs, strict=True):
            leaves[name] = x.detach().expand(len(u), *x.shape[1:]).requires_grad_(name in wanted)
        with torch.enable_grad():
            after = self.step.take(before, self.step.forcing(leaves, self.maps), self.maps, iterate)
        g, *parts = torch.autograd.grad(after, [before, *map(leaves.__getitem__, wanted)], g, materialize_grads=True)
        return [u, g if cotangent is None else g + cotangent, drift, *outcome(iterate, u), *parts]


def _distance(u: Tensor, anchor: Tensor, later: Tensor) -> Tensor:
    """The state a step `later` is part of the scale, since a driven run may start from zero."""
    size = (abs2(anchor) + abs2(later)).flatten(1).sum(1)
    return (abs2(u - anchor).flatten(1).sum(1) / size.clamp(min=torch.finfo(size.dtype).tiny)).sqrt()


class Stepper:
    """A step that never waits for the device, for CUDA graphs, `torch.compile` and loops of your own.

    It runs a set number of iterations, draws its noise on the device, and leaves the residuals for the caller to
    check. The coefficients are checked once, here. Those being trained are read again at each call, and autograd
    sees every iteration.

    Args:
        like: states (batch, *equation.shape) with the shape, dtype and device of those to come.
        iterations: those of each implicit solve. A sample that converges sooner is left alone.
    """

    def __init__(
        self,
        equation: Equation,
        like: Any,
        dt: float,
        *,
        scheme: Scheme | None = None,
        path: BrownianPath | None = None,
        iterations: int = 8,
    ) -> None:
        like, dt = equation.as_state(like, "like"), positive_number(dt, "dt")
        if equation.time_dependent or not isinstance(path, BrownianPath | None):
            raise ValueError(
                "A Stepper takes a steady potential, lam and source, and a BrownianPath. Use solve for anything else."
            )
        with own_precision(like.device), torch.inference_mode(False), torch.enable_grad():
            self._problem = Problem(equation, like, scheme, path or BrownianPath(), 0.0, dt, 1)
        self._trains = any(x.requires_grad for x in self._problem.steady.values())
        if like.shape != (shape := (self._problem.batch, *equation.shape)):
            raise ValueError(f"like must have shape {shape}, not {tuple(like.shape)}.")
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
            forcing = problem.step.forcing(inputs | draw(problem, step.reshape(1)), self._maps)
            u = problem.step.take(u, forcing, self._maps, iterate)
        return u, outcome(iterate, u, problem.step.collapsed(u, forcing))[1]


def outcome(iterate: FixedPoint, u: Tensor, collapsed: Tensor | None = None) -> tuple[Tensor, Tensor]:
    """Each sample's iterations and residual. That is NaN if `u` is not finite, and infinite if it has collapsed."""
    finite = abs2(u.detach()).flatten(1).sum(1) * 0
    if collapsed is not None:
        finite = finite + torch.zeros_like(finite).masked_fill(collapsed > 0, math.inf)
    if iterate.iterations is None or iterate.residual is None:
        return torch.zeros_like(finite), finite
    return iterate.iterations, iterate.residual + finite
