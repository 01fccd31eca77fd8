"""From snapshots to the noise that drove them, with nothing to tune."""

import math
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import torch

from ...equations.base import Equation
from ...equations.snls import SNLS
from ...io.reading.trajectories import Trajectories
from ...io.stored.setup import equation_of, from_physics
from ...model.checks import finite_number, whole_number
from ...model.messages import FitWarning, warn
from ...model.noise import RealNoise
from ...solver.solve import check_equation, solve
from ..base.data import IntensityData, ObservedData, SnapshotData
from ..base.training import CHECKPOINT, earlier_arguments, require_unused, train
from .calibration import Calibration, calibrate
from .coordinates import Coordinates
from .covariances import FreeSpectrum, LowRankBasis
from .goodness import goodness_of_fit
from .intervals import AS_GOOD_AS_ZERO, Estimate, Spectrum, refine
from .learner import NoiseLearner, check_choices
from .residuals import Residuals
from .results import NoiseFit, write_results
from .screening import require_the_initial_state
from .unknowns import GIVEN, POSITIVE, default_names, kind_of, physical_parameters, power_by_shell, with_main_noise


def _described(
    trajectories: Trajectories, lam: float | None, equation: Equation | None
) -> tuple[Equation, dict[str, Any]]:
    """The equation to start from, and the arguments that tell it to a `NoiseLearner`."""
    if equation is not None:
        check_equation(equation)
        if lam is not None:
            raise ValueError("lam is for the default equation. Give it to your own equation instead.")
        return equation, {"equation": equation}
    if (physics := trajectories.physics) is not None:
        return equation_of(*from_physics(physics)), {"physics": physics}
    lam = finite_number(next(value for value in (trajectories.lam, lam, 1.0) if value is not None), "lam")
    potential = None if trajectories.potential is None else trajectories.potential.tolist()
    return SNLS(trajectories.grid, lam, None, potential), {"lam": lam, "potential": potential}


def _observed(trajectories: Trajectories, equation: Equation, seed: int) -> tuple[ObservedData, float]:
    """In double precision, with the longest time for which they follow a state."""
    u, t = torch.as_tensor(trajectories.u).detach().cpu(), torch.as_tensor(trajectories.t).detach().cpu().double()
    of_states, is_line = torch.complex128 if equation.is_complex else torch.float64, equation.grid.ndim == 1
    if solve(equation, torch.ones(equation.shape), 0.0, 1.0, backend="torch").final.shape != equation.shape:
        raise ValueError("The equation's coefficients have batch axes, but all trajectories must share them.")
    if trajectories.initial is None:
        if equation.is_complex and not u.is_complex():
            raise ValueError("u is real, but the equation is complex. For intensities, give the `initial` state too.")
        u = equation.as_state(u).to(of_states)
        if u.ndim != 2 + len(equation.shape):
            raise ValueError(f"u has shape {tuple(u.shape)}, but must be (sample, time, *{equation.shape}).")
        data = SnapshotData(replace(trajectories, u=u, t=t), 128 if is_line else 16, seed)
        return data, float(data.gaps.max())
    if u.shape[2:] != equation.grid.shape:
        raise ValueError(
            f"The intensities have shape {tuple(u.shape)}, but must be (sample, time, *{equation.grid.shape})."
        )
    initial = equation.as_state(trajectories.initial, "initial").detach().to("cpu", of_states)
    initial = initial.reshape(-1, *equation.shape)
    initial = initial.expand(len(u), *equation.shape) if len(initial) == 1 else initial
    given = replace(trajectories, u=u if u.is_complex() else u.double(), t=t, initial=initial)
    frames = IntensityData(given, 32 if is_line else 8, seed)
    require_the_initial_state(equation, frames)
    return frames, float(t[-1])


def _go_on_as_before(module: NoiseLearner, earlier: dict[str, Any]) -> None:
    """Another release may have found other numerics for the same data. Its training is resumed with those."""
    kept = ["dt", "reference", "reference_dt", "floor", "scales", "rates"]
    tolerance = 1e-6
    if "noise" not in earlier:  # formats 1 and 2 had another calibration, which also set lam
        kept.append("lam")
        tolerance = 0.25
    old, new = earlier.get("scales") or [], module.hparams["scales"]
    if len(old) == len(new) and np.allclose(old, new, rtol=tolerance, atol=0):
        module.settle(**{key: earlier.get(key) for key in kept})


@torch.no_grad()
def _last_stage(module: NoiseLearner, data: ObservedData, calibration: Calibration, span: float) -> NoiseFit:
    """Refine the trained module on all the data, find the intervals, and test the fit."""
    trained = power_by_shell(module.equation).sqrt()
    equation, is_basis = module.equation, isinstance(module.covariance_model, LowRankBasis)
    fitted, has_converged = equation, True
    if is_basis and calibration.is_resolved:
        own = Residuals(module.accurate, calibration, data, Coordinates(equation, span, module.floor), module.seed)
        has_converged = refine(own).has_converged
    if is_basis:  # its slopes are too rough for intervals, so those are a stationary noise's
        (free := FreeSpectrum(module.grid)).match(power_by_shell(equation).sqrt())
        fitted = with_main_noise(equation, RealNoise(free, calculus=module.noise.calculus))
    coordinates = Coordinates(fitted, span, module.floor)
    residuals = Residuals(module.accurate._replace(equation=fitted), calibration, data, coordinates, module.seed)
    uncertainty = refine(residuals)
    module.floor, squares = coordinates.floor, power_by_shell(equation)
    _, low, high = uncertainty.of(coordinates, lambda: power_by_shell(fitted))
    if len(squares):
        low = torch.where(squares < AS_GOOD_AS_ZERO * squares.max(), 0, low)
    estimates = {}
    for name, parameter in physical_parameters(equation).items():
        quantity = equation.potential.about_its_mean if name == "potential" else parameter.clone
        found = uncertainty.of(coordinates, quantity)
        estimates[name] = found._replace(low=found.low.clamp(min=0)) if name in POSITIVE else found
    if fitted is not equation:
        residuals = Residuals(
            module.accurate, calibration, data, Coordinates(equation, span, module.floor), module.seed
        )
    goodness = goodness_of_fit(residuals, has_converged and uncertainty.has_converged)
    if goodness.faults:
        low, high = 0 * low, torch.where(high > 0, math.inf, 0)
        estimates = {name: Estimate(x, x - math.inf, x + math.inf) for name, (x, *_) in estimates.items()}
    spectrum = Spectrum(squares.sqrt(), low.clamp(0 * squares, squares).sqrt(), torch.maximum(high, squares).sqrt())
    return NoiseFit(spectrum, estimates, goodness, module, trained)


def fit_noise(
    trajectories: Trajectories,
    out: Path | str | None = None,
    *,
    noise: str | None = None,
    equation: Equation | None = None,
    learn: Sequence[str] | str = (),
    model: str = "free",
    rank: int = 3,
    loss: str | None = None,
    lam: float | None = None,
    steps: int | None = None,
    seed: int = 0,
    resume: bool = False,
    **trainer_options: Any,
) -> NoiseFit:
    """Learn the covariance of the noise, and write the results into `out` if that is given.

    Args:
        trajectories: whole states, or intensities with their `initial` states.
        noise: "real", "complex", "additive" or "additive-complex". It takes the place of the equation's first field
            of noise, whose kind is the default. "given" keeps the equation's noise, and learns only its strength.
        equation: by default that of the run, or else the cubic one. It is copied. Any parameters that it has are
            fitted too, and its values are where the fit starts.
        learn: coefficients to fit as well, such as "lam", "dispersion", "damping", "potential" or "temperature".
            "potential:12" gives the highest mode of the potential, which is otherwise 8, or 3 on several axes.
        loss: default "whittle", or "energy" for the model "low-rank".
        lam: for data that do not give it. Default 1.
        steps: of training.
    """
    loss, grid = loss or ("energy" if model == "low-rank" else "whittle"), trajectories.grid
    given, described = _described(trajectories, lam, equation)
    noise = kind_of(given) if noise is None else noise
    check_choices(model, loss, noise)
    if model == "low-rank" and trajectories.initial is not None:
        raise ValueError("The low-rank model needs whole states, and not only their intensities.")
    earlier = {}
    if out is not None:
        require_unused(Path(out), resume)
        earlier = earlier_arguments(Path(out))
    names = [name.strip() for name in (learn.split(",") if isinstance(learn, str) else learn) if name.strip()]
    names += default_names(given) if noise == GIVEN else []
    if set(names) == set(earlier.get("learn", ())):
        names = earlier.get("learn", [])  # the optimiser's state is stored in their order
    module = NoiseLearner(
        grid.n,
        grid.length,
        model,
        rank,
        loss,
        simulations=16 if loss == "whittle" else 8,
        seed=whole_number(seed, "seed"),
        horizon=(60 if loss == "whittle" else 150) if steps is None else whole_number(steps, "steps", least=1),
        origin=grid.origin,
        noise=noise,
        learn=[*dict.fromkeys(names)],
        **described,
    )
    data, span = _observed(trajectories, given, seed)
    calibration = calibrate(module, data, span)
    _go_on_as_before(module, earlier)
    trainer = train(module, data, out, resume, **trainer_options)
    module.cpu().double()
    fit = _last_stage(module, data, calibration, span)
    if fit.goodness.faults:
        warn(
            f"The fitted noise does not explain the data: {'; '.join(fit.goodness.faults)}. So no estimate has an "
            "interval. Check the kind of noise, the coefficients (or learn them), the length and the model.",
            FitWarning,
        )
    if out is not None:
        trainer.save_checkpoint(Path(out) / CHECKPOINT, weights_only=False)
        if trainer.is_global_zero:
            write_results(fit, Path(out), trainer)
    return fit
