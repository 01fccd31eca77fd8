"""Choosing a scheme and a step for an error. Nothing here reads a clock: work is counted in steps."""

import contextlib
import math
from typing import Any

import torch

from ...model.checks import positive_number
from ...model.messages import warn
from ...model.paths import BrownianPath, RecordedPath
from ...schemes.base import Scheme
from ...schemes.choice import candidates
from ...schemes.splitting import Strang
from ..solution import ConvergenceError, Solution
from .demand import Demand
from .ladder import FIRST, Ladder, Rehearsal
from .runs import Solver, Task
from .trials import Trials
from .verdict import Accuracy, AccuracyError

POINT_STEPS = 1e11  # the default limit on a run. Two cores take some tens of minutes over them.
WORTH_A_RIVAL = 2**28  # steps of Strang times points. For less, building a rival's kernel costs more than it can gain.
RIVAL_SHARE = 0.03  # of the leader's work on the whole batch, that a rival's run may take


def checked_error(error: Any) -> float:
    if (error := positive_number(error, "error")) >= 1:
        raise ValueError(f"error is relative, so it must be below 1, not {error:g}.")
    return error


def cost_limit(max_cost: Any, points: int) -> float:
    return POINT_STEPS / points if max_cost is None else positive_number(max_cost, "max_cost")


class _Race:
    """The scheme that promises the least work leads. When much is at stake, each of the others gets a cheap trial."""

    def __init__(self, ladders: list[Ladder]) -> None:
        self.ladders, self.refusals, first = ladders, list[AccuracyError](), ladders[0]
        self.share, self.is_rehearsal = first.samples / first.demand.samples, isinstance(first, Rehearsal)
        self.stake = WORTH_A_RIVAL / first.demand.samples / math.prod(first.trials.task.equation.shape)

    def _climb(self, ladder: Ladder) -> None:
        try:
            ladder.climb()
        except AccuracyError as error:
            self.ladders.remove(ladder)
            self.refusals.append(error)
            if not self.ladders or (error.cause in ("chaos", "round-off") and ladder is self.leader):
                raise min(self.refusals[::-1], key=lambda one: one.reachable) from None

    def _may_win(self, rival: Ladder) -> bool:
        """Once the leader shows its order, a lower one cannot. Nor can any other if the error is that of the noise."""
        leader = self.leader
        is_a_match = rival.candidate.order >= leader.candidate.order and not leader.trials.task.equation.is_noisy
        return rival is not leader and not rival.is_done and (is_a_match or not leader.reading.is_regular)

    def _challenge(self, stake: float) -> None:
        for rival in list(filter(self._may_win, self.ladders)):
            steps = rival.demand.count(stake * min(RIVAL_SHARE / self.share, 0.6) / rival.candidate.cost)
            if steps >= max(FIRST, 2 * rival.reading.steps) and not self.answers:
                rival.next = steps
                self._climb(rival)

    @property
    def answers(self) -> list[Ladder]:
        """One that has been paid for cannot be beaten."""
        return [] if self.is_rehearsal else [one for one in self.ladders if one.is_done]

    def winner(self) -> Ladder:
        while not self.answers:
            leader = self.leader = min(self.ladders, key=lambda one: one.candidate.cost * one.forecast)
            is_last = leader.is_done or (leader.next >= leader.forecast and not self.is_rehearsal)
            stake = leader.candidate.cost * (leader.forecast if is_last else leader.next)
            if (is_last or math.isinf(leader.forecast)) and stake >= self.stake:
                self.stake = 3 * stake
                self._challenge(stake)
            elif leader.is_done:
                return leader
            else:
                self._climb(leader)
        return self.answers[0]


def _rehearsed_rows(task: Task, samples: int) -> list[int] | None:
    """Evenly spread. A small batch is not rehearsed, unless each of its runs would have to draw a fine path."""
    is_noisy = task.equation.noise is not None
    count = min(samples, max(2 + 2 * is_noisy, min(samples // 64 * 2, 16)))
    is_pinned = is_noisy and isinstance(task.path, BrownianPath) and task.path.resolution is not None
    return [j * (samples - 1) // max(1, count - 1) for j in range(count)] if samples >= 8 * count or is_pinned else None


def search(task: Task, scheme: Scheme | None, demand: Demand, solver: Solver) -> tuple[Solution, Accuracy]:
    """A few samples rehearse the choice. All of them then run at the step and at twice the step, which checks it."""
    with torch.no_grad():
        samples = task.problem(Strang(), task.span / demand.counts.at_least(FIRST), 0, task.path).batch
    has_areas = not (task.equation.noise and isinstance(task.path, RecordedPath) and task.path.areas is None)
    field, whole = candidates(task.equation, scheme, has_areas), Trials(task, None, solver)
    demand, rehearsal, cost = demand._replace(samples=max(1, samples)), None, 0
    if rows := _rehearsed_rows(task, samples):
        some = Trials(task, rows)
        with contextlib.suppress(ConvergenceError):  # the whole batch meets it again, and names the right sample
            rehearsal = _Race([Rehearsal(one, some, demand) for one in field]).winner()
        cost = some.cost
    if isinstance(rehearsal, Rehearsal) and rehearsal.plan:
        ladder = Ladder(rehearsal.candidate, whole, demand, rehearsal.forecast)
        ladder.follow(rehearsal.plan)
        while not ladder.is_done:
            ladder.climb()
    else:
        ladder = _Race([Ladder(one, whole, demand) for one in field]).winner()
    assert whole.answer is not None
    (solution, held), reading = whole.answer, ladder.reading
    for warning in held:
        warn(*warning)
    return solution, Accuracy(demand.asked, reading.error, reading.gap, reading.order, cost + whole.cost)
