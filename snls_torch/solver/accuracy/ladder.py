"""One scheme's way to an error: which number of steps to try next, and when to stop."""

import logging
import math

from ...schemes.choice import Candidate
from .convergence import UNSEEN, Reading, Trial
from .demand import Demand
from .trials import Trials

FIRST = 16  # steps
MARGIN = 1.12  # on the steps that a trial foretells. A run that misses has to be paid for twice.
LEAP = 8  # the next trial has at most this many times the steps
STRETCH = 1.4  # and the answer at most this many times those of a regular rehearsal
WORTH_A_TRIAL = 2**24  # steps of Strang times points, which take about as long as it does to set one up
FEW = 8  # paths. With fewer, a gap may be small by chance.
log = logging.getLogger("snls_torch.accuracy")


class Ladder:
    """It is done when the latest of its `trials` has met the demand, and is then the answer.

    Attributes:
        forecast: the steps that should meet the demand, or infinity until a trial has shown an order.
    """

    def __init__(self, candidate: Candidate, trials: Trials, demand: Demand, first: float = FIRST) -> None:
        self.candidate, self.trials, self.demand, self.next = candidate, trials, demand, demand.count(first)
        self.reading, self.forecast, self.best, self.stalls, self.is_done = Reading(0), math.inf, math.inf, 0, False

    @property
    def samples(self) -> int:
        return self.demand.samples if self.trials.rows is None else len(self.trials.rows)

    def climb(self, rehearsed: Reading | None = None) -> None:
        """Take the next trial, or raise `AccuracyError`."""
        scheme, demand, steps = self.candidate.scheme, self.demand, self.next
        if steps < 4:
            raise demand.too_many_steps(math.inf)
        trial, reading = self._take(steps, rehearsed)
        if reading.error <= demand.error or math.isfinite(reading.order):
            reading = reading if self._is_believed(reading, rehearsed is not None) else Reading(steps)
        self.reading, self.best = reading, min(self.best, reading.error)
        self.forecast = self._steps_at(self._trusted_order)
        found = f"an error of {reading.error:.1e}" if reading.error < 1 else "no convergence"
        log.info("tried %d x %d steps of %s: %s", self.samples, steps, type(scheme).__name__, found)
        self._go_on(trial)

    def follow(self, plan: Reading) -> None:
        """Take the run that was rehearsed. If it only just misses, a rehearsal still holds for the next."""
        self.climb(plan)
        if not self.is_done and self._is_near:
            self.next = self.demand.count(self.forecast)
            self.climb(self.reading.at(self.next, self._trusted_order))

    @property
    def _is_near(self) -> bool:
        """Whether the latest reading holds for the steps of the forecast."""
        return self.reading.is_regular and self.forecast <= min(STRETCH * self.reading.steps, self.demand.most)

    def _is_believed(self, reading: Reading, is_rehearsed: bool) -> bool:
        scheme, trials, error = self.candidate.scheme, self.trials, self.demand.error
        if not (is_rehearsed or trials.opens_well(scheme, reading.steps, error)):
            return False
        return reading.error > error or trials.rows is not None or trials.is_stable(scheme, reading)

    def _take(self, steps: int, rehearsed: Reading | None) -> tuple[Trial, Reading]:
        trial = self.trials.run(self.candidate.scheme, steps, rehearsed.gap if rehearsed else None)
        if rehearsed and trial.is_as_expected:
            return trial, rehearsed.for_a_gap(trial.gap, self.demand.floor(steps))
        return trial, self._read(trial)

    def _read(self, trial: Trial) -> Reading:
        if not trial.steady_pairs:
            return Reading(trial.steps)
        order, gap, is_noisy = self.candidate.order, trial.gap, self.trials.task.equation.is_noisy
        is_regular = trial.shows(order, is_noisy)
        if is_noisy and self.samples < FEW and math.isfinite(trial.order):
            trial = trial._replace(gap=max(gap, trial.coarse_gap * 2 ** -(order + 0.5)))
        return Reading(trial.steps, gap, trial.error(order, self.demand.floor(trial.steps)), trial.order, is_regular)

    @property
    def _trusted_order(self) -> float:
        """Within the trial's own steps, the one seen. Beyond them, noise may beat its order 1 for a while."""
        order = self.reading.order
        return order if self.reading.error <= self.demand.error else min(max(order, 0.4), max(self.candidate.order, 2))

    def _steps_at(self, order: float) -> float:
        excess = self.reading.error / self.demand.error
        if math.isnan(self.reading.order):
            return self.reading.steps if excess <= 1 else math.inf
        return self.reading.steps * max(MARGIN * excess ** (1 / order), 1 / 4)

    def _go_on(self, trial: Trial) -> None:
        self.is_done, steps = self.reading.error <= self.demand.error, self.reading.steps
        if self.is_done:
            return
        self._check_for_a_stall(trial)
        if math.isinf(self.forecast):
            wanted = steps * (4.0 if trial.gap > 0.3 and steps * self.samples < 256 * self.demand.samples else 2.0)
        else:
            low, high = sorted([self._trusted_order, self.candidate.order])
            if self.demand.is_hopeless(self.reading, high):
                raise self.demand.refusal_from(self.reading, low, self._growth(trial))
            wanted = self._leap(self._steps_at(high))
        self.next = self.demand.count(wanted)
        if self.next <= steps:
            raise self.demand.too_many_steps(1.2 * self.best, self.forecast)

    def _leap(self, hopeful: float) -> float:
        """To the forecast if it is near, or else to a trial that is still cheap.

        On one path a doubling is a single run. So half the forecast costs little more than all of it, and may do.
        """
        steps, is_reused = self.reading.steps, self.trials.has_one_path
        if self.forecast <= LEAP * steps and not is_reused:
            return self.forecast
        return max(2 * steps, min(LEAP * steps, hopeful / (2 if is_reused else 4)))

    def _check_for_a_stall(self, trial: Trial) -> None:
        floor = self.demand.floor(trial.steps)
        if max(trial.gap, trial.coarse_gap) <= 10 * floor:
            raise self.demand.drowned(2 * min(self.best, 10 * floor))
        self.stalls = self.stalls + 1 if trial.is_calm and trial.gap > 0.6 * trial.coarse_gap else 0
        if self.stalls > 1 and trial.gap <= 30 * floor * (growth := self._growth(trial)):
            raise self.demand.drowned(2 * min(self.best, UNSEEN * trial.gap), growth)

    def _growth(self, trial: Trial) -> float:
        """Of round-off, over the run."""
        return max(1.0, self.trials.sensitivity(self.candidate.scheme, trial.steps) / self.demand.floor(trial.steps))


class Rehearsal(Ladder):
    """A few samples can afford a run at half the step, and so measure the error that others have to infer.

    It is done when it has a `plan`: the reading that is expected at the steps of the forecast.
    """

    plan: Reading | None = None
    descents = 0
    missed = 0  # the most steps that were too few

    def _take(self, steps: int, rehearsed: Reading | None) -> tuple[Trial, Reading]:
        if self.trials.has_one_path and self.demand.counts.all and self.demand.counts.most % (2 * steps):
            return super()._take(steps, None)
        trial = self.trials.run(self.candidate.scheme, 2 * steps)
        return trial, trial.at_twice_the_step(self._read(trial), self.demand.floor(2 * steps))

    def _go_on(self, trial: Trial) -> None:
        reading, demand = self.reading, self.demand
        if reading.error <= demand.error or self._is_near:
            plan = reading.at(demand.count(max(self.forecast, reading.steps)), self._trusted_order)
            self.plan = min(self.plan or plan, plan, key=lambda one: one.steps)
        else:
            self.missed = max(self.missed, reading.steps)
        if self.plan is None:
            super()._go_on(trial)
            return
        # Fewer steps are never taken untried: on rough data the error falls in sudden drops.
        fewer = self.forecast if self.forecast > self.missed else math.sqrt(self.missed * self.plan.steps)
        self.next, points = demand.count(max(4, fewer)), math.prod(self.trials.task.equation.shape)
        gain = 1.5 * (self.plan.steps - self.next) * demand.samples - 3.5 * self.next * self.samples
        self.is_done = self.descents > 1 or gain * points * self.candidate.cost < WORTH_A_TRIAL
        self.descents, self.forecast = self.descents + 1, self.plan.steps if self.is_done else self.next

    def _leap(self, hopeful: float) -> float:
        steps = self.reading.steps
        return self.forecast if self.forecast <= 3 * steps else min(LEAP * steps, max(2 * steps, hopeful / 1.2))
