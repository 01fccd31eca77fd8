"""Adding paths and levels, round by round, until the error is met."""

import itertools
import math
from collections.abc import Iterator

import numpy as np
import torch
from tqdm import tqdm

from ..accuracy.convergence import round_off
from ..accuracy.verdict import refusal
from ..problem import StepTooLongError
from ..ranks import Ranks
from ..solution import ConvergenceError
from .levels import MOST_BIAS, Levels
from .moments import Moments
from .sampler import Job, Sampler

GROWTH = 16  # of a level's paths in a round, at most: a variance from few paths may be far too large


class Estimator:
    """Every rank holds the same tallies, and so decides alike.

    Args:
        sound: the steps at which single paths are known to converge. The last level has at least as many.
        pilot: the paths that a level starts with.
    """

    def __init__(self, sampler: Sampler, ranks: Ranks, sound: int, pilot: int, bar: tqdm) -> None:
        self.sampler, self.ranks, self.sound, self.pilot, self.bar = sampler, ranks, sound, pilot, bar
        self.levels, self.cost = Levels(2 ** max(0, sound.bit_length() - 4)), 0

    def _attempt(self, job: Job) -> tuple[Moments, Moments] | Exception:
        """An error goes to all ranks, so that none is left waiting."""
        try:
            with torch.no_grad():
                values, changes = self.sampler.values(job)
            return Moments.of(values), Moments.of(changes)
        except (ConvergenceError, ValueError) as error:
            return error

    def _jobs(self, paths: list[int]) -> Iterator[Job]:
        for j, (tally, wanted) in enumerate(zip(self.levels.tallies, paths, strict=True)):
            yield from self.sampler.jobs(tally.steps, j > 0, range(tally.values.paths, wanted))

    def _cost_of(self, paths: list[float]) -> float:
        """Of those that are still missing."""
        return self.sampler.batch * sum(
            Job(tally.steps, j > 0, range(1)).cost * max(0, wanted - tally.values.paths)
            for j, (tally, wanted) in enumerate(zip(self.levels.tallies, paths, strict=True))
        )

    def _draw(self, paths: list[int]) -> None:
        """It stops if a level proves too coarse for some path. That one is dropped, with all before it."""
        jobs, ranks, tallies = self._jobs(paths), self.ranks, {one.steps: one for one in self.levels.tallies}
        while wave := list(itertools.islice(jobs, ranks.size)):
            outcomes = ranks.gathered(self._attempt(wave[ranks.rank]) if ranks.rank < len(wave) else None)
            for job, outcome in zip(wave, outcomes, strict=False):
                self.cost += (cost := job.cost * self.sampler.batch)
                self.bar.update(cost)
                if isinstance(outcome, ConvergenceError | StepTooLongError) and job.steps <= 8 * self.sound:
                    self.levels.drop_up_to(job.steps)
                    return
                if isinstance(outcome, Exception):
                    raise outcome
                tally = tallies[job.steps]
                tally.values, tally.changes = tally.values.merged(outcome[0]), tally.changes.merged(outcome[1])

    def _check(self, error: float, paths: list[float], max_cost: float) -> None:
        levels, dtype = self.levels, self.sampler.task.u0.dtype
        floor = round_off(dtype, levels.tallies[-1].steps) * float(np.max(abs(levels.tallies[0].values.mean)))
        if floor > MOST_BIAS * error:
            raise refusal(error, "round-off", f"round-off in {dtype} is larger", 10 * floor, "Ask for less.")
        if (cost := self.cost + self._cost_of(paths)) > max_cost:
            reason = f"it takes more than max_cost = {max_cost:.3g} steps times paths, about {cost:.1e}"
            reachable = 1.5 * error * math.sqrt(cost / max_cost) if max_cost > 2 * self.cost > 0 else math.inf
            raise refusal(error, "cost", reason, reachable, "Raise max_cost, or ask for less.")

    def run(self, error: float, max_cost: float) -> None:
        levels = self.levels
        while True:
            held = [tally.values.paths for tally in levels.tallies]
            if min(held) < self.pilot:
                wanted = [float(max(self.pilot, count)) for count in held]
            elif levels.first_is_a_burden and levels.tallies[0].steps < self.sound:
                levels.drop_up_to(levels.tallies[0].steps)
                continue
            else:
                wanted = levels.paths_for(error)
                lack = max(paths / count for count, paths in zip(held, wanted, strict=True))
                is_biased = levels.bias(0 if lack <= 1 else 2) > MOST_BIAS * error
                would_pay = lack > 2 and levels.depth_pays(error, self.pilot)  # paths that are drawn cannot be saved
                if levels.tallies[-1].steps < self.sound or is_biased or would_pay:
                    levels.deepen()
                    continue
                if lack <= 1:
                    return
            self._check(error, wanted, max_cost)
            self.bar.total = self.bar.n + round(self._cost_of(wanted))
            self._draw([self._next_paths(*pair) for pair in zip(held, wanted, strict=True)])

    def _next_paths(self, held: int, wanted: float) -> int:
        """A few more than are wanted save a round."""
        if held < self.pilot or wanted <= held:
            return max(held, self.pilot)
        return math.ceil(min(1.02 * wanted, GROWTH * held))
