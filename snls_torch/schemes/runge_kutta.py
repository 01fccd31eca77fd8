"""The paper's class of resonance Runge-Kutta schemes."""

import functools
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..equations.base import Iterate
from ..equations.maps.general import DriftMap, NoiseMap, noise_weights
from ..equations.maps.spectral import combine, constant, flow_multiplier
from ..model.fourier import abs2, to_grid, to_modes
from ..model.grid import Grid, wavenumbers
from ..model.noise import Noise
from .base import ImplicitScheme, Outside, Terms
from .tableaux import ROUND_OFF, Tableau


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

    @functools.cached_property
    def _stage_weights(self) -> np.ndarray:
        """(stages, moments): how each stage's integral is formed from the moments of a step."""
        return self._noise_weights[0].sum(1)

    def inside(self, noisy: bool) -> frozenset[str]:
        """Splitting a term off keeps its laws exactly, so it is taken into the stages only for a higher order."""
        can = self.tableau.integrates_potentials and (abs(self._stage_weights[:, 0]) > ROUND_OFF).all()
        return frozenset({"noise", *(("source", "decay", "potential", "lam") if can and self.order(noisy) > 2 else ())})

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
        return to_grid(maps.flow * self._interact(to_modes(u), terms, maps, iterate, maps.a, maps.b))

    def unstep(self, u: Tensor, terms: Terms, maps: StageMaps, iterate: Iterate) -> Tensor:
        """The same stages, seen from the end of the step."""
        return to_grid(self._interact(maps.flow.conj() * to_modes(u), terms, maps, iterate, maps.a - maps.b, -maps.b))

    def _interact(self, v: Tensor, terms: Terms, maps: StageMaps, iterate: Iterate, a: Tensor, b: Tensor) -> Tensor:
        count, v, shares = len(maps.drifts), v.unsqueeze(1), maps.weights[:, :1].unflatten(0, (len(maps.drifts), -1))

        def by_stage(moments: Tensor) -> Tensor:
            return combine(maps.weights, moments).unflatten(1, (count, -1))

        def local(values: Tensor) -> Tensor:
            potentials = [terms.further("potential", x) for x in abs2(values).flatten(1, 2).unbind(1)]
            return shares * torch.stack(potentials, 1).unflatten(1, (count, -1))

        w, source = by_stage(terms.w), None if terms.source is None else by_stage(terms.source)
        has_local, decay = terms.further("potential", abs2(v[:, 0])) is not None, terms.further("decay", terms.k)
        is_timed = "lam" in self.inside(False) and terms.strengths is not None
        strengths = [
            terms.strength_of((x / x[0]).tolist()) if is_timed else terms.strength for x in self._stage_weights
        ]

        def increments(stages: Tensor) -> Tensor:
            drifts = [strengths[stage] * drift(stages[:, stage]) for stage, drift in enumerate(maps.drifts)]
            linear = maps.noise(stages, w, source, local if has_local else None)
            if decay is not None:
                linear = linear - 1j * shares.sum(1) * decay.unsqueeze(1) * stages
            return -1j * torch.cat([torch.stack(drifts, 1), linear], 1)

        guess = v.expand(-1, count, -1)
        if source is not None:  # the first guess also sets the scale of the residual, and u may be zero
            guess = guess - 1j * combine(a[:, count:], maps.noise(guess, w, source))
        stages = iterate(lambda stages: v + combine(a, increments(stages)), guess)
        return (v + combine(b, increments(stages)))[:, 0]
