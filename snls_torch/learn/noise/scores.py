"""The statistics of all transitions beside their simulated means, with the slopes of those in the unknowns."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ...model.fourier import abs2
from ..base.data import Batch
from .calibration import sample_of
from .residuals import FIRST_SAMPLE, STRIDE, Residuals
from .response import probing, strengths
from .scattering import Scattered, Scattering, scatters, spectrum_of
from .start import gains_by_entry
from .statistics import Matched, PerMode, scatter

SIMULATIONS, FOR_WEIGHTS = 32, 8
Statistic = Matched | Scattered | PerMode
Maker = Callable[[Batch, Tensor, int], Statistic]  # from a batch, its shifts and a first sample


class Scores(NamedTuple):
    values: Tensor  # (transitions, coordinates): observed less expected
    information: Tensor  # their covariance under the model, for one transition
    slopes: Tensor  # (scores, coordinates), for one transition
    biases: Tensor  # (causes, coordinates): how much discretisation might add to their sum
    free: Tensor  # which coordinates are being fitted


def _matched(residuals: Residuals) -> Maker:
    coordinates, equation = residuals.coordinates, residuals.equation
    probe = residuals.simulator._replace(equation=probing(equation))
    unit, own = strengths(probe.equation), strengths(equation)
    unit = torch.where(unit > 0, unit, 1)
    unit = unit if own.ndim == 1 else (unit[:, None] * unit).sqrt()
    gains = coordinates.derivatives(lambda: strengths(equation)) / unit
    known = coordinates.floor + residuals.calibration.doubt
    return lambda batch, shifts, first: Matched(probe, batch, own / unit, gains, shifts, known, first)


def _typical(residuals: Residuals, some: Batch, chosen: Tensor) -> tuple[Tensor, Tensor]:
    """The mean variance of each entry, and its derivatives in these coordinates."""
    gains = gains_by_entry(residuals.simulator, some, residuals.coordinates, chosen, residuals.seed, FIRST_SAMPLE // 4)
    return abs2(residuals.simulated(some, FOR_WEIGHTS, FIRST_SAMPLE // 8)).mean((0, 1)), gains


def _scattered(residuals: Residuals) -> Maker:
    coordinates, some, spectrum = (
        residuals.coordinates,
        sample_of(residuals.data, 2**14, 8),
        spectrum_of(residuals.equation),
    )
    gains = coordinates.derivatives(lambda: spectrum_of(residuals.equation))
    typical, others = _typical(residuals, some, ~gains.any(1) & ~coordinates.of_kind("squares"))
    rest = typical - Scattering(residuals.simulator, some).variance(spectrum).mean(0)
    rest = rest.clamp(min=coordinates.floor) + residuals.calibration.doubt
    return lambda batch, shifts, _: Scattered(
        Scattering(residuals.simulator, batch), spectrum, gains, rest, others, shifts
    )


def _per_mode(residuals: Residuals) -> Maker:
    everything, doubt = ~residuals.coordinates.of_kind("floor"), residuals.calibration.doubt
    typical, gains = _typical(residuals, sample_of(residuals.data, 2**17), everything)
    typical = typical + doubt

    def make(batch: Batch, shifts: Tensor, first: int) -> PerMode:
        own = abs2(residuals.simulated(batch, FOR_WEIGHTS, first)).mean(1) + doubt
        levels = (own / typical).mean(1)
        return PerMode(0.3 * own + 0.7 * levels[:, None] * typical, gains, levels, shifts)

    return make


def _shifts(residuals: Residuals, batch: Batch) -> Tensor:
    chosen = residuals.coordinates.of_kind("coefficient", "variance")
    return residuals.coordinates.derivatives(lambda: residuals.simulator.calm(batch)[:, 0], chosen)


def _attenuation(residuals: Residuals, statistic: Statistic, batch: Batch, first: int) -> Tensor:
    """An error in the first state enters both the residual and the shifts, which gives the scores a mean."""
    simulator, calm = residuals.simulator, residuals.simulator.calm(batch)
    errors = simulator.values(batch, simulator.errors(batch, calm, residuals.seed, first))[:, 0, 0]
    wrong = batch | {"before": batch["before"] + (residuals.coordinates.floor / 2) ** 0.5 * errors}
    return statistic.linear(calm - simulator.calm(wrong), _shifts(residuals, wrong) - statistic.shifts)[:, 0]


def _steps(residuals: Residuals, spread: Tensor) -> Tensor:
    """For the slopes. Where the variance is linear, a step is large enough to be seen beside one that is zero."""
    sizes, is_linear = residuals.coordinates.sizes(), residuals.coordinates.of_kind("squares", "floor")
    sizes[-1] = residuals.has_floor / spread[-1]
    return torch.where(is_linear, torch.minimum(0.3 / spread, sizes), torch.minimum(0.003 / spread, 0.01 * sizes))


def _slopes(residuals: Residuals, statistic: Statistic, batch: Batch, count: int, first: int, steps: Tensor) -> Tensor:
    """Summed over the batch, by differences on common noise."""
    calm, taken = residuals.simulator.calm(batch), steps.nonzero()[:, 0].tolist()

    def moved(index: int) -> Tensor:
        with residuals.coordinates.moved(index, float(steps[index])):
            return residuals.simulated(batch, count, first, calm)

    base = statistic(residuals.simulated(batch, count, first, calm)).mean(1).sum(0)
    slopes = steps.new_zeros(len(steps), len(steps))
    for group in np.array_split(taken, min(len(taken), math.ceil(len(taken) * count / SIMULATIONS))):
        means = statistic(torch.cat([*map(moved, group)], 1)).unflatten(1, (-1, count)).mean(2).sum(0)
        slopes[:, group] = (means - base).T / steps[group]
    return slopes


def _plan(residuals: Residuals) -> tuple[Maker, int, int]:
    """The sharpest statistic that is affordable, the transitions that it takes at once, and the runs for a slope."""
    example = residuals.data.transitions(residuals.data.spread(1))
    shape = residuals.simulator.response_shape(example)
    if residuals.calibration.is_resolved:
        make, at_once = _matched(residuals), 2**22 // shape.numel()
    elif scatters(residuals.equation, example):
        make, at_once = _scattered(residuals), 2**14 // shape[0]
    else:
        make, at_once = _per_mode(residuals), 2**17 // shape[0]
    return make, max(1, min(256, at_once)), max(512, min(2048, 2**19 // shape[0]))


def _with_floors(scores: Scores, misfits: Tensor) -> Scores:
    """Each transition's own estimate of the floor, less the present one, takes the place of the last score."""
    values, information, slopes, biases, _ = scores
    unit = information[-1, -1].clone()
    values[:, -1], biases[:, -1] = misfits * unit, 0
    information[-1] = information[:, -1] = slopes[-1] = 0
    information[-1, -1] = slopes[-1, -1] = unit
    return scores


def score(residuals: Residuals) -> Scores:
    data, coordinates, floors = residuals.data, residuals.coordinates, residuals.floors()
    (make, at_once, for_slopes), size = _plan(residuals), len(coordinates.get())
    each = max(2, min(SIMULATIONS, math.ceil(for_slopes / data.count)))
    shares = torch.tensor([[share] for _, share in residuals.calibration.rivals])
    values = torch.zeros(data.count, size, dtype=torch.float64)
    information, slopes, biases = (values.new_zeros(rows, size) for rows in (size, size, len(shares)))
    steps, used, done = values[0], 0, 0
    for indices in data.pieces(at_once):
        batch = data.transitions(indices)
        firsts = [FIRST_SAMPLE + STRIDE * done + use * STRIDE // 4 * len(indices) for use in range(4)]
        statistic, done = make(batch, _shifts(residuals, batch), firsts[0]), done + len(indices)
        observed = statistic(residuals.observed(batch))
        simulated = statistic(residuals.simulated(batch, SIMULATIONS, firsts[1]))
        values[indices] = observed[:, 0] - simulated.mean(1)
        biases += (observed[:, 1:] - observed[:, :1]).sum(0) * shares
        information += scatter(simulated)
        if floors is not None and statistic.shifts.any():
            values[indices] -= _attenuation(residuals, statistic, batch, firsts[3])
        if isinstance(statistic, Matched) and statistic.strengths.ndim == 2:  # a basis has too many for differences
            slopes, used = slopes + statistic.fisher(SIMULATIONS, firsts[2]), done
        elif used * each < for_slopes:
            steps = steps if used else _steps(residuals, (information.diagonal() / done).sqrt())
            slopes, used = slopes + _slopes(residuals, statistic, batch, each, firsts[2], steps), done
    free = torch.arange(size) < size - (not residuals.has_floor)
    scores = Scores(values, information / data.count, slopes / used, biases, free)
    coordinates.floor_size = float(scores.information[-1, -1].rsqrt())
    return scores if floors is None else _with_floors(scores, floors - coordinates.floor)
