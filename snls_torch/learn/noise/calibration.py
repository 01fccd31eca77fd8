"""Choosing a noise fit's numerical settings from its data."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from ...model.fourier import abs2
from ...model.grid import squared_wavenumbers
from ...schemes.catalogue import make_scheme
from ...schemes.choice import name_of
from ...schemes.splitting import GaussSplitting
from ...solver.solution import ConvergenceError
from ..base.data import Batch, ObservedData, SnapshotData
from .coordinates import Coordinates
from .covariances import LowRankBasis
from .forecast import Forecast, frozen
from .learner import NoiseLearner
from .observations import observed_in
from .screening import first_floor, require_every_frame, require_memory_of_the_start
from .start import first_noise, fit_the_calm_run, negligible, scan_the_cubic_term, variance_by_entry

MOST_STEPS, BANDS = 512, 8
LADDER = (4, 6, 8, 12, 16, 24, 32, 48, 64, 96, 128, 192, 256)
LARGEST_MATCHED, LARGEST_RESPONSE = 256, 2**21  # real numbers in a residual, and in its response to the noise


class Calibration(NamedTuple):
    simulator: Forecast  # whose residuals have the right law
    is_resolved: bool  # whether it also follows their correlations, and those fit into memory
    rivals: list[tuple[Forecast, float]]  # other calm runs, and how far towards each the truth may lie
    doubt: Tensor  # the variance in each entry of a residual that discretisation could account for


def sample_of(data: ObservedData, entries: int, least: int = 32, most: int = 256) -> Batch:
    """Transitions from all over the data, with about this many entries together."""
    size = data.transitions(data.spread(1))["after"].numel()
    return data.transitions(data.spread(max(least, min(most, entries // size))))


def _converged(candidates: list[Forecast], batch: Batch, most: int) -> list[Forecast]:
    """The one that fits best, with steps whose error is negligible; that with half the steps; and the others."""
    coarse, steps, gap = None, 4, observed_in(batch).longest_gap
    while True:
        runs = [forecast._replace(dt=gap / steps) for forecast in candidates]
        try:
            found = [run.residuals(batch) for run in runs]
        except ConvergenceError:
            if steps >= most:
                raise ValueError(
                    f"The snapshots are too far apart to follow: {most} steps between two do not converge. Are the "
                    "coefficients right?"
                ) from None
            coarse, steps = None, 2 * steps
            continue
        variances = [variance_by_entry(residuals, batch) for residuals in found]
        best = min(range(len(runs)), key=lambda j: float(variances[j].log().mean()))
        step_error = abs2(found[best] - coarse[best]).mean((0, 1)) if coarse else math.inf
        if steps >= most or (step_error <= 0.01 * variances[best]).all():
            return [runs[best], runs[best]._replace(dt=2 * gap / steps), *runs[:best], *runs[best + 1 :]]
        coarse, steps = found, 2 * steps


def _share_allowed(residuals: Tensor, change: Tensor, batch: Batch) -> float:
    """Of a change of the residuals, the most that the data do not rule out."""
    weighted = change / variance_by_entry(residuals, batch)
    along, size = (weighted.conj() * residuals).real.sum((1, 2)), (weighted.conj() * change).real.sum() + 1e-300
    return min(1.0, float((along.sum().abs() + 2 * along.std() * len(along) ** 0.5) / size))


def _errors(forecast: Forecast, batch: Batch, known: Tensor, seed: int) -> tuple[float, float]:
    """Against half the step, as shares of the residuals' variance: that of a path, and that of the variance itself."""
    runs = (forecast, 2), (forecast._replace(steps=2 * forecast.steps), 1)
    try:
        coarse, fine = (run.deviations(batch, 8, seed, 0, split) for run, split in runs)
    except ConvergenceError:
        return math.inf, math.inf
    variance = variance_by_entry(fine, batch) + known
    k = torch.from_numpy(squared_wavenumbers(forecast.equation.grid)).flatten()
    change = ((abs2(coarse) - abs2(fine)) / variance).unflatten(-1, (-1, len(k))).mean(2)[..., k.argsort()]
    bands = torch.stack([band.mean(-1).flatten() for band in change.tensor_split(min(BANDS, len(k)), -1)])
    beyond_chance = bands.mean(1).abs() - 3 * bands.std(1) / bands.shape[1] ** 0.5
    return float((abs2(coarse - fine) / variance).mean()), float(beyond_chance.max())


def _simulators(forecast: Forecast, batch: Batch, known: Tensor, seed: int) -> tuple[int, int, bool]:
    """The steps for training, those for the last stage, and whether these resolve the correlations."""
    rough = lawful = 0
    for steps in LADDER:
        shape = forecast._replace(steps=steps).response_shape(batch)
        fits = shape[0] <= LARGEST_MATCHED and shape.numel() <= LARGEST_RESPONSE
        if lawful and not fits:
            break
        pathwise, of_variance = _errors(forecast._replace(steps=steps), batch, known, seed)
        rough, lawful = rough or steps * (of_variance < 0.03), (lawful or steps) * (of_variance < 0.002)
        if lawful and fits and pathwise < 0.02:
            return rough, steps, True
    if not lawful:
        raise ValueError(f"The snapshots are too far apart: {LADDER[-1]} steps between two do not resolve the noise.")
    return rough, 2 * lawful, False


@torch.no_grad()
def calibrate(module: NoiseLearner, data: ObservedData, span: float) -> Calibration:
    """Settle the module's numerics, and give its unknowns their first values."""
    equation, batch = module.equation, sample_of(data, 2**17)
    splitting, gap = (
        Forecast(equation, GaussSplitting(), 0.0),
        observed_in(data.transitions(data.spread(2**10))).longest_gap,
    )
    floor, coordinates = first_floor(equation, data), Coordinates(equation, span, 0.0)
    rates = None
    if coordinates.of_kind("coefficient", "variance").any():
        scan_the_cubic_term(splitting, batch)
        for most in (32, 128):  # the better the fit, the finer the steps that it can tell apart
            errors = fit_the_calm_run(_converged([splitting], batch, most)[0], batch, coordinates)
        least = {name: float(own.min()) for name, own in coordinates.by_name(errors).items()}
        rates = {name: 0.1 * error for name, error in least.items() if error < math.inf}
    # The data's solver may have taken the nonlinear term by Galerkin's method, or at the points.
    galerkin = [scheme for scheme in map(make_scheme, ("averaged", "midpoint")) if scheme.solves(frozen(equation))]
    candidates = [splitting._replace(scheme=scheme) for scheme in (*galerkin[:1], splitting.scheme)]
    accurate, *rivals = _converged(candidates, batch, MOST_STEPS)
    residuals = accurate.residuals(batch)
    require_every_frame(accurate, data)
    if isinstance(data, SnapshotData):
        require_memory_of_the_start(accurate, batch, residuals)
    changes = [rival.residuals(batch) - residuals for rival in rivals]
    doubt = abs2(torch.cat(changes, 1)).sum(1).mean(0) + negligible(residuals, batch)
    shares = [0.5, *(_share_allowed(residuals, change, batch) for change in changes[1:])]
    for_a_start = splitting._replace(dt=max(gap / 16, 2 * accurate.dt))
    wide = sample_of(data, 2**19, most=4096) if isinstance(module.covariance_model, LowRankBasis) else batch
    floor = first_noise(for_a_start, wide, accurate.residuals(wide), floor, module.seed)
    rough, steps, is_resolved = _simulators(splitting, sample_of(data, 2**14, 16), floor + doubt, module.seed)
    scales = variance_by_entry(residuals, batch).sqrt().tolist()
    module.settle(reference=name_of(accurate.scheme), reference_dt=accurate.dt, floor=floor)
    module.settle(dt=gap / rough, scales=scales, rates=rates)
    return Calibration(splitting._replace(steps=steps), is_resolved, [*zip(rivals, shares, strict=True)], doubt)
