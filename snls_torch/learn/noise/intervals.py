"""Confidence intervals for a learned spectrum.

The estimate makes some quadratic statistics of the residuals, summed over all transitions, equal to their simulated
means. That holds at the true spectrum whatever the law of the residuals. One Newton step on all the data removes
what training left undone, and the sandwich formula gives the covariance.
"""

from typing import NamedTuple

import numpy as np
import scipy.stats
import torch
from torch import Tensor

from ...model.fourier import abs2
from ...model.noise import RealNoise
from ..base.data import Batch, SnapshotData
from .calibration import measurement_floor
from .covariances import PowerLawSpectrum
from .learner import NoiseLearner
from .response import response
from .statistics import Matched, PerMode

FIRST_SAMPLE = 2**44  # beyond the noise that training used
SIMULATIONS, FOR_WEIGHTS, FOR_SLOPES = 64, 16, 4
LARGEST_MATCHED = 128


class Spectrum(NamedTuple):
    """On the modes 0..n//2, with kappa folded in. `low` and `high` bound a 95% interval."""

    phi: Tensor
    low: Tensor
    high: Tensor


def _directions(module: NoiseLearner, squares: Tensor) -> Tensor:
    """The changes of phi^2 that the model allows, as columns."""
    if not isinstance(module.covariance_model, PowerLawSpectrum):
        return torch.eye(len(squares), dtype=squares.dtype)
    modes = torch.arange(len(squares), dtype=squares.dtype)
    return torch.stack([(modes == 0).double(), squares * (modes > 0), squares * modes.clamp(min=1).log()], 1)


@torch.no_grad()
def spectrum_with_intervals(module: NoiseLearner, data: SnapshotData, phi: Tensor, doubt: Tensor) -> Spectrum:
    n, count = module.grid.n, (module.grid.n + 1) // 2
    squares = phi[:count] ** 2
    # Correlations between modes turn at up to twice the highest frequency, and the simulations must follow them.
    matched, gap = n <= LARGEST_MATCHED, float(data.gaps.max())
    dt = min(module.dt, max(gap / 32, 2 / float(module.grid.k.square().max()))) if matched else module.dt

    def simulate(batch: Batch, simulations: int, first: int, squares: Tensor) -> Tensor:
        noise = RealNoise(torch.nn.functional.pad(squares.sqrt(), (0, 1 - n % 2)))
        return module.simulated(batch, simulations, FIRST_SAMPLE + first, noise, dt)

    def statistics(batch: Batch, observed: Tensor, first: int) -> Matched | PerMode:
        variance, known = abs2(simulate(batch, FOR_WEIGHTS, first, squares)).mean(1), module.floor + doubt
        if not matched:
            return PerMode(batch, observed, variance + known)
        power = abs2(batch["before"]).mean(-1, keepdim=True)
        second_order = (
            variance.sum(-1, keepdim=True) / power + (module.equation.lam * power * batch["gap"][:, None]) ** 2
        )
        return Matched(batch, observed, module.grid, squares, second_order.clamp(0.05, 1) * variance + known)

    scores, floors, used = [], [], 0
    slopes, sums = squares.new_zeros(count, count), squares.new_zeros(n, count)
    order, chunk = (
        np.random.default_rng(data.seed).permutation(data.count),
        max(8, min(256, 2 ** (18 if matched else 23) // n**2)),
    )
    for start in range(0, data.count, chunk):
        batch, first = data.transitions(np.sort(order[start : start + chunk])), 256 * start
        observed, size = module.observed(batch), min(chunk, data.count - start)
        statistic = statistics(batch, observed, first)
        expected = statistic(simulate(batch, SIMULATIONS, first + 64 * size, squares))
        scores.append(statistic(observed[:, None]) - expected - module.floor * statistic.weights.sum(1))
        floors.append(measurement_floor(batch))
        sums = sums + statistic.weights.sum(0)
        if used * n < 2**15 or used < 128:  # by differences on common noise, each large enough to be seen
            visible = ((response(batch, observed) * statistic.weights).sum(1).mean(0) + 1e-300).rsqrt()
            shifts = 0.2 * torch.minimum(torch.maximum(visible, squares), squares.sum())
            base, *shifted = (
                statistic(simulate(batch, FOR_SLOPES, first + 128 * size, squares + shift)).sum(0)
                for shift in (0, *torch.diag(shifts))
            )
            slopes, used = slopes + (torch.stack(shifted) - base).T / shifts, used + size
    directions = _directions(module, squares)
    reduced = directions.T @ slopes @ directions * (data.count / used)
    scale = (reduced.diagonal().abs() + 1e-300).rsqrt()
    balanced = scale[:, None] * reduced * scale + 1e-12 * torch.eye(len(scale))
    gain = (directions * scale) @ torch.linalg.solve(balanced, (directions * scale).T)  # from scores to phi^2
    floor = torch.cat(floors)
    influence = (torch.cat(scores) - (floor - module.floor)[:, None] * sums.sum(0) / data.count) @ gain.T
    estimate = (squares + influence.sum(0)).clamp(min=0)
    quantile = scipy.stats.t.ppf(0.975, data.count - 1)
    half_width = quantile * influence.std(0) * data.count**0.5 + (gain @ (doubt @ sums)).abs()
    bounds = estimate, (estimate - half_width).clamp(min=0), estimate + half_width
    return Spectrum(*(torch.nn.functional.pad(bound.sqrt(), (0, 1 - n % 2)) for bound in bounds))
