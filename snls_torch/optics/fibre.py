"""A fibre, and its equation."""

import math
from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass
from typing import Any

import numpy as np
import torch

from ..equations import terms as further
from ..equations.coupled import CoupledSNLS, PolarizationNoise
from ..equations.snls import SNLS
from ..model.checks import extremes
from ..model.grid import Grid
from ..model.noise import listed
from ..model.polynomial import Polynomial
from . import units
from .tables import Table, TabulatedDispersion, TabulatedLoss
from .units import DECIBEL, KILOMETRES, carrier, frequencies, number

MANAKOV = 8 / 9  # of gamma, once the polarisation is averaged over the sphere


def _is_table(value: Any) -> bool:
    return isinstance(value, tuple | list) or (isinstance(value, np.ndarray) and value.ndim == 2)


@dataclass(frozen=True, eq=False)
class Fibre:
    """A single-mode fibre. A number may be a tensor, with batch axes or a gradient. A table is (wavelengths, values).

    Args:
        wavelength: of the carrier, in nm.
        gamma: in 1/(W unit).
        loss: of power, in dB/km; or a table of that.
        betas: beta_2, beta_3, ... in ps^m/unit. Give these, `D` or `index`.
        D: in ps/(nm km), positive where the dispersion is anomalous; or a table of that.
        slope: dD/d(wavelength), in ps/(nm^2 km). Without it beta_3 is zero.
        index: a table of the effective index.
        raman: True for silica, or a `terms.Raman` with its times in ps.
        pmd: the mean differential group delay, in ps/sqrt(km). With any, even 0, there are two polarisations, under
            the Manakov equation with 8/9 of gamma.
        unit: "km" or "m": that of distances, and so of the solver's t, of `gamma` and of `betas`.
    """

    wavelength: float
    _: KW_ONLY
    gamma: Any = 0.0
    loss: Any = 0.0
    betas: Sequence[Any] | None = None
    D: Any = None
    slope: Any = None
    index: Any = None
    raman: bool | further.Raman = False
    self_steepening: bool = False
    pmd: Any = None
    unit: str = "km"

    def __post_init__(self) -> None:
        if self.unit not in KILOMETRES:
            raise ValueError(f'unit must be "km" or "m", not {self.unit!r}.')
        if not isinstance(self.raman, bool | further.Raman):
            raise TypeError(f"raman must be True, False or a terms.Raman(fraction, tau1, tau2), not {self.raman!r}.")
        if len(given := [name for name in ("betas", "D", "index") if getattr(self, name) is not None]) != 1:
            raise ValueError(f"Give the dispersion as one of betas, D or index, not {' and '.join(given) or 'none'}.")
        if self.slope is not None and (self.D is None or _is_table(self.D)):
            raise ValueError("A slope goes with one value of D.")
        if self.betas is not None and not (hasattr(self.betas, "__len__") and len(self.betas)):
            raise ValueError(f"betas must be a list that starts with beta_2, not {self.betas!r}.")
        units.GAMMA.check(self.gamma, "gamma", 1 / KILOMETRES[self.unit])
        for name, quantity in {"D": units.D, "slope": units.SLOPE, "loss": units.LOSS, "pmd": units.PMD}.items():
            if (value := getattr(self, name)) is not None:
                quantity.check(self._table(name).values if _is_table(value) else value, name)
        if self.index is not None and not 0.5 < (index := self._table("index").values).min() <= index.max() < 10:
            raise ValueError(f"The effective index runs from {index.min():g} to {index.max():g}, which no fibre has.")
        if self.betas is not None:
            units.BETA2.check(self.beta2, "beta_2", 1 / KILOMETRES[self.unit])
        carrier(self.wavelength)

    def _table(self, name: str) -> Table:
        return Table.of(getattr(self, name), name, carrier(self.wavelength), 6 if name == "index" else 2)

    @property
    def _tabulated(self) -> TabulatedDispersion | None:
        if self.index is None and not _is_table(self.D):
            return None
        table = self._table("D" if self.index is None else "index")
        return TabulatedDispersion(table, carrier(self.wavelength), KILOMETRES[self.unit])

    @property
    def _betas(self) -> list[Any]:
        if self.betas is not None:
            return [number(beta, "Each of betas") for beta in self.betas]
        wavelength, omega, D = self.wavelength, carrier(self.wavelength), number(self.D, "D")
        # beta_3 is the derivative of beta_2 in omega, which is beta_2 of omega^2 d(D / omega^2) / d omega.
        third = [] if self.slope is None else [-(wavelength * number(self.slope, "slope") + 2 * D) / omega]
        return [units.beta2_of(x, omega, KILOMETRES[self.unit]) for x in (D, *third)]

    @property
    def beta2(self) -> Any:
        """At the carrier, in ps^2/unit."""
        return self._betas[0] if (table := self._tabulated) is None else float(table.beta(table.carrier, 2))

    @property
    def alpha(self) -> Any:
        """At the carrier, the power falls as exp(-alpha distance)."""
        if _is_table(self.loss):
            return 2 * float(self._damping()(torch.zeros(1, dtype=torch.float64, device="cpu")))
        return 2 * self._damping()

    def _damping(self) -> Any:
        if _is_table(self.loss):
            return TabulatedLoss(self._table("loss"), carrier(self.wavelength), KILOMETRES[self.unit])
        return DECIBEL / 2 * KILOMETRES[self.unit] * number(self.loss, "loss")

    @property
    def _gamma(self) -> Any:
        return number(self.gamma, "gamma") * (1 if self.pmd is None else MANAKOV)

    def soliton_power(self, width: Any) -> Any:
        """The peak power, in W, of the fundamental soliton sech(T / width)."""
        if extremes(self.beta2, "beta_2")[1] >= 0 or extremes(self.gamma, "gamma")[0] <= 0:
            raise ValueError("A soliton needs anomalous dispersion, beta_2 < 0 or D > 0, and a positive gamma.")
        units.DURATION.check(width, "width")
        return -self.beta2 / (self._gamma * width**2)

    def equation(self, grid: Grid, *, noise: Any = None, terms: Sequence[further.Term] = ()) -> SNLS:
        """On a time `window`, with any further noises and terms. Make it anew after each update of a tensor."""
        omega, damping = frequencies(grid, self.wavelength), self._damping()
        dispersion: Any = self._tabulated
        for function in (x for x in (dispersion, damping) if isinstance(x, TabulatedDispersion | TabulatedLoss)):
            function.table.warn_beyond(omega)
        if dispersion is None:  # Omega(k) = -sum beta_m (-k)^m / m!
            series = [-beta * (-1) ** m / math.factorial(m) for m, beta in enumerate(self._betas, 2)]
            dispersion = series[0] if len(series) == 1 else Polynomial([0.0, 0.0, *series])
        own: list[further.Term] = [] if isinstance(damping, float) and damping == 0 else [further.Damping(damping)]
        own += [further.Raman() if self.raman is True else self.raman] if self.raman else []
        own += [further.SelfSteepening(1 / carrier(self.wavelength))] if self.self_steepening else []
        options = {"dispersion": dispersion, "terms": [*own, *terms]}
        if self.pmd is None:
            return SNLS(grid, -self._gamma, noise, **options)
        # The delay is Maxwellian, so its mean square, 12 gamma t, is 3 pi / 8 times the square of its mean.
        pmd = PolarizationNoise(math.pi / 32 * KILOMETRES[self.unit], number(self.pmd, "pmd"))
        return CoupledSNLS(grid, -self._gamma, [*listed(noise), *[pmd] * (not pmd.is_silent)], **options)
