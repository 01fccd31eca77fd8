"""Taking a problem through its schedule, leg by leg, on one of the two back ends."""

import math
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.autograd import forward_ad

from . import report as reports
from .adjoint import Evolve, LegCall, checkpoint_interval
from .backends import engine_for
from .engine import Engine
from .inputs import Inputs
from .problem import Leg, Problem
from .schedule import Schedule
from .solution import Solution, Stats, raise_on_failure
from .watch import Watch, interval


class Options(NamedTuple):
    backend: str
    gradient: str
    on_failure: str


def integrate(problem: Problem, schedule: Schedule, options: Options, watch: Watch | None = None) -> Solution:
    u, shape = problem.u0, (*problem.batch_shape, *problem.shape)
    saved, report, mode, engine, step = _Saved(schedule), None, None, None, 0
    looks, stopped = _Looks(problem, schedule, watch), schedule.observe(0, u, shape)
    for leg in [Leg(0, (0,))] if stopped or not schedule.steps else schedule.legs(problem.longest_leg):
        step = leg.start + leg.marks[-1]
        inputs = problem.inputs(u, leg.start, step) if step else problem.steady
        gradient = _gradient_mode(u, inputs, options)
        if engine is None or gradient == "unrolled":
            engine = engine_for(problem, options.backend, options.on_failure == "raise", gradient == "unrolled")
        if gradient is None or gradient == "unrolled":
            leg = looks.marked(leg)
        else:
            leg = leg.with_marks(range(0, leg.marks[-1], 1 if gradient == "stored" else checkpoint_interval(engine)))
        states, latest = _advance(engine, leg, u, inputs, gradient)
        if reports.any_failed(latest):
            if options.on_failure == "raise":
                raise_on_failure(problem, latest, leg.start, u)
            _flag(states, latest, leg)
        report, mode = latest if report is None else reports.merged(report, latest), gradient or mode
        saved.add(leg, states, copy=gradient is not None)
        u = states.select(1, -1)
        stopped = stopped or bool(step and schedule.observe(step, u, shape))
        looks.take(leg, states, last=stopped or step == schedule.steps)
        if stopped:
            break
    assert engine is not None
    assert report is not None
    times, states = saved.until(step, u)
    report = report.reshape(*problem.batch_shape, reports.COLUMNS)
    stats = Stats(
        engine.name, mode, step, step < schedule.steps, schedule.t_start, schedule.direction * schedule.dt, report
    )
    if len(problem.batch_shape) != 1:
        states, u = states.view(*problem.batch_shape, len(times), *problem.shape), u.view(*shape)
    t, onward = torch.from_numpy(np.array(times, dtype=float)), problem.path_after(step, schedule.time(step))
    return Solution(t, states, u.clone(), schedule.time(step), stats, scheme=problem.scheme, path=onward, _watch=watch)


def _advance(engine: Engine, leg: Leg, u: Tensor, inputs: Inputs, gradient: str | None) -> tuple[Tensor, np.ndarray]:
    """The states (batch, marks, *shape) of a leg, and its report."""
    if leg.marks[-1] == 0 or engine.problem.batch == 0:
        return u.unsqueeze(1).repeat(1, len(leg.marks), *[1] * (u.ndim - 1)), reports.blank(engine.problem.batch)
    if gradient is None or gradient == "unrolled":
        return engine.advance(leg, u, inputs)
    call = LegCall(engine, leg, tuple(inputs))
    (states,) = Evolve.apply(call, u, *inputs.values())  # `engine.advance`, with the adjoint as its backward pass
    return states, call.report


def _gradient_mode(u: Tensor, inputs: Inputs, options: Options) -> str | None:
    """How a leg is differentiated, if it is."""
    forward_mode = forward_ad._current_level >= 0
    needs_grad = torch.is_grad_enabled() and any(t.requires_grad for t in (u, *inputs.values()))
    if not (needs_grad or forward_mode or torch._C._are_functorch_transforms_active()):
        return None
    if options.on_failure == "flag":
        raise ValueError(
            'on_failure="flag" cannot be differentiated: a failed sample has no gradient. '
            "Find the failed samples under torch.no_grad(), then solve without them."
        )
    # Forward mode stores nothing, so there is nothing to gain over letting autograd see every iteration.
    return "unrolled" if forward_mode else options.gradient


def _flag(states: Tensor, report: np.ndarray, leg: Leg) -> None:
    """Turn the states after each failure to NaN, and count its step from the start of the run."""
    lost = torch.from_numpy(report[:, reports.FAILED_STEP, None] < np.array(leg.marks))
    states[lost.to(states.device)] = states.new_tensor(complex(math.nan, math.nan) if states.is_complex() else math.nan)
    report[:, reports.FAILED_STEP] += leg.start


class _Looks:
    """Shows a watch some of the states at the legs' marks."""

    def __init__(self, problem: Problem, schedule: Schedule, watch: Watch | None) -> None:
        self.equation, self.schedule, self.watch, self.latest = problem.equation, schedule, watch, 0
        self.interval = interval(problem.scheme, schedule.steps, problem.u0.numel())

    def marked(self, leg: Leg) -> Leg:
        if self.watch is None or self.watch.warned:
            return leg
        return leg.with_marks(range(-leg.start % self.interval or self.interval, leg.marks[-1], self.interval))

    def take(self, leg: Leg, states: Tensor, last: bool) -> None:
        if self.watch is None or self.watch.warned:
            return
        due, is_worth = {}, last and self.watch.is_worth_a_look(leg.start + leg.marks[-1])
        for index, mark in enumerate(leg.marks):
            step = leg.start + mark
            if step >= self.latest + self.interval or (is_worth and mark == leg.marks[-1] and step > self.latest):
                due[index], self.latest = self.schedule.time(step), step
        if due:
            self.watch.look(self.equation, states, due)


class _Saved:
    """The states that the schedule saves, collected from those at the legs' marks."""

    def __init__(self, schedule: Schedule) -> None:
        self.schedule, self.pieces, self.steps = schedule, list[Tensor](), list[int]()

    def add(self, leg: Leg, states: Tensor, copy: bool) -> None:
        """A `copy` may be changed in place without spoiling the checkpoints."""
        if wanted := [0] * (leg.start == 0) + self.schedule.saves_within(leg.start, leg.start + leg.marks[-1]):
            piece = _columns(states, [leg.start + mark for mark in leg.marks], wanted)
            self.pieces.append(piece.clone() if copy and piece is states else piece)
            self.steps += wanted

    def until(self, last: int, u: Tensor) -> tuple[list[float], Tensor]:
        """The times and states, in the order asked for, of a run that ended at step `last` in the state `u`."""
        (saves, times), pieces, steps = self.schedule.reached(last), self.pieces, self.steps
        if last in saves and steps[-1] != last:
            pieces, steps = [*pieces, u.unsqueeze(1)], [*steps, last]
        states = _columns(pieces[0] if len(pieces) == 1 else torch.cat(pieces, 1), steps, saves)
        return times, states


def _columns(states: Tensor, steps: list[int], wanted: list[int]) -> Tensor:
    """The states (batch, times, *shape) at the wanted steps, from those at the sorted `steps`."""
    return states if wanted == steps else states[:, np.searchsorted(steps, wanted).tolist()]
