"""The grid, equation, scheme and path that a run's settings stand for."""

import functools
from typing import Any

import numpy as np

from ...equations.base import Equation
from ...equations.catalogue import EQUATIONS
from ...equations.coupled import PolarizationNoise
from ...equations.terms import Quintic
from ...model.grid import Grid
from ...model.noise import AdditiveNoise, BasisNoise, ComplexNoise, Noise, RealNoise
from ...model.paths import BrownianPath
from ...schemes.base import Scheme
from ...schemes.catalogue import make_scheme
from ...solver.estimates import halvable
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


def fields_of(settings: Settings) -> int:
    """For an equation that takes their number."""
    return settings.fields or (len(settings.coupling) if isinstance(settings.coupling, list) else 0) or 2


def _coupling(settings: Settings) -> np.ndarray | None:
    if isinstance(matrix := settings.coupling, float):
        return np.where(np.eye(fields_of(settings)), 1, matrix)
    if matrix is not None and {len(row) for row in matrix} != {len(matrix)}:
        raise ValueError(f"coupling must be a square matrix, such as [[1, 2], [2, 1]], not {matrix}.")
    return None if matrix is None else np.array(matrix)


def _noise(settings: Settings, constants: dict[str, np.ndarray]) -> Noise | None:
    coefficients = constants.get("phi", constants.get("basis", settings.gamma))
    return None if coefficients is None else NOISES[settings.noise](coefficients, settings.kappa)


def equation_of(settings: Settings, constants: dict[str, np.ndarray], grid: Grid) -> Equation:
    """Without the `constants` it lacks its potential and most noises, but has the right kind of state."""
    entry = EQUATIONS[settings.equation]
    special = {"potential": constants.get("potential"), "coupling": _coupling(settings), "fields": fields_of(settings)}
    arguments: dict[str, Any] = {key: special[key] if key in special else getattr(settings, key) for key in entry.keys}
    if quintic := arguments.pop("quintic", 0):
        arguments["terms"] = [Quintic(quintic)]
    return entry.load()(grid, noise=_noise(settings, constants), **arguments)


def state_dtype(settings: Settings) -> str:
    is_complex = EQUATIONS[settings.equation].load().is_complex
    return settings.dtype if is_complex else np.finfo(settings.dtype).dtype.name


def scheme_of(settings: Settings) -> Scheme:
    return make_scheme(settings.scheme, settings.tableau, tol=settings.tol, max_iterations=settings.max_iterations)


def path_of(settings: Settings) -> Any:
    first = settings.first_step or 0
    path = BrownianPath(settings.seed, settings.resolution, truncate=settings.truncate, first_step=first)
    return halvable(path, settings.dt) if settings.estimate_error else path
