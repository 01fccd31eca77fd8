"""Noticing that a run draws the noise that made its initial state.

A tensor carries no history, and users scale, filter and copy a result before they go on from it. So the last few runs
are remembered by a sketch of their first samples, and a state descends from the run whose end it lies nearest to.
"""

import math
import threading
from typing import Any, NamedTuple

import numpy as np
from torch import Tensor

from ..model.checks import to_numpy
from ..model.messages import NoiseReuseWarning, warn

REMEMBERED, SAMPLES, POINTS = 32, 6, 16
ROUND_OFF = 1e-14
NEAR = 0.25  # a descendant is this much nearer to a run's end than to its start, and than to an unrelated state
ANCESTORS = 64


class Draws(NamedTuple):
    """A box of a seed's numbers."""

    seed: int
    samples: range
    steps: range

    def overlaps(self, other: "Draws") -> bool:
        meet = (max(a.start, b.start) < min(a.stop, b.stop) for a, b in zip(self[1:], other[1:], strict=True))
        return self.seed == other.seed and all(meet)


class History(NamedTuple):
    """What has gone into a state."""

    draws: tuple[Draws, ...] = ()
    warned: bool = False

    def then(self, new: Draws, remedy: str) -> "History":
        """The history after these draws. It warns, once, if they are not new."""
        reused = any(new.overlaps(old) for old in self.draws)
        if reused and not self.warned:
            warn(
                f"This run starts from a result that seed {new.seed} made, and draws the same noise again, so its "
                f"variances will be wrong. {remedy}",
                NoiseReuseWarning,
            )
        last = self.draws[-1] if self.draws else None
        if last and last[:2] == new[:2] and last.steps.stop == new.steps.start:
            return History((*self.draws[:-1], new._replace(steps=range(last.steps.start, new.steps.stop))), self.warned)
        kept = self.draws if len(self.draws) < ANCESTORS else (self.draws[0], *self.draws[2:])
        return History((*kept, new), self.warned or reused)


def sketch(u: Tensor, ndim: int = 1) -> np.ndarray:
    """Some points of the first few rows (..., n), each as a real unit vector, or as zero if it is zero or NaN."""
    states: Any = to_numpy(u) if u.is_cpu else u
    for _ in range(ndim - 1):  # the line through the middle, where a trapped state is
        states = states[..., states.shape[-2] // 2, :]
    states = states.reshape(-1, u.shape[-1])[:SAMPLES, :: -(-u.shape[-1] // POINTS)]
    out = np.zeros((len(states), POINTS), complex)
    out[:, : states.shape[1]] = states if u.is_cpu else states.numpy(force=True)
    rows = out.view(float)
    for row in rows:
        size = math.hypot(*row.tolist())
        row[:] = row / size if size > 0 else 0
    return rows


class _Recent(threading.local):
    def __init__(self) -> None:
        self.sketches = np.zeros((2, REMEMBERED, SAMPLES * 2 * POINTS))  # of the starts, and of the ends
        self.samples, self.histories, self.count = np.ones(REMEMBERED), [History()] * REMEMBERED, 0

    def _gaps(self, state: np.ndarray) -> np.ndarray:
        """Half the mean squared distances, over the samples that both have."""
        return 1 - self.sketches[..., : state.size] @ state.ravel() / np.minimum(self.samples, len(state))

    def history_of(self, state: np.ndarray) -> History:
        starts, ends = self._gaps(state)
        nearest = int(ends.argmin())
        descends = ends[nearest] < NEAR**2 * min(1, starts[nearest]) - ROUND_OFF
        return self.histories[nearest] if descends else History()

    def remember(self, start: np.ndarray, end: np.ndarray, history: History) -> None:
        gaps = self._gaps(end)[1]
        if gaps[place := int(gaps.argmin())] > ROUND_OFF:  # a run that is repeated keeps one place
            place, self.count = self.count % REMEMBERED, self.count + 1
        self.sketches[:, place, end.size :] = 0
        self.sketches[:, place, : end.size] = start.ravel(), end.ravel()
        self.samples[place], self.histories[place] = len(end), history


recent = _Recent()
