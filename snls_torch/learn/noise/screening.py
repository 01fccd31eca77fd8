"""Faults of the data that show before any fit."""

from typing import Any

import torch
from torch import Tensor

from ...equations.base import Equation
from ...model.fourier import abs2
from ...solver.solution import ConvergenceError
from ..base.data import Batch, IntensityData, ObservedData, SnapshotData
from .forecast import Forecast
from .observations import observed_in


def first_floor(equation: Equation, data: ObservedData) -> float | None:
    """What errors of measurement add to each entry, if the mass tells."""
    if "mass" not in equation.conserved:
        return None
    observed = observed_in(data.transitions(data.spread(max(64, 2**20 // equation.grid.size))))
    floor, power = float(observed.floors_by_mass(equation).mean()), observed.power(equation)
    if floor * equation.grid.size > 0.25 * power:
        raise ValueError(
            "The mass changes too much between snapshots. This equation and its noise conserve it, so the data have "
            "another kind of noise, a damping, strong measurement noise, or times that do not match the states."
        )
    return floor + 1e-24 * power


def require_the_initial_state(equation: Equation, data: IntensityData) -> None:
    frames, t = data.trajectories.u, data.trajectories.t
    if t[0] == 0:
        expected = equation.density(data.initial)
        if (gap := float((frames[:, 0] - expected).square().nanmean().sqrt() / expected.square().mean().sqrt())) > 0.2:
            raise ValueError(
                f"The frames at t = 0 are {gap:.0%} away from abs(u)^2 of the initial states. Check the order of the "
                "samples, the scale of the intensities, and that they are not moduli."
            )


def require_memory_of_the_start(accurate: Forecast, batch: Batch, residuals: Tensor) -> None:
    """Two unrelated states are apart by twice their power. Intensities have no such mark, and are left to the fit."""
    power = max(float(abs2(batch[key]).mean()) for key in ("before", "after"))
    if float(abs2(accurate.values(batch, residuals)).mean()) > 1.5 * power:
        raise ValueError(
            "The snapshots have nothing in common with the noise-free run from those before them: they are too far "
            "apart, or the equation's coefficients, the times or the length are wrong."
        )


def _late_transitions(accurate: Forecast, data: SnapshotData) -> Tensor:
    """The start of each that stands out, and fits twice its gap much better."""
    misfits, starts, weights = [], [], None
    for indices in data.pieces(max(32, 2**18 // accurate.equation.grid.size)):
        batch = data.transitions(indices)
        if (same := (batch["before"] == batch["after"]).flatten(1).all(1)).any():
            raise ValueError(
                f"A snapshot repeats the one before it, at t = {float(batch['start'][same].min()):g}. If a frame was "
                "lost there, put NaN in its place."
            )
        power = abs2(torch.cat([accurate.residuals(batch | {"gap": times * batch["gap"]}) for times in (1, 2)], 1))
        weights = 1 / (power[:, 0].median(0).values + 1e-6 * power.mean()) if weights is None else weights
        misfits.append((weights * power).mean(2))
        starts.append(batch["start"])
    own, later = torch.cat(misfits).T
    return torch.cat(starts)[(later < own / 3) & (own > 3 * own.median())]


def _late_frames(accurate: Forecast, data: IntensityData) -> Tensor:
    """The time before each that fits the next one's time much better."""
    batch, times = data.transitions(data.spread(max(8, 2**14 // accurate.equation.grid.size))), data.times
    own, later = (
        abs2(accurate.residuals(batch | {"times": t})).unflatten(2, (len(t) - 1, -1)).sum((0, 1, 3))
        for t in (times, torch.cat([times[:1], times[1:] + times.diff()]))
    )
    return times[:-1][later < own / 1.5]


def require_every_frame(accurate: Forecast, data: ObservedData) -> None:
    """If a frame was lost and the others were numbered on, the snapshot after it has come one gap too far."""
    late: Any = _late_frames if isinstance(data, IntensityData) else _late_transitions
    try:
        starts = late(accurate, data)
    except ConvergenceError:  # twice the gap is too far to tell
        return
    if len(starts):
        raise ValueError(
            f"Frames are missing, the first after t = {float(starts.min()):g}: what follows fits a time that is one "
            "gap later. Give the true times, or put NaN in place of each frame that was lost."
        )
