"""What is known of each level, and how many paths and levels that calls for."""

import math
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from .moments import Moments

PAIRED = 1.7  # the time of a run and its partner, which draws as much noise, in that of the run
FIXED = 2.0  # steps that the start of a run and the function at its end are worth
LEAST_BIAS, MOST_BIAS = 0.3, 0.5  # the share of the error that is kept for it


class Level(NamedTuple):
    """One term of an `Expectation`: the mean of f on the first level, and on each other what halving the step adds."""

    steps: int
    paths: int
    mean: Any
    variance: float  # on one path, of the component that has the most


@dataclass
class Tally:
    steps: int
    values: Moments = field(default_factory=Moments)
    changes: Moments = field(default_factory=Moments)  # from the run with half the steps, on the same path


class Levels:
    """Each has twice the steps of the one before."""

    def __init__(self, steps: int) -> None:
        self.tallies = [Tally(steps)]
        self.fill()

    def deepen(self) -> None:
        self.tallies.append(Tally(2 * self.tallies[-1].steps))

    def fill(self) -> None:
        """The bias is told from two changes or more."""
        while len(self.tallies) < 3:
            self.deepen()

    def drop_up_to(self, steps: int) -> None:
        self.tallies = [one for one in self.tallies if one.steps > steps] or [Tally(2 * steps)]
        self.fill()

    @property
    def terms(self) -> list[Moments]:
        return [self.tallies[0].values, *[one.changes for one in self.tallies[1:]]]

    @property
    def summary(self) -> list[Level]:
        pairs = zip(self.tallies, self.terms, strict=True)
        return [Level(one.steps, term.paths, term.mean, float(term.variance.max())) for one, term in pairs]

    @property
    def value(self) -> np.ndarray:
        return np.asarray(sum(term.mean for term in self.terms))

    @property
    def sampling_error(self) -> float:
        return math.sqrt(np.max(sum(term.variance / term.paths for term in self.terms)))

    def bias(self, doubt: float = 0.0) -> float:
        """The changes that are still to come. They shrink at the order that is seen, between 1/2 and 1.

        One change may be small by chance, so the one before has a say. Among many components, the largest is
        partly chance too, and that much is taken off, with `doubt` more standard errors.
        """
        chance = doubt + math.sqrt(2 * math.log(self.value.size))
        sizes = [abs(one.mean) - chance * np.sqrt(one.variance / one.paths) for one in self.terms[1:]][-3:]
        *earlier, last = (max(float(np.max(size)), 1e-300) for size in sizes)
        ratio = min(max((last / earlier[0]) ** (1 / len(earlier)), 0.5), math.sqrt(0.5))
        return max(last, ratio * earlier[-1]) * ratio / (1 - ratio)

    @staticmethod
    def _effort(term: Moments, steps: int, is_paired: bool) -> tuple[float, float]:
        """The standard deviation of a path, and the root of its time."""
        return math.sqrt(term.variance.max()), math.sqrt((steps + FIXED) * PAIRED**is_paired)

    @property
    def first_is_a_burden(self) -> bool:
        """Whether the second level would do better alone, as when the first is too coarse to follow a path."""
        first, second = self.tallies[:2]
        terms = (first.values, first.steps, False), (second.changes, second.steps, True)
        alone = math.prod(self._effort(second.values, second.steps, False))
        return sum(math.prod(self._effort(*term)) for term in terms) > 1.05 * alone

    @property
    def _efforts(self) -> list[tuple[float, float]]:
        pairs = enumerate(zip(self.tallies, self.terms, strict=True))
        return [self._effort(term, one.steps, j > 0) for j, (one, term) in pairs]

    def paths_for(self, error: float) -> list[float]:
        """Those that reach it in the least time."""
        total = sum(map(math.prod, self._efforts))
        return [deviation / time * total / _room(error, self.bias()) for deviation, time in self._efforts]

    def depth_pays(self, error: float, pilot: int) -> bool:
        """Whether one more level, as much work as the last, would save more by halving the bias than it takes."""
        total, (deviation, time), bias = sum(map(math.prod, self._efforts)), self._efforts[-1], self.bias()
        deeper = (total + deviation * time) ** 2 / _room(error, bias / 2) + 2 * pilot * time**2
        return deeper < total**2 / _room(error, bias)


def _room(error: float, bias: float) -> float:
    """The variance that the bias leaves for the sampling."""
    return error**2 - min(max(bias, LEAST_BIAS * error), MOST_BIAS * error) ** 2
