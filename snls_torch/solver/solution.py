"""What a solve returns or raises."""

import math
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..model.checks import plain
from ..model.fourier import thinned
from ..model.paths import BrownianPath, RecordedPath
from ..schemes.base import ImplicitScheme, Scheme
from . import report as reports
from .accuracy.verdict import Accuracy
from .estimates import ErrorEstimate, SpaceError, richardson, space_error
from .inputs import COEFFICIENT, DRIVE
from .problem import Problem
from .watch import Watch


class ConvergenceError(RuntimeError):
    """A step's iteration did not converge, or a sample blew up.

    Attributes:
        sample: its index in the flattened batch.
        t: the time at which the step began.
    """

    def __init__(self, message: str, sample: int | None = None, t: float | None = None) -> None:
        super().__init__(message)
        self.sample, self.t = sample, t


class CollapseError(ConvergenceError):
    """A solution has shrunk to a peak that the grid or the step no longer resolves."""


def raise_on_failure(problem: Problem, report: np.ndarray, start: int, u: Tensor, backward: bool = False) -> None:
    """Raise for the earliest failure of a leg that began at step `start` with the states `u`."""
    sample = int(report[:, reports.FAILED_STEP].argmin())
    _, iterations, residual, step, _ = report[sample]
    if step == math.inf:
        return
    t, dt = problem.time(start + step), problem.dt
    lam = problem.steady.get(COEFFICIENT + "lam", torch.ones(1))
    lam = problem.steady[DRIVE + "lam"].flatten(1)[:, 0] / dt if DRIVE + "lam" in problem.steady else lam
    size = float(plain(problem.equation.amplitudes(u.detach()[sample]).abs().max()).max())
    rate, formula = problem.equation.stiffness(size) or (0.0, "")
    strength = float(plain(lam.detach().expand(problem.batch)[sample].abs()).max()) * rate * dt
    first = getattr(problem.path, "first_sample", 0)
    who = f"sample {sample}" + (f" ({first + sample} of the path)" if first else "")
    if residual == math.inf and problem.equation.can_collapse:
        raise CollapseError(
            f"{who} collapsed at t = {t:.10g}: it has focused to a peak that the grid of shape {problem.grid.shape} "
            f"and dt = {dt:g} no longer resolve.\nWhat would follow is an artefact. More points and a shorter step "
            "follow it further; a true collapse then stops at nearly the same time.",
            sample,
            float(t),
        )
    if math.isfinite(residual):
        what = f"residual {residual:.1e} after {iterations:.0f} iterations, tol {problem.tol:g}"
    else:
        what = "it blew up to infinity or NaN"
    if strength > 0.3:
        advice = f"The nonlinear term is too strong for dt = {dt:g}: |lam| {formula} dt = {strength:.3g}. "
        advice += f"Try dt <= {0.2 * dt / strength:.1g}."
    else:
        has_limits = residual < 1 and isinstance(problem.scheme, ImplicitScheme)
        advice = f"Try a step below dt = {dt:g}" + (", more iterations or a larger tol." if has_limits else ".")
    where = " in the backward pass" if backward else ""
    raise ConvergenceError(f"{who} did not converge{where} at t = {t:.10g} ({what}).\n{advice}", sample, float(t))


@dataclass(frozen=True)
class Stats:
    """How a solve went. The tensors have the batch's shape and are on the CPU."""

    backend: str  # "fused" or "torch"
    gradient: str | None  # the mode in use, or None if nothing was being differentiated
    steps: int
    stopped: bool  # whether an observer ended the run early
    t_start: float
    dt: float  # negative for a run backwards in time
    _report: np.ndarray = field(repr=False)  # (*batch, columns)

    def _column(self, index: int) -> Tensor:
        return torch.tensor(self._report[..., index], device="cpu")

    @property
    def iterations(self) -> Tensor:
        """Summed over the steps."""
        return self._column(reports.ITERATIONS).long()

    @property
    def max_iterations(self) -> Tensor:
        """The most in one step."""
        return self._column(reports.MOST_ITERATIONS).long()

    @property
    def residual(self) -> Tensor:
        """The largest that a step ended with."""
        return self._column(reports.RESIDUAL)

    @property
    def failed(self) -> Tensor:
        """Which samples failed, under `on_failure="flag"`. Their states are NaN from then on."""
        return self.failure_time.isfinite()

    @property
    def failure_time(self) -> Tensor:
        """When the step that failed began, or infinity."""
        step = self._column(reports.FAILED_STEP)
        return torch.where(step.isfinite(), self.t_start + self.dt * step, step)


@dataclass(frozen=True)
class Solution:
    """The result of `solve`. To go on from it, pass it to `solve` as `u0`."""

    t: Tensor  # (times,), float64, on the CPU
    u: Tensor  # (*batch, times, *shape), for the equation's shape of a state
    final: Tensor  # (*batch, *shape): the state at `t_final`, saved or not
    t_final: float  # `t_end`, unless an observer stopped the run
    stats: Stats
    half_step: "Solution | None" = None  # with `estimate_error=True`, the same run at half the step
    order: int = 1  # the order that the error estimates assume
    double_grid: "Solution | None" = None  # with `estimate_error="space"`, the same run on twice the points
    scheme: Scheme | None = None
    path: BrownianPath | RecordedPath | None = None  # to go on with: from `t_final`, its noise is new at any step
    _watch: Watch | None = field(default=None, repr=False, compare=False)
    accuracy: Accuracy | None = None  # if an error was asked for

    @property
    def dt(self) -> float:
        """The step that was given or chosen. It is positive backwards in time too."""
        return abs(self.stats.dt)

    def error(self, observable: Any = None) -> ErrorEstimate:
        """The ensemble mean of `observable(u)` at the saved times, with its step error and its sampling error.

        `observable` maps states (*batch, times, *shape) to (*batch, times, ...). The default is the state itself.
        """
        if self.half_step is None:
            own = " The error of its final states is accuracy.estimate." * (self.accuracy is not None)
            raise ValueError(f"This solution has no run at half the step: call solve with estimate_error=True.{own}")
        return richardson(*self._observed(observable, self.half_step.u), self.order)

    def space_error(self, observable: Any = None) -> SpaceError:
        """The error that the grid makes in `observable(u)`, which is given the finer run at this grid's points."""
        if self.double_grid is None:
            raise ValueError('This solution has no run on a finer grid: call solve with estimate_error="space".')
        ndim = sum(fine != own for fine, own in zip(self.double_grid.u.shape, self.u.shape, strict=True))
        return space_error(*self._observed(observable, thinned(self.double_grid.u, ndim)))

    def _observed(self, observable: Any, other: Tensor) -> tuple[Tensor, Tensor]:
        """Of this run and of the other, (samples, times, ...)."""
        batch = self.stats.iterations.shape
        coarse, fine = (u if observable is None else observable(u) for u in (self.u, other))
        if coarse.shape[: len(batch) + 1] != (axes := (*batch, len(self.t))):
            raise ValueError(f"The observable must keep the axes {axes}, not {tuple(coarse.shape)}.")
        return coarse.reshape(-1, *coarse.shape[len(batch) :]), fine.reshape(-1, *fine.shape[len(batch) :])
