"""The mean of |u|^4 at n = 64, lam = -1, kappa = 1 and t = 1, from one smooth state."""

import functools
import math

import numpy as np
from torch import Tensor

import snls_torch as snls

from ..common import Row, best_times

EQUATION, ERROR, SEEDS = snls.SNLS(snls.Grid(64), -1.0, snls.RealNoise(kappa=1.0)), 5e-4, 50
U0, PATHS = snls.initial.smooth(EQUATION), 8192


def quartic(u: Tensor) -> Tensor:
    return (u.real.square() + u.imag.square()).square().mean(-1)


def _expectation(error: float, seed: int) -> snls.Expectation:
    return snls.expectation(quartic, EQUATION, U0, 1.0, error, snls.BrownianPath(seed), max_cost=1e10, progress=False)


@functools.cache
def _reference() -> snls.Expectation:
    """With a seed of its own. Its error shifts all the distances alike, so it must be small."""
    return _expectation(ERROR / 10, SEEDS)


def multilevel() -> list[Row]:
    """Beside plain sampling to the same error, at each step whose bias allows it. That is timed on 8,192 paths."""
    levels, found = _reference().levels, _expectation(ERROR, 0)
    biases = {one.steps: abs(sum(finer.mean for finer in levels[j + 1 :])) for j, one in enumerate(levels)}
    allowed = [one.steps for one in found.levels if biases.get(one.steps, 0.0) < ERROR]

    def plain(steps: int) -> Tensor:
        return quartic(snls.solve(EQUATION, U0.expand(PATHS, -1), 1.0, 1 / steps, found.scheme, watch=False).final)

    runs = {steps: functools.partial(plain, steps) for steps in allowed}
    times = best_times({"ours": lambda: _expectation(ERROR, 0), **runs}, rounds=5)
    finest = found.levels[-1].steps
    rows: list[Row] = [{"method": "expectation", "steps": finest, "cost": found.cost, "seconds": times["ours"]}]
    for steps in allowed:
        paths = float(plain(steps).var()) / (ERROR**2 - biases.get(steps, 0.0) ** 2)
        rows.append({"method": "plain", "steps": steps, "cost": paths * steps, "seconds": times[steps] * paths / PATHS})
    return [row | {"times as long": row["seconds"] / times["ours"]} for row in rows]


def seeds() -> list[Row]:
    """The distances of 50 expectations from one with a tenth of their error, whose own error is not taken off."""
    found = [_expectation(ERROR, seed) for seed in range(SEEDS)]
    squares = np.array([float(one.value - _reference().value) ** 2 for one in found])
    rms = math.sqrt(squares.mean())
    spread, claimed = squares.std(ddof=1) / math.sqrt(SEEDS) / (2 * rms), np.mean([one.error for one in found])
    return [{"asked": ERROR, "claimed": claimed, "rms error": rms, "its standard error": spread}]
