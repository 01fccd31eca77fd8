"""Choosing a scheme and a step for an error. Nothing here reads a clock: work is counted in steps."""

import contextlib
import logging
import math
from typing import Any

import torch

from ...model.checks import positive_number
from ...model.messages import warn
from ...model.paths import BrownianPath, RecordedPath
from ...schemes.base import Scheme
from ...schemes.choice import Candidate, candidates
from ...schemes.splitting import Strang
from ..solution import ConvergenceError, Solution
from .counts import Counts
from .ladder import FIRST, Demand, Ladder
from .runs import Solver, Task
from .trials import Trials
from .verdict import Accuracy, AccuracyError

POINT_STEPS = 1e11  # the default limit on a run. Two cores take some tens of minutes over them.
WORTH_A_RIVAL = 2**28  # steps of Strang times points. For less, building a rival's kernel costs more than it can gain.
RIVAL_SHARE = 0.1  # of the leader's run, that a rival's trial may cost
FEW = 8  # paths
log = logging.getLogger("snls_torch.accuracy")


def checked_error(error: Any) -> float:
    if (error := positive_number(error, "error")) >= 1:
        raise ValueError(f"error is relative, so it must be below 1, not {error:g}.")
    return error


def cost_limit(max_cost: Any, points: int) -> float:
    return POINT_STEPS / points if max_cost is None else positive_number(max_cost, "max_cost")


def _work(ladder: Ladder, steps: float) -> float:
    return ladder.candidate.cost * steps


class _Race:
    """The scheme that promises the least work leads. When much is at stake, each of the others gets a cheap trial."""

    def __init__(self, field: list[Candidate], trials: Trials, demand: Demand) -> None:
        self.ladders, self.refusals = [Ladder(one, trials, demand) for one in field], list[AccuracyError]()
        self.share = 1.0 if trials.rows is None else len(trials.rows) / demand.samples
        self.stake = WORTH_A_RIVAL / 4 / demand.samples / math.prod(trials.task.equation.shape)

    def _climb(self, ladder: Ladder) -> None:
        try:
            climb(ladder)
        except AccuracyError as error:
            self.ladders.remove(ladder)
            self.refusals.append(error)
            if error.cause in ("chaos", "round-off") or not self.ladders:
                raise min(self.refusals[::-1], key=lambda one: one.reachable) from None

    def _challenge(self, leader: Ladder, stake: float) -> None:
        for rival in [one for one in self.ladders if one is not leader and not one.is_done]:
            work = stake * min(RIVAL_SHARE / self.share / 2, 0.5)
            if (steps := rival.count(work / rival.candidate.cost)) >= max(rival.next, 2 * rival.trial.steps):
                rival.next = steps
                self._climb(rival)
                if rival.is_done and rival.trials.rows is None:
                    return

    def winner(self) -> Ladder:
        while True:
            if answers := [one for one in self.ladders if one.is_done and one.trials.rows is None]:
                return answers[0]
            leader = min(self.ladders, key=lambda one: _work(one, one.forecast))
            is_last = leader.is_done or leader.next >= leader.forecast
            stake = _work(leader, leader.forecast if is_last else leader.next)
            if (is_last or math.isinf(leader.forecast)) and stake >= 4 * self.stake:
                self.stake = stake
                self._challenge(leader, stake)
            elif leader.is_done:
                return leader
            else:
                self._climb(leader)


def climb(ladder: Ladder, rehearsed: Ladder | None = None) -> None:
    ladder.climb(rehearsed and rehearsed.expected)
    samples = len(ladder.trials.rows or range(ladder.demand.samples))
    found = f"an error of {ladder.estimate:.1e}" if ladder.estimate < 1 else "no convergence"
    log.info(
        "tried %d x %d steps of %s: %s", samples, ladder.trial.steps, type(ladder.candidate.scheme).__name__, found
    )


def _rehearsed_rows(task: Task, samples: int) -> list[int] | None:
    """Evenly spread. A small batch is not rehearsed, unless each of its runs would have to draw a fine path."""
    is_noisy = task.equation.noise is not None
    count = min(samples, max(2 + 2 * is_noisy, min(samples // 16, 16)))
    is_pinned = is_noisy and isinstance(task.path, BrownianPath) and task.path.resolution is not None
    return [j * samples // count for j in range(count)] if samples >= 4 * count or is_pinned else None


def samples_of(task: Task, counts: Counts) -> int:
    with torch.no_grad():
        return task.problem(Strang(), counts.span / counts.at_least(FIRST), 0, task.path).batch


def search(
    task: Task, scheme: Scheme | None, error: float, max_cost: float, counts: Counts, solver: Solver
) -> tuple[Solution, Accuracy]:
    """A few samples rehearse the choice. All of them then run at the step and at twice the step, which checks it."""
    path, is_noisy = task.path, task.equation.noise is not None
    field = candidates(
        task.equation, scheme, 1 if is_noisy and isinstance(path, RecordedPath) and path.areas is None else 2
    )
    samples = samples_of(task, counts)
    demand = Demand(error, counts, max(1, samples), max_cost, is_noisy and samples < FEW)
    whole, rehearsed, cost = Trials(task, None, solver), None, 0
    if rows := _rehearsed_rows(task, samples):
        with contextlib.suppress(ConvergenceError):  # the whole batch meets it again, and names the right sample
            rehearsed = _Race(field, Trials(task, rows), demand).winner()
    if rehearsed:
        ladder, cost = Ladder(rehearsed.candidate, whole, demand, max(FIRST, rehearsed.forecast)), rehearsed.trials.cost
        climb(ladder, rehearsed)
        while not ladder.is_done:
            climb(ladder)
    else:
        ladder = _Race(field, whole, demand).winner()
    assert whole.answer is not None
    solution, held = whole.answer
    for warning in held:
        warn(*warning)
    return solution, Accuracy(error, ladder.estimate, ladder.trial.gap, ladder.trial.order, cost + whole.cost)
