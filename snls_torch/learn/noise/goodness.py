"""A test of fit: whether the residuals are the noise that was fitted to them.

Any residual has a variance, so a fit finds a spectrum even where the model only lacks a term. But noise cannot be
predicted from the state before it or from other transitions, it does not take mass away steadily, and its fit gives
each mode its variance. A fault counts if it is both beyond chance and large.
"""

import itertools
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ...model.fourier import abs2, to_grid, to_modes
from ...model.grid import Grid
from ..base.data import SnapshotData
from .intervals import FIRST_SAMPLE
from .learner import NoiseLearner
from .response import calm_path, halfway

SIMULATIONS, POTENTIAL_MODES, FOLDS = 32, 12, 8
SIGMAS, PREDICTABLE, VARIANCE_RATIO = 4.0, 0.05, 2.0
# In samples and times back. The transition just before shares a snapshot, and so an error of measurement.
NEIGHBOURS = (1, 0), (0, 2), (0, 3)


class Goodness(NamedTuple):
    predictable: float  # the share of the residuals' variance that further terms predict, on data they have not seen
    faults: tuple[str, ...]  # none if the fit has passed

    def __str__(self) -> str:
        return f"FAILED: {'; '.join(self.faults)}" if self.faults else "passed"


def _terms(u: Tensor, grid: Grid) -> Iterator[Tensor]:
    """What the equation may lack: other nonlinearities, dispersions and potentials. Each conserves the mass."""
    density, k, x = abs2(u) / abs2(u).mean(), grid.k / grid.k.max(), grid.dk * grid.x
    slope = to_grid(1j * k * to_modes(density))
    for potential in (1, density, density**2, density**3, density / (1 + density), slope.real):
        yield potential * u
    yield to_grid(1j * k * to_modes(slope)).real * u
    yield to_grid(k * to_modes(density * u))
    for symbol in (k, k.abs(), k**2, k**3, k**4):
        yield to_grid(symbol * to_modes(u))
    for mode in range(1, min(POTENTIAL_MODES + 1, (grid.n + 1) // 2)):
        yield from (wave(mode * x) * u for wave in (torch.cos, torch.sin))


def _echoes(u: Tensor, module: NoiseLearner, data: SnapshotData, indices: np.ndarray) -> Iterator[Tensor]:
    """Terms of any shape, which may change in time: the forces and potentials that neighbouring transitions felt."""
    for shift in NEIGHBOURS:
        neighbours = data.earlier(indices, *shift)
        distinct, place = np.unique(neighbours.clip(0), return_inverse=True)
        batch = data.transitions(distinct)
        residual, w, _ = halfway(batch, module.observed(batch), module.grid)
        exists = torch.from_numpy(neighbours >= 0)[:, None, None]
        force, potential = (exists * (part / batch["gap"][:, None])[place, None] for part in (1j * residual, w))
        yield from (force.expand_as(u), 1j * force.expand_as(u), potential * u)


def _sigmas(values: Tensor) -> Tensor:
    """The mean over axis 0, in standard errors."""
    return values.mean(0) / (values.std(0) + 1e-300) * len(values) ** 0.5


def _predictable(residuals: Tensor, effects: list[Tensor]) -> tuple[float, float]:
    """By cross-validated regression on the terms' first-order effects. Returns the share, and its standard errors."""
    design = torch.stack([torch.view_as_real(effect).flatten(1) for effect in effects], -1)
    design = design / (design.square().sum((0, 1)).sqrt() + 1e-300)
    target, fold = torch.view_as_real(residuals).flatten(1), torch.arange(len(design)) % FOLDS
    grams, moments = design.mT @ design, (design.mT @ target[..., None])[..., 0]
    ridge = 1e-8 * torch.eye(len(effects), dtype=grams.dtype)
    fits = [torch.linalg.solve(grams[fold != j].sum(0) + ridge, moments[fold != j].sum(0)) for j in range(FOLDS)]
    total = target.square().sum(1)
    gains = total - (target - (design @ torch.stack(fits)[fold, :, None])[..., 0]).square().sum(1)
    return float(gains.sum() / total.sum()), float(_sigmas(gains / (total + total.median())))


@torch.no_grad()
def goodness_of_fit(module: NoiseLearner, data: SnapshotData, doubt: Tensor) -> Goodness:
    """`doubt` is the variance in each mode that discretisation could account for."""
    indices = data.spread(max(64, min(1024, 2**16 // module.grid.n)))
    batch = data.transitions(indices)
    observed, simulated = module.observed(batch), module.simulated(batch, SIMULATIONS, 2 * FIRST_SAMPLE)
    power, expected = abs2(observed), abs2(simulated).mean(1) + module.floor
    scale = (expected + 0.1 * expected.mean(0) + doubt).sqrt()
    u, to_come, weights = calm_path(batch, observed, module.grid)
    terms = itertools.chain(_terms(u, module.grid), _echoes(u, module, data, indices))
    effects = [(-1j * weights * to_come * to_modes(term)).sum(1) / scale for term in terms]
    share, sigmas = _predictable((observed - simulated.mean(1)) / scale, effects)
    faults = []
    if share > PREDICTABLE and sigmas > SIGMAS:
        faults.append(f"a further term, or another lam or potential, predicts {share:.0%} of the residuals")
    change = (abs2(batch["after"]) - abs2(batch["before"])).mean(-1)
    if abs(_sigmas(change)) > 1.5 * SIGMAS and module.floor > 0.01 * float(power.mean(0).median()):
        faults.append(f"the mass {'rises' if change.mean() > 0 else 'falls'} steadily")
    excess = _sigmas(power - VARIANCE_RATIO * (expected + doubt)), _sigmas(expected - VARIANCE_RATIO * (power + doubt))
    if count := int((torch.maximum(*excess) > SIGMAS).sum()):
        faults.append(f"the variance of {count} modes is off by more than a factor of {VARIANCE_RATIO:g}")
    return Goodness(max(0.0, share), tuple(faults))
