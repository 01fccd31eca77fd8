"""What is asked of a search, what it may spend, and the ways in which it has to refuse."""

import math
from typing import NamedTuple

import numpy as np
import torch

from .convergence import Reading, round_off
from .counts import Counts
from .verdict import AccuracyError, Cause, refusal

PATIENCE = 1e-3  # of the limit on the cost, that is spent before a forecast alone may refuse
AMPLIFIED = 1e4  # round-off that grows by more is chaos


class Demand(NamedTuple):
    asked: float
    counts: Counts
    max_cost: float
    dtype: torch.dtype
    samples: int = 1
    ensemble: int = 0  # if the samples stand for a larger one, its size
    caution: float = 1.0  # and the share of the error that they may then have

    @property
    def error(self) -> float:
        return self.asked * self.caution

    @property
    def affordable(self) -> float:
        """Steps."""
        return self.max_cost / max(self.samples, self.ensemble)

    @property
    def most(self) -> float:
        return min(self.counts.most, self.affordable)

    def count(self, steps: float) -> int:
        """At least so many steps, or else the most that are allowed."""
        found = self.counts.at_least(min(steps, self.most))
        return found if found <= self.most else self.counts.at_most(self.most)

    def floor(self, steps: float) -> float:
        return round_off(self.dtype, steps)

    def _outlook(self, reading: Reading, order: float, growth: float = 1.0) -> tuple[float, float]:
        """The least error that more steps would give at this order, and those steps."""
        steps = np.geomspace(reading.steps, max(reading.steps, self.most), 256)
        errors = [reading.error * (reading.steps / count) ** order + growth * self.floor(count) for count in steps]
        return min(zip(errors, steps, strict=True))

    def is_hopeless(self, reading: Reading, order: float) -> bool:
        """Whether even this order would not do, once the trials are close enough to tell what would."""
        error, steps = self._outlook(reading, order)
        return error > 2 * self.error and reading.steps >= min(steps / 8, PATIENCE * self.affordable)

    def refusal_from(self, reading: Reading, order: float, growth: float) -> AccuracyError:
        error, steps = self._outlook(reading, order, growth)
        if steps < 0.99 * self.most:
            return self.drowned(3 * error, growth)
        return self.too_many_steps(2 * error, reading.steps * (reading.error / self.error) ** (1 / order))

    def _refusal(self, cause: Cause, reason: str, reachable: float, remedy: str) -> AccuracyError:
        return refusal(
            self.asked, cause, reason, reachable / self.caution if reachable < self.caution else math.inf, remedy
        )

    def drowned(self, reachable: float, growth: float = 1.0) -> AccuracyError:
        """By round-off, which the dynamics have multiplied by `growth`."""
        wider = f"use {'complex128' if self.dtype.is_complex else 'float64'}" * (self.dtype.to_real().itemsize < 8)
        if growth <= AMPLIFIED:
            remedy = "Ask for less" + f", or {wider}" * bool(wider) + "."
            return self._refusal("round-off", f"round-off in {self.dtype} is larger", reachable, remedy)
        reason = f"the run is chaotic or unstable, and magnifies round-off {growth:.0e} times or more"
        remedy = "End it sooner" + f", {wider}" * bool(wider) + ", or give dt and rely on statistics alone."
        return self._refusal("chaos", reason, reachable, remedy)

    def too_many_steps(self, reachable: float, steps: float = math.inf) -> AccuracyError:
        if self.most == self.counts.most:
            reason = f"the path is too coarse, with {self.most:.0f} steps in this run"
            return self._refusal("path", reason, reachable, "Use a finer path.")
        reason = f"it takes more than max_cost = {self.max_cost:.3g} steps times samples"
        reason += f", about {steps / self.affordable * self.max_cost:.1e}" * bool(self.most < steps < math.inf)
        return self._refusal("cost", reason, reachable, "Raise max_cost, or ask for less.")
