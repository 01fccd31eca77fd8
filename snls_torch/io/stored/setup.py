"""The grid, scheme and path that a run's settings stand for."""

from typing import Any

from ...model.grid import Grid
from ...model.paths import BrownianPath
from ...schemes.base import Scheme
from ...schemes.catalogue import make_scheme
from ...solver.estimates import halvable
from .settings import Settings


def grid_of(settings: Settings) -> Grid:
    return Grid(settings.n or 0, settings.length or 0, settings.origin or 0.0)


def scheme_of(settings: Settings) -> Scheme:
    return make_scheme(settings.scheme, settings.tableau, tol=settings.tol, max_iterations=settings.max_iterations)


def path_of(settings: Settings) -> Any:
    first = settings.first_step or 0
    path = BrownianPath(settings.seed, settings.resolution, truncate=settings.truncate, first_step=first)
    return halvable(path, settings.dt) if settings.estimate_error else path
