"""The mean of |u|^4 at n = 64, lam = -1, kappa = 1 and t = 1, from one smooth state."""

import functools
import math
import time

import numpy as np
from torch import Tensor

import snls_torch as snls

from ..common import Row, best_times

EQUATION, ERROR, SEEDS = snls.SNLS(snls.Grid(64), -1.0, snls.RealNoise(kappa=1.0)), 5e-4, 50
U0, PATHS = snls.initial.smooth(EQUATION), 8192


def quartic(u: Tensor) -> Tensor:
    return (u.real.square() + u.imag.square()).square().mean(-1)


def _expectation(error: float, seed: int, scheme: snls.Scheme | None = None) -> snls.Expectation:
    return snls.expectation(quartic, EQUATION, U0, 1.0, error, snls.BrownianPath(seed), scheme=scheme, progress=False)


@functools.cache
def _reference() -> snls.Expectation:
    """With a seed of its own."""
    return _expectation(ERROR / 3, SEEDS)


def multilevel() -> list[Row]:
    """Beside plain sampling to the same error, at each step whose bias allows it. That is timed on 8,192 paths."""
    levels, rows = _reference().levels, list[Row]()

    def plain(steps: int, scheme: snls.Scheme) -> Tensor:
        return quartic(snls.solve(EQUATION, U0.expand(PATHS, -1), 1.0, 1 / steps, scheme, watch=False).final)

    start = time.perf_counter()
    found = _expectation(ERROR, 0)
    ours = time.perf_counter() - start
    rows.append({"method": "expectation", "steps": found.levels[-1].steps, "cost": found.cost, "seconds": ours})
    for j, level in enumerate(levels[:-1]):
        if (bias := abs(sum(finer.mean for finer in levels[j + 1 :]))) < ERROR:
            run = functools.partial(plain, level.steps, found.scheme)
            paths = float(run().var()) / (ERROR**2 - bias**2)
            seconds = best_times({"": run}, rounds=3)[""] * paths / PATHS
            rows.append({"method": "plain", "steps": level.steps, "cost": paths * level.steps, "seconds": seconds})
    return [row | {"times as long": row["seconds"] / ours} for row in rows]


def seeds() -> list[Row]:
    """The distances of 50 expectations from one with a third of their error, whose own error is not taken off."""
    found = [_expectation(ERROR, seed) for seed in range(SEEDS)]
    squares = np.array([float(one.value - _reference().value) ** 2 for one in found])
    rms = math.sqrt(squares.mean())
    spread, claimed = squares.std(ddof=1) / math.sqrt(SEEDS) / (2 * rms), np.mean([one.error for one in found])
    return [{"asked": ERROR, "claimed": claimed, "rms error": rms, "its standard error": spread}]
