"""Snapshots from a file, together with the equation that some settings describe."""

from dataclasses import replace
from pathlib import Path
from typing import Any

from ..equations.catalogue import EQUATIONS
from ..io.reading.trajectories import Trajectories, read_trajectories
from ..io.stored.settings import Settings
from ..io.stored.setup import kind_of, physics_of
from ..model.fourier import each_axis
from ..model.messages import AmbiguityWarning, warn
from .resolve import resolve

OF_THE_NOISE = ("noise", "kappa", "calculus", "gamma", "spectrum", "basis", "covariance", "further_noises")
OF_THE_EQUATION = {"equation", "dispersion_noise", *OF_THE_NOISE, *(key for e in EQUATIONS.values() for key in e.keys)}


def read_observed(
    source: Path, given: dict[str, Any], length: Any = None, dimensions: int | None = None, **options: Any
) -> Trajectories:
    """With any settings, they replace a run's own. The file has the last word on the grid, `lam` and the potential.

    Settings that only say how to run, such as `dt`, are of no use here. The options are those of `read_trajectories`.
    """
    settings = Settings.parse(given)
    kind, ndim = kind_of(settings), dimensions or len(each_axis(settings.n))
    options |= {"fields": kind.components, "real": not kind.is_complex, "dimensions": ndim}
    found = read_trajectories(source, length or settings.length, **options)
    if not given:
        return found
    keys, grid = EQUATIONS[settings.equation].keys, found.grid
    values = {key: value for key, value in given.items() if key in OF_THE_EQUATION}
    values |= {"lam": found.lam} if found.lam is not None and "lam" in keys else {}
    settings, constants, *_ = resolve(values | {"n": grid.n, "length": grid.length, "origin": grid.origin})
    if found.potential is not None and "potential" in keys:
        constants["potential"] = found.potential.numpy()
    elif found.potential is not None:
        warn(f"{source} has a potential. It is left out, because {settings.equation} takes none.", AmbiguityWarning)
    return replace(found, physics=physics_of(settings, constants))
