"""First values of the unknowns, from which training begins."""

import math
from typing import Any, NamedTuple

import scipy.optimize
import torch
from torch import Tensor

from ...model.fourier import abs2
from ...solver.solution import ConvergenceError
from ..base.data import Batch
from .coordinates import Coordinates
from .covariances import FreeSpectrum, LowRankBasis
from .forecast import Forecast
from .observations import observed_in
from .response import felt_potential, halfway, reals
from .unknowns import covariance_model, main_noise, physical_parameters, power_by_shell, with_main_noise

MOST_ROUNDS, SIMULATIONS = 30, 2


def negligible(residuals: Tensor, batch: Batch) -> Tensor:
    """A variance that keeps an entry which nothing reaches from being weighted by its round-off."""
    return 1e-10 * abs2(residuals).mean() + 1e-24 * abs2(batch["after"]).mean()


def variance_by_entry(residuals: Tensor, batch: Batch) -> Tensor:
    return abs2(residuals).mean((0, 1)) + negligible(residuals, batch)


class _Trial(NamedTuple):
    misfit: float  # the Gaussian likelihood of a calm run, if each entry may have any variance. Low is good.
    calm: Any  # None if it has not converged


def _tried(forecast: Forecast, batch: Batch) -> _Trial:
    try:
        calm = forecast.calm(batch)
    except ConvergenceError:
        return _Trial(math.inf, None)
    return _Trial(float(variance_by_entry(forecast.measured(batch) - calm, batch).log().mean()), calm)


def scan_the_cubic_term(forecast: Forecast, batch: Batch) -> None:
    """It turns a complex field, so its misfit has many minima. They are searched up to a turn of pi."""
    equation, gap = forecast.equation, observed_in(batch).longest_gap
    learned = physical_parameters(equation)
    if not equation.is_complex or (lam := learned.get("lam", learned.get("g"))) is None:
        return
    density = equation.density(batch["before"]).flatten(1)
    reach = abs(float(lam)) + 3 / (float(density.mean()) * gap)

    def with_lam(value: float) -> float:
        lam.fill_(value)
        turn = abs(value) * float(density.amax(1).mean()) * gap
        return _tried(forecast._replace(steps=min(1024, max(16, math.ceil(turn / 0.05)))), batch).misfit

    start = min((reach * (index / 12) for index in range(-12, 13)), key=with_lam)
    lam.fill_(scipy.optimize.minimize_scalar(with_lam, bounds=(start - reach / 12, start + reach / 12)).x)


def fit_the_calm_run(forecast: Forecast, batch: Batch, coordinates: Coordinates) -> Tensor:
    """Gauss-Newton. Each entry is weighted by its misfit so far, so the slow modes lead, and the fast ones follow.

    Returns the standard error of each coordinate if the others were known: infinite for one that it does not fit.
    """
    chosen, measured, best = (
        coordinates.of_kind("coefficient", "variance"),
        forecast.measured(batch),
        _tried(forecast, batch),
    )
    for _ in range(MOST_ROUNDS):
        start, sizes, before, residuals = coordinates.get(), coordinates.sizes(), best, measured - best.calm
        weights = variance_by_entry(residuals, batch).rsqrt()
        design = reals(weights * coordinates.derivatives(lambda: forecast.calm(batch), chosen, best.calm)).flatten(1).T
        norms = torch.linalg.vector_norm(design, dim=0)
        norms = torch.where(norms * sizes > 1e-2, norms, math.inf)  # it has no effect
        target = reals(weights * residuals).reshape(-1, 1)
        step = torch.linalg.lstsq(design / norms, target, rcond=1e-4, driver="gelsd").solution[:, 0] / norms
        for share in (1, 0.5, 0.2, 0.05, 0):
            least = torch.where(coordinates.of_kind("variance"), start / 4, -math.inf)
            coordinates.set(torch.maximum(start + share * step, least))
            if (best := _tried(forecast, batch)).misfit <= before.misfit:
                break
        if before.misfit - best.misfit < 0.5 / target.numel():
            break
    return torch.where(norms < math.inf, 1 / norms, math.inf)


def _simulated_variance(forecast: Forecast, batch: Batch, seed: int, first: int) -> Tensor:
    return abs2(forecast.deviations(batch, SIMULATIONS, seed, first)).mean((0, 1))


def gains_by_entry(
    forecast: Forecast, batch: Batch, coordinates: Coordinates, chosen: Tensor, seed: int, first: int
) -> Tensor:
    """The derivatives (coordinates, entries) of the mean variance of each entry, by differences on common noise.

    They are zero for the coordinates that are not `chosen`, apart from the floor.
    """
    base, values, sizes = _simulated_variance(forecast, batch, seed, first), coordinates.get(), coordinates.sizes()
    steps = torch.where(coordinates.of_kind("squares"), torch.maximum(values, 0.05 * sizes), 0.05 * sizes).tolist()
    gains = base.new_zeros(len(values), len(base))
    for index in chosen[:-1].nonzero()[:, 0].tolist():
        with coordinates.moved(index, steps[index]):
            gains[index] = (_simulated_variance(forecast, batch, seed, first) - base) / steps[index]
    gains[-1] = 1
    return gains


def _variances(forecast: Forecast, batch: Batch, power: Tensor, floor: float | None, seed: int) -> float:
    """Each variance is simulated alone, and they are combined by multiplicative updates of the Whittle likelihood.

    A floor that is not known is one more. Returns the floor.
    """
    coordinates = Coordinates(forecast.equation, observed_in(batch).longest_gap, 0.0)
    chosen, start = coordinates.of_kind("squares"), coordinates.get()
    if not chosen.any():  # the last variance stands for the strength of the noise
        chosen[coordinates.of_kind("variance").nonzero()[-1:]] = True
    if not chosen.any():
        return floor or 0.0

    def variance(values: Tensor) -> Tensor:
        coordinates.set(start.masked_scatter(chosen, values))
        return _simulated_variance(forecast, batch, seed, 0)

    base, probes = variance(weak := 1e-12 * start[chosen]), torch.diag(1e-6 * start[chosen])
    gains = torch.stack([(variance(weak + probe) - base).clamp(min=0) / probe.sum() for probe in probes])
    values = (gains.sum(1) > 1e-12 * gains.sum()) * power.sum() / gains.sum()
    values, gains = torch.cat([values, (floor is None) * power.min()[None]]), torch.cat([gains, 1 + 0 * gains[:1]])
    for _ in range(200):
        model = values @ gains + base + (floor or 0.0) + 1e-3 * power
        values = values * ((gains @ (power / model**2)) / (gains @ (1 / model) + 1e-300)).clamp(min=0.25).sqrt()
    coordinates.set(start.masked_scatter(chosen, values[:-1].clamp(min=1e-6 * float(values[:-1].max()))))
    return floor or float(values[-1])


def first_noise(forecast: Forecast, batch: Batch, residuals: Tensor, floor: float | None, seed: int) -> float:
    """Returns the floor, for which it finds a first value too if that is not known."""
    equation, power = forecast.equation, variance_by_entry(residuals, batch)
    model, noise = covariance_model(equation), main_noise(equation)
    if noise is None or model is None:
        return _variances(forecast, batch, power, floor, seed)
    if isinstance(model, LowRankBasis):
        w, shown = (part[:, 0] for part in felt_potential(equation, *halfway(forecast, batch, residuals)))
        w = w / batch["gap"][:, None].sqrt()
        model.match(w.T @ w / (shown.T @ shown + 1e-30))
        return floor or 0.0
    stationary = with_main_noise(equation, noise.replaced("phi", FreeSpectrum(equation.grid)))
    floor = _variances(forecast._replace(equation=stationary), batch, power, floor, seed)
    model.match(power_by_shell(stationary).sqrt())
    return floor
