"""A test of fit: whether the residuals are the noise that was fitted to them.

Any residual has a variance, so a fit finds a spectrum even where the model only lacks a term. But noise cannot be
predicted from the state before it or from other transitions, it does not take mass away steadily, its fit gives each
mode its variance, and each kind leaves marks of its own. A fault counts if it is both beyond chance and large.
"""

from collections.abc import Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from ...model.fourier import abs2
from ..base.data import Batch, IntensityData
from .forecast import Forecast, white_like
from .lacking import predictable_share, sigmas
from .observations import mean_density
from .residuals import FIRST_SAMPLE, Residuals
from .response import halfway

SIMULATIONS = 16
SIGMAS, PREDICTABLE, VARIANCE_RATIO, CURVED = 4.0, 0.05, 2.0, 0.6


class Goodness(NamedTuple):
    predictable: float  # the share of the residuals' variance that further terms predict, on data they have not seen
    faults: tuple[str, ...]  # none if the fit has passed

    def __str__(self) -> str:
        return f"FAILED: {'; '.join(self.faults)}" if self.faults else "passed"


def _marks_of_intensities(forecast: Forecast, batch: Batch, residuals: Tensor) -> dict[str, Tensor]:
    calm, values = (forecast.values(batch, entries) for entries in (forecast.calm(batch), residuals))
    axes = [*range(2, calm.ndim)]
    change, weight = values.mean(forecast.equation.grid.dims).square().mean(2), calm / calm.mean(axes, keepdim=True)
    marks = {"change the mass": change, "follow the intensity": ((weight - 1) * values**2).mean(axes)}
    return {name: mark / values.square().mean(axes)[:, 1:].mean(1, keepdim=True) for name, mark in marks.items()}


def _marks_of_states(forecast: Forecast, batch: Batch, residuals: Tensor) -> dict[str, Tensor]:
    equation, calm = forecast.equation, forecast.values(batch, forecast.calm(batch))
    values, axes = forecast.values(batch, residuals), [*range(2, calm.ndim - 1)]
    change = (mean_density(equation, calm + values) - mean_density(equation, calm))[..., 0]
    u, r = halfway(forecast, batch, residuals)
    u = equation.amplitudes(u) if equation.fields == 1 and equation.components else u
    u = u / abs2(u).mean(axes, keepdim=True).sqrt()
    marks = {"follow the intensity": ((abs2(u) - 1) * abs2(r)).mean(axes)}
    if equation.is_complex:
        marks["change the mass"] = change**2 / mean_density(equation, calm)[..., 0]
        marks["keep one phase"] = (r**2).real.mean(axes)
        marks["follow the phase of the field"] = ((u.conj() * r) ** 2).real.mean(axes)
    return {name: mark / abs2(r).mean(axes)[:, 1:].mean(1, keepdim=True) for name, mark in marks.items()}


def _of_the_kind(all_marks: dict[str, Tensor]) -> Iterator[str]:
    """Marks are quadratic statistics of the data's residual and then of simulated ones, in units of their power."""
    found = {}
    for name, marks in all_marks.items():
        ours, theirs = marks[:, 0], marks[:, 1:].mean(1)
        size, gap = float(max(ours.mean().abs(), theirs.mean().abs())), float((ours - theirs).mean())
        if abs(sigmas(ours - theirs)) > SIGMAS + 0.5 and abs(gap) > max(0.005, 0.2 * size):
            found[name] = "more" if ours.mean().abs() > theirs.mean().abs() else "less"
    if found:
        marks_found = " and ".join(f"{name} {how}" for name, how in found.items())
        yield f"the noise may be of another kind, because the residuals {marks_found} than this kind would"


def _of_the_mass(model: Residuals, batch: Batch, power: Tensor) -> Iterator[str]:
    """Where the model conserves it, and so takes its changes for errors of measurement."""
    equation, floor = model.accurate.equation, model.coordinates.floor
    if not model.keeps_mass or floor < 0.01 * float(power.mean(0).median()):
        return
    change = mean_density(equation, batch["after"]) - mean_density(equation, batch["before"])
    if abs(sigmas(change)) > 1.5 * SIGMAS:
        yield f"the mass {'rises' if change.mean() > 0 else 'falls'} steadily"
    elif (echoes := model.echoes()).any() and sigmas(floor / 2 - echoes) > SIGMAS:
        yield "the mass wanders, which no error of measurement explains, so the noise is of another kind"


def _curved_share(forecast: Forecast, batch: Batch, seed: int, known: Tensor) -> float:
    """Of the residuals' power, what is not of first order in the noise."""
    shape = len(batch["before"]), 1, *forecast.response_shape(batch)[1:]
    normals, calm = white_like(torch.empty(shape, dtype=torch.float64), seed), forecast.calm(batch)
    whole, linear = ((forecast.driven(batch, share * normals) - calm) / share for share in (1, 1e-4))
    return float((abs2(whole - linear).sum(-1) / (abs2(whole) + known).sum(-1)).median())


@torch.no_grad()
def goodness_of_fit(model: Residuals, has_converged: bool) -> Goodness:
    data, accurate, doubt = model.data, model.accurate, model.calibration.doubt
    indices = data.spread(max(64, min(1024, 2**17 // len(doubt))))
    batch = data.transitions(indices)
    observed, simulated = accurate.residuals(batch), model.simulated(batch, SIMULATIONS, 2 * FIRST_SAMPLE)
    power, expected = abs2(observed[:, 0]), abs2(simulated).mean(1)
    scale = (expected + 0.1 * expected.mean(0) + 1e-3 * expected.mean() + doubt).sqrt()
    share, significance = predictable_share(accurate, data, indices, observed[:, 0] - simulated.mean(1), scale)
    faults = []
    curved = _curved_share(
        model.simulator, data.transitions(data.spread(32)), model.seed, doubt + model.coordinates.floor
    )
    if curved > CURVED:
        faults.append(
            "the snapshots are too far apart for noise this strong, which leaves "
            + (f"{curved:.0%} of" if curved < 1 else "all of")
            + " a residual beyond first order"
        )
    if share > PREDICTABLE and significance > SIGMAS:
        faults.append(f"a further term, or another lam or potential, predicts {share:.0%} of the residuals")
    residuals = torch.cat([observed, simulated], 1)
    if isinstance(data, IntensityData):
        faults += _of_the_kind(_marks_of_intensities(accurate, batch, residuals))
    else:
        faults += [*_of_the_mass(model, batch, power), *_of_the_kind(_marks_of_states(accurate, batch, residuals))]
    excess = sigmas(power - VARIANCE_RATIO * (expected + doubt)), sigmas(expected - VARIANCE_RATIO * (power + doubt))
    if count := int((torch.maximum(*excess) > SIGMAS + 0.1 * max(0, len(doubt).bit_length() - 6)).sum()):
        faults.append(f"the variance of {count} of the modes is off by more than a factor of {VARIANCE_RATIO:g}")
    faults += [] if has_converged else ["the estimates have not converged"]
    return Goodness(max(0.0, share), tuple(faults))
