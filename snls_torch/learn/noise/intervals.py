"""The last stage of a fit, and its confidence intervals.

The estimate makes some statistics of the residuals, summed over all transitions, equal to their simulated means. That
holds at the truth whatever the law of the residuals. Newton's method on all the data removes what training left
undone, and the sandwich formula gives the covariance.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import scipy.stats
import torch
from torch import Tensor

from ..base.data import SnapshotData
from .coordinates import TINY, Coordinates
from .residuals import Residuals
from .scores import Scores, score

MOST_ROUNDS = 8
AS_GOOD_AS_ZERO = 1000 * TINY  # of the largest variance
NEAR, NEAR_IN_EACH = 2.5, 7.0  # standard errors. From there one step is as good as more.


class Spectrum(NamedTuple):
    """On the modes 0..n//2, or on several axes on the shells, with kappa folded in. The interval is for 95%."""

    phi: Tensor
    low: Tensor
    high: Tensor


class Estimate(NamedTuple):
    """`low` and `high` bound a 95% interval. They are infinite if the data do not determine the value."""

    value: Tensor
    low: Tensor
    high: Tensor

    def __str__(self) -> str:
        if not (self.high - self.low).isfinite().all():
            return "not determined"
        if self.value.numel() > 1:
            return f"{self.value.numel()} values, each to within {float((self.high - self.value).max()):.2g}"
        return f"{float(self.value):.6g} (95%: {float(self.low):.6g} to {float(self.high):.6g})"


class Uncertainty(NamedTuple):
    """Of the coordinates."""

    influence: Tensor  # (transitions, coordinates): what each transition adds to the estimate
    biases: Tensor  # (causes, coordinates): what discretisation might
    blind: Tensor  # (directions, coordinates): the changes that the data cannot see
    has_converged: bool
    previous: Tensor | None  # the transition before each, or -1, if the two share an error of measurement

    def _error(self, slopes: Tensor) -> Tensor:
        shares = (self.influence - self.influence.mean(0)) @ slopes
        variance = shares.square().sum(0) * len(shares) / (len(shares) - 1)
        if self.previous is not None:
            variance += 2 * (shares * shares[self.previous])[self.previous >= 0].sum(0).clamp(min=0)
        return variance.sqrt()

    def of(self, coordinates: Coordinates, quantity: Callable[[], Tensor]) -> Estimate:
        value, count = quantity().detach().clone(), len(self.influence)
        if not value.numel():
            return Estimate(value, value, value)
        slopes = coordinates.derivatives(quantity).reshape(self.influence.shape[1], -1)
        half = scipy.stats.t.ppf(0.975, count - 1) * self._error(slopes)
        half = half + (self.biases @ slopes).abs().sum(0)
        unseen, whole = (self.blind @ slopes).abs().sum(0), self.blind.abs().sum(0) @ slopes.abs()
        natural = coordinates.sizes() @ slopes.abs()
        half = torch.where((unseen > 0.05 * whole) & (unseen > 1e-3 * natural), math.inf, half).reshape(value.shape)
        return Estimate(value, value - half, value + half)


def _gain(scores: Scores, sizes: Tensor) -> tuple[Tensor, Tensor]:
    """The matrix that turns scores into a step, and the directions that it leaves alone."""
    information, free, count = scores.information, scores.free, len(scores.values)
    spread = information.diagonal().sqrt()
    seen = free & (spread * sizes * count**0.5 > 1e-2)
    scale = torch.where(seen, 1 / spread, 0)
    values, vectors = torch.linalg.eigh(scale[:, None] * information * scale + torch.diag(~seen))
    is_kept = (values > 1e-7) & (vectors[seen].square().sum(0) > 0.5)
    unseen = torch.eye(len(sizes))[free & ~seen] * sizes
    hidden = (scale[:, None] * vectors[:, values <= 1e-7]).T
    hidden = hidden / (hidden / sizes).abs().amax(1, keepdim=True)
    kept = scale[:, None] * vectors[:, is_kept] * values[is_kept].rsqrt()
    slopes = kept.T @ scores.slopes @ kept + 1e-6 * torch.eye(kept.shape[1])  # near the identity, if the model fits
    return kept @ torch.linalg.solve(slopes, kept.T) / count, torch.cat([unseen, hidden])


@torch.no_grad()
def refine(residuals: Residuals) -> Uncertainty:
    """Move the coordinates to where the scores add up to zero."""
    coordinates = residuals.coordinates
    is_variance, is_shape = coordinates.of_kind("squares", "variance", "floor"), coordinates.of_kind("shape")
    for _ in range(MOST_ROUNDS):
        scores, start, sizes = score(residuals), coordinates.get(), coordinates.sizes()
        gain, blind = _gain(scores, sizes)
        influence = scores.values @ gain.T
        step, error = influence.sum(0), influence.std(0) * len(influence) ** 0.5
        # A variance that is truly zero, as that of KdV's mean, stays many of its own tiny errors above that.
        is_zero = is_variance & (start < AS_GOOD_AS_ZERO * sizes) & (start + step < start / 2)
        change = torch.where(is_variance, (start + step).clamp(min=0) - start, step)
        distance = (torch.where(is_zero, 0, change) / error)[error > 0].abs()
        if has_converged := bool(distance.square().mean() < NEAR**2 and distance.max() < NEAR_IN_EACH):
            coordinates.set(start + step)
            break
        step = step / max(1.0, 2 * float((step / sizes * is_shape).abs().max()))
        coordinates.set(torch.where(is_variance, (start + step).clamp(start / 8, start + 4 * sizes), start + step))
    data, previous = residuals.data, None
    if residuals.has_floor and isinstance(data, SnapshotData):
        previous = torch.from_numpy(data.earlier(np.arange(data.count), 0, 1))
    return Uncertainty(influence, scores.biases @ gain.T, blind, has_converged, previous)
