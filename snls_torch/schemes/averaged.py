"""The averaged resonance scheme."""

from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from ..equations.base import Iterate
from ..equations.maps.resonance import ResonanceMaps
from ..equations.maps.rotation import RotationRate
from ..equations.maps.spectral import GAUSS_NODES, apply_multiplier, cayley, constant, flow_multiplier, kick
from ..equations.snls import SNLS
from ..model.fourier import abs2, to_grid, to_modes
from ..model.grid import Grid, wavenumbers
from .base import ImplicitScheme, Terms
from .splitting import GAUSS_KICKS


class AveragedMaps(NamedTuple):
    cubic: ResonanceMaps
    rate: RotationRate
    early: Tensor  # the free flow to the first Gauss node, and from the second to the end of the step
    late: Tensor  # the free flow to the second node
    equation: SNLS


@dataclass(frozen=True)
class AveragedResonance(ImplicitScheme):
    """Symplectic, mass-conserving and symmetric in time: order 2 without noise, strong order 1 with it.

    Each factor of the resonance kernel is averaged over the step on its own. That damps the exactly resonant
    interactions, and a rotation of each mode restores them. The noise acts as exact kicks at the two Gauss nodes.
    """

    invertible = widens = True
    needs = "averaged"

    @property
    def conserves_mass(self) -> bool:
        return True

    @property
    def moments(self) -> int:
        return 2

    def maps(self, grid: Grid, dt: float, like: Tensor, equation: SNLS) -> AveragedMaps:  # type: ignore[override]
        dt = equation.free_time(dt)
        early, late = (constant(flow_multiplier(wavenumbers(grid), node * dt), like) for node in GAUSS_NODES)
        cubic, rate = ResonanceMaps(grid, dt, like), RotationRate(grid, dt, like)
        return AveragedMaps(cubic, rate, early, late, equation)

    def step(self, u: Tensor, terms: Terms, maps: AveragedMaps, iterate: Iterate) -> Tensor:
        u = kick(apply_multiplier(maps.early, u), *terms.part(*GAUSS_KICKS[0]))
        v = _interact(maps.early.conj() * to_modes(u), terms, maps, iterate)
        return apply_multiplier(maps.early, kick(to_grid(maps.late * v), *terms.part(*GAUSS_KICKS[1])))

    def unstep(self, u: Tensor, terms: Terms, maps: AveragedMaps, iterate: Iterate) -> Tensor:
        terms = terms.negated()
        u = kick(apply_multiplier(maps.early.conj(), u), *terms.part(*GAUSS_KICKS[1]))
        v = _interact(maps.late.conj() * to_modes(u), terms, maps, iterate)
        return apply_multiplier(maps.early.conj(), kick(to_grid(maps.early * v), *terms.part(*GAUSS_KICKS[0])))


def _interact(v: Tensor, terms: Terms, maps: AveragedMaps, iterate: Iterate) -> Tensor:
    """Half a rotation, the implicit midpoint rule on the averaged cubic term, and half a rotation."""
    strength, pairing = terms.strength, maps.equation.pairing(terms.c)

    def half_rotation(v: Tensor) -> Tensor:
        return v * torch.exp(-0.5j * strength * pairing.rotation(maps.rate, abs2(v)))

    def update(stage: Tensor) -> Tensor:
        return v - 0.5j * strength * pairing.restored(maps.rate, stage, maps.cubic.averaged(stage, pairing))

    v = half_rotation(v)
    u = to_grid(v)
    stage = iterate(update, to_modes(cayley(u, strength * pairing.felt(abs2(u)))))
    return half_rotation(2 * stage - v)
