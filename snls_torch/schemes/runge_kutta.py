"""The paper's class of resonance Runge-Kutta schemes."""

import functools
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..equations.maps.general import DriftMap, NoiseMap, noise_weights
from ..equations.maps.spectral import combine, constant, flow_multiplier
from ..model.fourier import to_grid, to_modes
from ..model.grid import Grid, wavenumbers
from ..model.noise import Noise
from .base import ImplicitScheme, Iterate, Outside, Terms
from .tableaux import Tableau


class StageMaps(NamedTuple):
    drifts: list[DriftMap]
    noise: NoiseMap
    weights: Tensor  # (stages * nodes, moments)
    a: Tensor  # (stages, 2 stages): drift coefficients, then noise coefficients
    b: Tensor
    flow: Tensor


@dataclass(frozen=True, init=False)
class ResonanceRK(ImplicitScheme):
    """The scheme of a `Tableau`. Each map takes O(n log n) work. Other arguments are those of `ImplicitScheme`."""

    tableau: Tableau = None  # type: ignore[assignment]
    widens = True

    def __init__(self, tableau: Tableau, tol: float | None = None, **options: Any) -> None:
        if not isinstance(tableau, Tableau):
            raise TypeError(f"tableau must be a Tableau, such as snls.tableaux.GAUSS, not {tableau!r}.")
        object.__setattr__(self, "tableau", tableau)
        super().__init__(tol, **options)

    @functools.cached_property
    def _noise_weights(self) -> tuple[np.ndarray, int]:
        return noise_weights(self.tableau.nodes, self.tableau.integrals)

    @property
    def moments(self) -> int:
        return self._noise_weights[0].shape[-1]

    @property
    def potential_moments(self) -> int:
        return self._noise_weights[1]

    @property
    def outside(self) -> Outside:
        return "mean" if self.tableau.integrates_potentials else "all"

    @property
    def conserves_mass(self) -> bool:
        return self.tableau.is_symplectic

    def order(self, noisy: bool) -> int:
        return 1 if noisy else self.tableau.order

    def check(self, noise: Noise | None) -> None:
        if not self.tableau.is_consistent:
            raise ValueError("This tableau does not converge: sum_A b_A int_0^c_A s^p_A ds must be 1.")
        if noise is not None and not noise.additive and not self.tableau.is_stratonovich:
            raise ValueError(
                f"This tableau does not converge to the Stratonovich solution with {type(noise).__name__}. "
                "Use one whose is_stratonovich is true, such as tableaux.MIDPOINT, GAUSS or HEUN."
            )

    def maps(self, grid: Grid, dt: float, like: Tensor) -> StageMaps:
        tableau = self.tableau
        return StageMaps(
            [DriftMap(grid, dt, like, tableau.nodes, integral) for integral in tableau.integrals],
            NoiseMap(grid, dt, like, tableau.nodes),
            constant(self._noise_weights[0].reshape(-1, self.moments), like),
            constant(np.hstack([tableau.a, tableau.a_noise]), like),
            constant(np.hstack([tableau.b, tableau.b_noise])[None], like),
            constant(flow_multiplier(wavenumbers(grid), dt), like),
        )

    def step(self, u: Tensor, terms: Terms, maps: StageMaps, iterate: Iterate) -> Tensor:
        count, v = len(maps.drifts), to_modes(u).unsqueeze(1)

        def by_stage(moments: Tensor) -> Tensor:
            return combine(maps.weights, moments).unflatten(1, (count, -1))

        w, source = by_stage(terms.w), None if terms.source is None else by_stage(terms.source)

        def increments(stages: Tensor) -> Tensor:
            drifts = [terms.strength * drift(stages[:, stage]) for stage, drift in enumerate(maps.drifts)]
            return -1j * torch.cat([torch.stack(drifts, 1), maps.noise(stages, w, source)], 1)

        guess = v.expand(-1, count, -1)
        if source is not None:  # the first guess also sets the scale of the residual, and u may be zero
            guess = guess - 1j * combine(maps.a[:, count:], maps.noise(guess, w, source))
        stages = iterate(lambda stages: v + combine(maps.a, increments(stages)), guess)
        return to_grid(maps.flow * (v + combine(maps.b, increments(stages)))[:, 0])
