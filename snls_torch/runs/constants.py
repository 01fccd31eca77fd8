"""A run's spectrum, basis, potential and source, from their settings."""

import dataclasses
import re
import warnings
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..io.reading.coefficients import potential_origin, read_matrix, read_potential, read_source
from ..io.reading.spectra import read_spectrum
from ..io.stored.functions import harmonic, is_harmonic, is_named_spectrum, named_spectrum
from ..io.stored.layout import CONSTANTS
from ..io.stored.run import Run
from ..io.stored.settings import Settings
from ..model.grid import Grid, on_cpu, per_axis, require_line
from ..model.noise import BasisNoise, RealNoise

SOURCES = {"phi": ("spectrum",), "basis": ("basis", "covariance"), "potential": ("potential",), "source": ("source",)}


def _complex_number(text: str) -> complex | None:
    try:
        return complex(re.sub("i$", "j", text.replace(" ", "")))
    except ValueError:
        return None


def _is_number(text: str) -> bool:
    try:
        float(text)
    except ValueError:
        return False
    return True


def origin_of_potential(source: str | None, grid: Grid) -> Any:
    if is_harmonic(source):
        return per_axis([-axis.length / 2 for axis in grid.axes])
    return None if source is None or _is_number(source) else potential_origin(source, grid)


def _constant(name: str, settings: Settings, grid: Grid) -> Tensor:
    if name == "phi":
        source: Any = settings.spectrum
        phi = named_spectrum(source) if is_named_spectrum(source) else read_spectrum(source, grid)
        return RealNoise(phi).by_mode(grid, on_cpu(grid))
    if name == "potential":
        assert settings.potential is not None
        if _is_number(settings.potential):
            return on_cpu(grid).new_full(grid.shape, float(settings.potential))
        if is_harmonic(settings.potential):
            return harmonic(settings.potential, grid)
        return read_potential(settings.potential, grid)
    if name == "source":
        assert settings.source is not None
        number = _complex_number(settings.source)
        return read_source(settings.source, grid) if number is None else torch.from_numpy(np.full(grid.shape, number))
    if settings.covariance is not None and settings.basis is None:
        return BasisNoise.from_kernel(
            read_matrix(settings.covariance, require_line(grid, "A covariance file")), grid
        ).basis
    if settings.basis is None or settings.covariance is not None:
        raise ValueError("Basis noise needs either a basis or a covariance file, and not both.")
    return read_matrix(settings.basis, grid)


def _is_stored_unaligned(settings: Settings, earlier: Run) -> bool:
    """Format 1 paired a potential's values with the grid's points in order, and such a run must still resume."""
    if earlier.grid.ndim > 1 or is_harmonic(settings.potential):  # it had neither
        return False
    origin = origin_of_potential(settings.potential, earlier.grid)
    if origin in (None, earlier.grid.origin):
        return False
    with warnings.catch_warnings(action="ignore"):
        values = _constant("potential", settings, dataclasses.replace(earlier.grid, origin=origin or 0.0))
    return np.array_equal(values, earlier.read("potential"))


def constants_of(
    settings: Settings, grid: Grid, given: set[str], earlier: Run | None, resumes: bool
) -> dict[str, np.ndarray]:
    """Those whose source is not `given` again are the earlier run's."""
    needed = {
        "phi": settings.noise not in ("basis", "polarization", "none"),
        "basis": settings.noise == "basis",
        "potential": settings.potential,
        "source": settings.source,
    }
    constants = {}
    for name in (name for name in CONSTANTS if needed[name]):
        if earlier and earlier.grid == grid and name in earlier.file:
            unaligned = resumes and name == "potential" and name in given and _is_stored_unaligned(settings, earlier)
            if unaligned or given.isdisjoint(SOURCES[name]):
                constants[name] = earlier.read(name)
                continue
        constants[name] = _constant(name, settings, grid).numpy()
    return constants
