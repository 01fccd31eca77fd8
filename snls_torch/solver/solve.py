"""`solve`."""

import dataclasses
import functools
import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.autograd import forward_ad

from ..equations.snls import SNLS
from ..model.checks import as_state, has_values, own_precision, require_finite
from ..model.paths import BrownianPath, RecordedPath
from ..schemes.base import Scheme
from ..schemes.midpoint import ResonanceMidpoint
from . import report as reports
from .adjoint import Evolve, LegCall
from .engine import Engine
from .estimates import halvable
from .problem import Inputs, Leg, Problem
from .schedule import Observer, Schedule
from .solution import Solution, Stats, raise_on_failure
from .torch_engine import TorchEngine

CHOICES = {
    "backend": ("auto", "torch", "fused"),
    "gradient": ("reversible", "stored", "unrolled"),
    "on_failure": ("raise", "flag"),
}
_MIDPOINT, _SEED_ZERO = ResonanceMidpoint(), BrownianPath()


def solve(
    equation: SNLS,
    u0: Any,
    t_end: float,
    dt: float,
    scheme: Scheme | None = None,
    path: BrownianPath | RecordedPath | None = None,
    t_start: float = 0.0,
    save_at: Any = None,
    backend: str = "auto",
    gradient: str = "reversible",
    *,
    observers: Sequence[Observer] = (),
    on_failure: str = "raise",
    estimate_error: bool = False,
) -> Solution:
    """Advance `u0` from `t_start` to `t_end`, which must be a whole number of steps `dt` apart.

    Args:
        u0: values on the grid, (*batch, n). Its precision and device are those of the run. Its batch axes
            broadcast with those of the equation's coefficients and of a recorded path.
        scheme: default `ResonanceMidpoint()`.
        path: default `BrownianPath(seed=0)`.
        save_at: times on steps, in any order. Default: the start and the end.
        backend: "auto" is "fused" wherever that applies, and "torch" elsewhere.
        gradient: "reversible" rebuilds the states backwards, "stored" keeps them, "unrolled" is plain autograd.
        on_failure: "flag" turns a failed sample to NaN, marks it in `stats.failed` and lets the others go on.
        estimate_error: also run at `dt / 2` on the same path, for `Solution.error`. A `BrownianPath` with no
            resolution is given the resolution `dt / 2`.

    Raises:
        ValueError: before the first step, for input that is not finite or does not fit together.
        ConvergenceError: if a step fails.
    """
    options = {"backend": backend, "gradient": gradient, "on_failure": on_failure}
    # Under torch.compile a solve is one opaque call: it has its own kernels and its own backward pass.
    run = torch.compiler.disable(_solve) if torch.compiler.is_compiling() else _solve
    return run(equation, u0, (t_start, t_end, dt, save_at, observers), scheme, path, options, estimate_error)


def check_options(scheme: Any, path: Any, options: dict[str, str]) -> None:
    for name, value in options.items():
        if value not in CHOICES[name]:
            raise ValueError(f"{name} must be one of {', '.join(map(repr, CHOICES[name]))}, not {value!r}.")
    if scheme is not None and not isinstance(scheme, Scheme):
        raise TypeError(f"scheme must be an instance such as ResonanceMidpoint(), not {scheme!r}.")
    if path is not None and not isinstance(path, BrownianPath | RecordedPath):
        raise TypeError(f"path must be a BrownianPath or a RecordedPath, not {type(path).__name__}.")


def _solve(
    equation: SNLS, u0: Any, timing: tuple[Any, ...], scheme: Any, path: Any, options: dict[str, str], estimate: bool
) -> Solution:
    if not isinstance(equation, SNLS):
        raise TypeError(f"equation must be an SNLS, not {type(equation).__name__}.")
    check_options(scheme, path, options)
    scheme, path, schedule = scheme or _MIDPOINT, path or _SEED_ZERO, Schedule(*timing)
    u0 = as_state(u0, equation.grid.n, "u0")
    require_finite(u0, "u0")
    if estimate and equation.noise is not None:
        path = halvable(path, schedule.dt)

    def run(schedule: Schedule) -> Solution:
        with own_precision(u0.device):
            problem = Problem(equation, u0, scheme, path, schedule.t_start, schedule.dt, schedule.steps)
            return _Run(problem, schedule, **options).from_state(problem.flat_state(u0))

    solution = run(schedule)
    if not estimate:
        return solution
    finer = run(Schedule(schedule.t_start, solution.t_final, schedule.dt / 2, solution.t, ()))
    return dataclasses.replace(solution, half_step=finer, order=scheme.order(noisy=equation.noise is not None))


class _Run:
    """Takes a problem through its schedule, leg by leg."""

    engine: Engine

    def __init__(self, problem: Problem, schedule: Schedule, backend: str, gradient: str, on_failure: str) -> None:
        self.problem, self.schedule, self.backend, self.raises = problem, schedule, backend, on_failure == "raise"
        # Forward mode stores nothing, so there is nothing to gain over letting autograd see every iteration.
        self.forward_mode = forward_ad._current_level >= 0
        self.gradient = "unrolled" if self.forward_mode else gradient
        self.differentiated = False

    def _engine(self, u: Tensor, unrolled: bool) -> Engine:
        if self.backend == "torch":
            return TorchEngine(self.problem, self.raises, unrolled)
        if unrolled:
            obstacle: str | None = 'forward mode and gradient="unrolled" need autograd to see each operation'
        elif not (u.is_cpu and has_values(u)):
            obstacle = f"it runs on the CPU, and u0 is on {u.device}"
        elif (obstacle := _fused().obstacle(self.problem)) is None:
            return _fused().FusedEngine(self.problem, self.raises)
        if self.backend == "fused":
            raise ValueError(f'The fused back end cannot run this: {obstacle}. Use backend="auto" or "torch".')
        return TorchEngine(self.problem, self.raises, unrolled)

    def _advance(self, leg: Leg, u: Tensor, inputs: Inputs) -> tuple[Tensor, np.ndarray]:
        transformed = torch._C._are_functorch_transforms_active()
        needs_grad = torch.is_grad_enabled() and any(t is not None and t.requires_grad for t in (u, *inputs))
        differentiated = needs_grad or transformed or self.forward_mode
        if differentiated and not self.raises:
            raise ValueError(
                'on_failure="flag" cannot be differentiated: a failed sample has no gradient. '
                "Find the failed samples under torch.no_grad(), then solve without them."
            )
        self.differentiated |= differentiated
        unrolled = differentiated and self.gradient == "unrolled"
        self.engine = self._engine(u, unrolled) if leg.start == 0 or unrolled else self.engine
        if leg.marks[-1] == 0 or self.problem.batch == 0:
            return u.unsqueeze(1).repeat(1, len(leg.marks), 1), reports.blank(self.problem.batch)
        if unrolled or not differentiated:
            return self.engine.advance(leg, u, inputs)
        call = LegCall(self.engine, self.schedule.with_checkpoints(leg, self.gradient))
        (states,) = Evolve.apply(call, u, *inputs)
        # Indexing also copies, so that the result may be changed in place without spoiling the checkpoints.
        return states[:, np.searchsorted(call.leg.marks, leg.marks).tolist()], call.report

    def from_state(self, u: Tensor) -> Solution:
        problem, schedule = self.problem, self.schedule
        shape = (*problem.batch_shape, problem.grid.n)
        pieces, kept, report, step = [], [], None, 0
        stopped = schedule.observe(0, u, shape)
        for leg in [Leg(0, (0,))] if stopped or not schedule.steps else schedule.legs(problem.longest_leg):
            step = leg.start + leg.marks[-1]
            states, latest = self._advance(leg, u, problem.inputs(u, leg.start, step) if step else problem.steady)
            if np.count_nonzero(reports.failed(latest)):
                if self.raises:
                    raise_on_failure(problem, latest, leg.start, u)
                lost = torch.from_numpy(latest[:, reports.FAILED_STEP, None] < np.array(leg.marks))
                states[lost.to(states.device)] = states.new_tensor(complex(math.nan, math.nan))
                latest[:, reports.FAILED_STEP] += leg.start
            report = latest if report is None else reports.merged(report, latest)
            wanted = [0] * (leg.start == 0) + schedule.saves_within(leg.start, step)
            if wanted:
                pieces.append(_columns(states, [leg.start + mark for mark in leg.marks], wanted))
                kept += wanted
            u = states.select(1, -1)
            if stopped or (step and (stopped := schedule.observe(step, u, shape))):
                break
        saves, times = schedule.reached(step)
        if step in saves and kept[-1] != step:
            pieces, kept = [*pieces, u.unsqueeze(1)], [*kept, step]
        saved = _columns(pieces[0] if len(pieces) == 1 else torch.cat(pieces, 1), kept, saves)
        assert report is not None
        stats = Stats(
            self.engine.name,
            self.gradient if self.differentiated else None,
            step,
            step < schedule.steps,
            schedule.t_start,
            schedule.dt,
            report.reshape(*problem.batch_shape, report.shape[-1]),
        )
        if len(problem.batch_shape) != 1:
            saved, u = saved.view(problem.batch_shape + saved.shape[1:]), u.view(shape)
        return Solution(torch.from_numpy(np.array(times, dtype=float)), saved, u.clone(), schedule.time(step), stats)


def _columns(states: Tensor, steps: list[int], wanted: list[int]) -> Tensor:
    """The states (batch, times, n) at the wanted steps, from those at the sorted `steps`."""
    return states if wanted == steps else states[:, np.searchsorted(steps, wanted).tolist()]


@functools.cache
def _fused() -> Any:
    """Numba is imported only when it is about to be used."""
    from . import fused_engine

    return fused_engine
