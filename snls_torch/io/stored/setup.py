"""The grid, equation, scheme and path that a run's settings stand for."""

import functools
from collections.abc import Callable
from typing import Any

import numpy as np

from ...equations import terms
from ...equations.base import Equation
from ...equations.catalogue import EQUATIONS, TERMS
from ...equations.coupled import PolarizationNoise
from ...equations.dispersion_noise import DispersionNoise
from ...model.grid import Grid
from ...model.noise import AdditiveNoise, BasisNoise, ComplexNoise, Noise, RealNoise
from ...model.paths import BrownianPath
from ...model.polynomial import Polynomial
from ...schemes.base import Scheme
from ...schemes.catalogue import make_scheme
from ...solver.estimates import halvable
from .functions import Ramp, named_spectrum
from .settings import Settings

NOISES: dict[str, Any] = {
    "real": RealNoise,
    "complex": ComplexNoise,
    "additive": AdditiveNoise,
    "additive-complex": functools.partial(AdditiveNoise, complex=True),
    "basis": BasisNoise,
    "polarization": PolarizationNoise,
}


def grid_of(settings: Settings) -> Grid:
    return Grid(settings.n or 0, settings.length or 0, settings.origin or 0.0)


def has_bath(equation: str) -> bool:
    """Whether the equation makes its own noise, from a temperature and gamma."""
    return equation in EQUATIONS and "temperature" in EQUATIONS[equation].keys


def fields_of(settings: Settings) -> int:
    """For an equation that takes their number."""
    return settings.fields or (len(settings.coupling) if isinstance(settings.coupling, list) else 0) or 2


def _coupling(settings: Settings) -> np.ndarray | None:
    if isinstance(matrix := settings.coupling, float):
        return np.where(np.eye(fields_of(settings)), 1, matrix)
    if matrix is not None and {len(row) for row in matrix} != {len(matrix)}:
        raise ValueError(f"coupling must be a square matrix, such as [[1, 2], [2, 1]], not {matrix}.")
    return None if matrix is None else np.array(matrix)


def _noise(settings: Settings, constants: dict[str, np.ndarray]) -> Noise | list[Noise] | None:
    """The main one comes first, so that further ones leave its numbers as they are."""
    main = constants.get("phi", constants.get("basis", settings.gamma))
    options = {} if settings.noise == "polarization" else {"calculus": settings.calculus}
    noises = [] if main is None else [NOISES[settings.noise](main, settings.kappa, **options)]
    for one in settings.further_noises or ():
        noises.append(NOISES[one.noise](named_spectrum(one.spectrum), one.kappa, calculus=one.calculus))
    noises += [DispersionNoise(settings.dispersion_noise)] if settings.dispersion_noise else []
    return noises[0] if len(noises) == 1 else noises or None


def _function(value: Any) -> Any:
    return Polynomial(value) if isinstance(value, list) else value


def _terms(settings: Settings, constants: dict[str, np.ndarray]) -> list[terms.Term]:
    makers: dict[str, Callable[[Any], terms.Term]] = {
        "damping": lambda rate: terms.Damping(_function(rate)),
        "source": lambda _: terms.Source(constants.get("source", 0.0)),
        "nonlinearity": lambda coefficients: terms.Nonlinearity(Polynomial(coefficients)),
        "quintic": terms.Quintic,
        "raman": lambda numbers: terms.Raman(*numbers),
        "self_steepening": terms.SelfSteepening,
    }
    return [makers[key](value) for key in TERMS if (value := getattr(settings, key))]


def equation_of(settings: Settings, constants: dict[str, np.ndarray], grid: Grid) -> Equation:
    """Without the `constants` it lacks its potential, source and most noises, but has the right kind of state."""
    entry, special = (
        EQUATIONS[settings.equation],
        {
            "lam": settings.lam if settings.lam_profile is None else Ramp(settings.lam, settings.lam_profile).checked(),
            "potential": constants.get("potential"),
            "dispersion": _function(settings.dispersion),
            "coupling": _coupling(settings),
            "fields": fields_of(settings),
            "gamma": settings.gamma or 0.0,
        },
    )
    keys = [key for key in entry.keys if key not in (*TERMS, "lam_profile")]
    arguments: dict[str, Any] = {key: special[key] if key in special else getattr(settings, key) for key in keys}
    arguments |= {"terms": found} if (found := _terms(settings, constants)) else {}
    arguments |= {} if has_bath(settings.equation) else {"noise": _noise(settings, constants)}
    return entry.load()(grid, **arguments)


def physics_of(settings: Settings, constants: dict[str, np.ndarray]) -> dict[str, Any]:
    """As plain values, which a checkpoint can hold."""
    return {"settings": settings.model_dump(), **{name: values.tolist() for name, values in constants.items()}}


def from_physics(physics: dict[str, Any], **changes: Any) -> tuple[Settings, dict[str, np.ndarray], Grid]:
    settings = Settings.stored({**physics["settings"], **changes})
    return (
        settings,
        {name: np.array(values) for name, values in physics.items() if name != "settings"},
        grid_of(settings),
    )


def kind_of(settings: Settings) -> Equation:
    """An equation with the same kind of state, for when the grid is not yet known."""
    return equation_of(
        settings.model_copy(update=dict.fromkeys((*TERMS, "cutoff")) | {"temperature": 0.0}), {}, Grid(4)
    )


def state_dtype(settings: Settings) -> str:
    is_complex = EQUATIONS[settings.equation].load().is_complex
    return settings.dtype if is_complex else np.finfo(settings.dtype).dtype.name


def scheme_of(settings: Settings) -> Scheme:
    return make_scheme(settings.scheme, settings.tableau, tol=settings.tol, max_iterations=settings.max_iterations)


def path_of(settings: Settings) -> Any:
    first = settings.first_step or 0
    path = BrownianPath(settings.seed, settings.resolution, truncate=settings.truncate, first_step=first)
    return halvable(path, settings.dt) if settings.estimate_error else path
