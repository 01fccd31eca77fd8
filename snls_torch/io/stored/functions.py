"""The functions that settings can stand for."""

import itertools
from collections.abc import Sequence
from typing import Any, NamedTuple

from torch import Tensor

from ...model import spectra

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
