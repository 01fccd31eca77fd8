"""Choosing a noise fit's numerical settings from its data."""

import math
from typing import Any, NamedTuple

import scipy.optimize
from torch import Tensor

from ...equations.snls import SNLS
from ...model.fourier import abs2, to_modes
from ...schemes.catalogue import make_scheme
from ...solver.solution import ConvergenceError
from ..base.data import Batch, SnapshotData
from .learner import across_gaps

TRANSITIONS, MOST_STEPS = 256, 256
SPACES = ("averaged", "gauss-splitting")  # Galerkin and collocation: the data's solver may have been either


class Calibration(NamedTuple):
    arguments: dict[str, Any]  # for NoiseLearner
    doubt: Tensor  # (n,): the variance in each mode of a residual that discretisation could account for


def measurement_floor(batch: Batch) -> Tensor:
    """Each transition's estimate of what white measurement noise adds to the variance of a residual's mode.

    Real noise conserves mass, so a change of mass is measurement noise and nothing else.
    """
    before, after = (abs2(batch[key]).mean(-1) for key in ("before", "after"))
    return (after - before) ** 2 / (after + before)


def calibrate(data: SnapshotData, lam: float, learn_lam: bool) -> Calibration:
    batch, (*_, grid, _, potential) = data.transitions(data.spread(TRANSITIONS)), data.trajectories
    after, gap, intensity = to_modes(batch["after"]), float(batch["gap"].max()), abs2(batch["before"])
    power, peak = float(intensity.mean()), float(intensity.amax(-1).mean())
    floor = float(measurement_floor(data.transitions(data.spread(2**14))).mean()) + 1e-24 * power
    if floor * grid.n > 0.25 * power:
        raise ValueError(
            "The mass changes too much between snapshots. Real multiplicative noise conserves it, so the data have "
            "another kind of noise, strong measurement noise, or times that do not match the states."
        )

    def residuals(name: str, steps: int, lam: float) -> Tensor:
        equation = SNLS(grid, lam, potential=potential)
        return after - across_gaps(equation, batch["before"], batch["gap"], gap / steps, make_scheme(name))

    def by_mode(residual: Tensor) -> Tensor:
        return abs2(residual).mean(0) + 1e-24 * power

    def steps_for(lam: float, turn: float) -> int:
        return min(MOST_STEPS, max(4, math.ceil(abs(lam) * peak * gap / turn)))

    if learn_lam:  # beyond this the cubic term turns the phase by more than pi
        reach = abs(lam) + 3 / (power * gap)

        def misfit(lam: float) -> float:
            return float(by_mode(residuals(SPACES[1], 4 * steps_for(lam, 0.2), lam)).log().mean())

        start = min((reach * (index / 12) for index in range(-12, 13)), key=misfit)
        lam = float(scipy.optimize.minimize_scalar(misfit, bounds=(start - reach / 12, start + reach / 12)).x)
    steps = steps_for(lam, 0.1)
    try:
        found = {name: residuals(name, steps, lam) for name in SPACES}
    except ConvergenceError:
        raise ValueError(f"The snapshots are too far apart to follow with lam = {lam:g}. Is lam right?") from None
    while True:
        coarse, steps = found, 2 * steps
        found = {name: residuals(name, steps, lam) for name in SPACES}
        best = min(SPACES, key=lambda name: float(by_mode(found[name]).log().mean()))
        step_error, variance = by_mode(found[best] - coarse[best]), by_mode(found[best])
        if steps >= MOST_STEPS or (step_error <= 0.01 * variance).all():
            break
    share = float(variance.sum()) / power
    if share > 1.5:
        raise ValueError(
            "The snapshots have nothing in common with the noise-free run from those before them: they are too far "
            f"apart, or lam = {lam:g}, the times or the length are wrong."
        )
    dispersion = float((grid.k**2 * abs2(after)).sum(-1).mean()) / power * gap
    dt = gap / min(64, max(steps_for(lam, 0.1), math.ceil(share / 0.05), math.ceil(dispersion / 0.5)))
    arguments = {"lam": lam, "dt": dt, "reference": best, "reference_dt": gap / steps, "floor": floor}
    doubt = step_error + by_mode(found[SPACES[0]] - found[SPACES[1]])
    return Calibration({**arguments, "scales": variance.sqrt().tolist()}, doubt)
