"""The functions that settings can stand for."""

import itertools
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from ...model import spectra
from ...model.checks import finite_number
from ...model.grid import Grid, for_each_axis, mesh, per_axis, points

NAMED_SPECTRA = {"power-law": spectra.PowerLaw, "gaussian": spectra.Gaussian, "white": spectra.White}


def is_named_spectrum(source: str | None) -> bool:
    return source is None or source.replace("_", "-").partition(":")[0] in NAMED_SPECTRA


def named_spectrum(source: str | None) -> Any:
    if source is None:
        return None
    if not is_named_spectrum(source):
        raise ValueError(f"A further noise takes power-law:2, gaussian:LENGTH or white:CUTOFF, not {source!r}.")
    name, _, value = source.replace("_", "-").partition(":")
    try:
        return spectra.PowerLaw() if name == "power-law" and not value else NAMED_SPECTRA[name](float(value))
    except ValueError as error:
        raise ValueError(f"spectrum {source!r} needs a valid number, as in {name}:2 ({error})") from None


def is_harmonic(source: str | None) -> bool:
    return source is not None and source.partition(":")[0] == "harmonic"


def harmonic(source: str, grid: Grid) -> Tensor:
    """sum (omega_j x_j)^2 / 2 on the grid, from harmonic, harmonic:2 or harmonic:1,2."""
    try:
        omegas = [finite_number(float(word), "omega") for word in (source.partition(":")[2] or "1").split(",")]
    except ValueError:
        raise ValueError(
            f"potential {source!r} needs one frequency or one for each axis, as in harmonic:1,2."
        ) from None
    if not all(axis.origin < 0 < axis.origin + axis.length for axis in grid.axes):
        raise ValueError(
            f"A harmonic potential is centred on 0, which a grid from {grid.origin} lacks. Leave origin out."
        )
    terms = zip(for_each_axis(per_axis(omegas), grid.ndim, "The harmonic potential"), mesh(grid, points), strict=True)
    return torch.from_numpy(np.asarray(sum((omega * x) ** 2 / 2 for omega, x in terms)))


class Ramp(NamedTuple):
    """`scale` times the line through some points (t, value), which is level before the first and after the last."""

    scale: float
    points: Sequence[tuple[float, float]]

    def checked(self) -> "Ramp":
        if any(a[0] >= b[0] for a, b in itertools.pairwise(self.points)):
            raise ValueError(f"The times of lam_profile must increase, but are {[t for t, _ in self.points]}.")
        return self

    def __call__(self, t: Tensor) -> Tensor:
        rises = ((b - a) * ((t - t0) / (t1 - t0)).clamp(0, 1) for (t0, a), (t1, b) in itertools.pairwise(self.points))
        return self.scale * sum(rises, 0 * t + self.points[0][1])
