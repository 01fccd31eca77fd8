"""One scheme's way to an error: which number of steps to try next, when to stop, and when to give up."""

import math
from typing import NamedTuple

import numpy as np

from ...schemes.choice import Candidate
from .convergence import UNSEEN, Trial, round_off
from .counts import Counts
from .trials import Trials
from .verdict import AccuracyError, Cause, refusal

FIRST = 16  # steps
MARGIN = 1.15  # on the steps that a trial foretells. A run that misses has to be paid for twice.
LEAP = 8  # an order is trusted for this many times the steps at which it was seen
PATIENCE = 1e-3  # of the limit on the cost, that is spent before a forecast alone may refuse
AMPLIFIED = 1e4  # round-off that grows by more is chaos


class Demand(NamedTuple):
    error: float
    counts: Counts
    samples: int
    max_cost: float
    few_paths: bool  # whether the gaps are themselves random

    @property
    def most(self) -> float:
        return min(self.counts.most, self.max_cost / self.samples)


class Ladder:
    """Its `forecast` is the steps that should meet the demand, once a trial has shown an order."""

    def __init__(self, candidate: Candidate, trials: Trials, demand: Demand, first: float = FIRST) -> None:
        self.candidate, self.trials, self.demand = candidate, trials, demand
        self.trial, self.estimate, self.forecast = Trial(0), math.inf, math.inf
        self.best, self.stalls, self.is_done = math.inf, 0, False
        self.next = self.count(first)

    def count(self, steps: float) -> int:
        """The nearest that the demand allows."""
        counts, most = self.demand.counts, self.demand.most
        return found if (found := counts.at_least(min(steps, most))) <= most else counts.at_most(most)

    def _floor(self, steps: float) -> float:
        return round_off(self.trials.task.u0.dtype, steps)

    def climb(self, expected: Trial | None = None) -> None:
        """Take the next trial, or raise `AccuracyError`."""
        (scheme, _, order), demand, steps = self.candidate, self.demand, self.next
        if steps < 4:
            raise self._beyond_the_limit(math.inf)
        self.trial = trial = self.trials.run(scheme, steps, expected)
        if demand.few_paths and math.isfinite(trial.order):  # one gap may be small by chance
            trial = trial._replace(gap=max(trial.gap, trial.coarse_gap * 2 ** -(order + 0.5)))
        self.estimate, self.forecast = trial.error(order, self._floor(steps)), math.inf
        is_seen = math.isfinite(trial.order)
        if not (trial.is_steady and (is_seen or self.estimate <= demand.error)):
            self.estimate = math.inf if self.estimate <= demand.error else self.estimate
        elif not self.trials.opens_well(scheme, steps, demand.error):
            self.estimate = math.inf
        else:
            self.forecast = self._steps_at(self._trusted_order) if is_seen else steps
        self.best = min(self.best, self.estimate)
        is_rehearsal = self.trials.rows is not None
        self.is_done = self.estimate <= demand.error or (is_rehearsal and self.forecast <= min(2 * steps, demand.most))
        if not self.is_done:
            self._check_for_a_stall()
            self.next = self._following(is_rehearsal)

    @property
    def _trusted_order(self) -> float:
        """Within the trial's own steps, the one seen. Beyond them, noise may beat its order 1 for a while."""
        order = self.trial.order
        return order if self.estimate <= self.demand.error else min(max(order, 0.4), max(self.candidate.order, 2))

    def _steps_at(self, order: float) -> float:
        return self.trial.steps * max(0.5, MARGIN * (self.estimate / self.demand.error) ** (1 / order))

    @property
    def expected(self) -> Trial:
        """At the steps of the forecast."""
        order = 0.0 if math.isnan(self.trial.order) else self._trusted_order
        return self.trial.at(self.count(self.forecast), order)

    def _following(self, is_rehearsal: bool) -> int:
        steps, one_path = self.trial.steps, self.trials.has_one_path
        if math.isinf(self.forecast):
            wanted = steps * (4.0 if self.trial.gap > 0.3 and (is_rehearsal or steps < 256) else 2.0)
        else:
            hopeful = self._steps_at(max(self._trusted_order, self.candidate.order))
            self._check_the_outlook()
            if is_rehearsal:
                wanted = min(LEAP * steps, hopeful / 1.5)
            else:
                wanted = self.forecast if self.forecast <= LEAP * steps else min(LEAP * steps, hopeful / 4)
            # On one path, twice the steps take just one new run.
            wanted = max(wanted, 2 * steps) if one_path or wanted < self.forecast else wanted
        if (following := self.count(wanted)) <= steps:
            raise self._beyond_the_limit(self.best * 1.2)
        return following

    def _check_the_outlook(self) -> None:
        """Give up if even the scheme's full order would not do, once it is clear enough what would."""
        steps, demand = self.trial.steps, self.demand
        more = np.geomspace(steps, max(steps, demand.most), 256)
        floors = np.array([self._floor(count) for count in more])
        hoped, feared = (
            self.estimate * (steps / more) ** order + floors
            for order in (
                max(self._trusted_order, self.candidate.order),
                min(self._trusted_order, self.candidate.order),
            )
        )
        enough = min(more[hoped.argmin()] / LEAP, PATIENCE * demand.max_cost / demand.samples)
        if hoped.min() > 2 * demand.error and steps >= enough:
            at_the_limit = feared.argmin() == len(more) - 1
            raise self._beyond_the_limit(1.5 * feared.min()) if at_the_limit else self._drowned(3 * feared.min())

    def _check_for_a_stall(self) -> None:
        trial, floor = self.trial, self._floor(self.trial.steps)
        if max(trial.gap, trial.coarse_gap) <= 10 * floor:
            raise self._drowned(2 * self.best)
        self.stalls = self.stalls + 1 if trial.is_calm and trial.gap > 0.6 * trial.coarse_gap else 0
        if self.stalls < 2:
            return
        moved = self.trials.sensitivity(self.candidate.scheme, trial.steps)
        if trial.gap <= 30 * moved and UNSEEN * trial.gap > self.demand.error:
            raise self._drowned(2 * min(self.best, UNSEEN * trial.gap), moved / floor)

    def _drowned(self, reachable: float, growth: float = 1.0) -> AccuracyError:
        dtype, cause = self.trials.task.u0.dtype, "chaos" if growth > AMPLIFIED else "round-off"
        wider = f"use {'complex128' if dtype.is_complex else 'float64'}" if dtype.to_real().itemsize < 8 else ""
        if cause == "round-off":
            reason, remedy = f"round-off in {dtype} is larger", "Ask for less" + f", or {wider}" * bool(wider) + "."
            return refusal(self.demand.error, "round-off", reason, reachable, remedy)
        reason = f"the run is chaotic or unstable, and magnifies round-off {growth:.0e} times or more"
        remedy = "End it sooner" + f", {wider}" * bool(wider) + ", or give dt and rely on statistics alone."
        return refusal(self.demand.error, "chaos", reason, reachable, remedy)

    def _beyond_the_limit(self, reachable: float) -> AccuracyError:
        demand = self.demand
        cause: Cause = "path" if demand.most == demand.counts.most else "cost"
        if cause == "path":
            reason, remedy = f"the path has only {demand.most:.0f} steps in this run", "Use a finer path."
        else:
            reason = f"it takes more than max_cost = {demand.max_cost:.3g} steps times samples"
            reason += f", about {self.forecast * demand.samples:.1e}" * (demand.most < self.forecast < math.inf)
            remedy = "Raise max_cost, or ask for less."
        return refusal(demand.error, cause, reason, reachable, remedy)
