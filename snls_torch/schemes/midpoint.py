"""The resonance midpoint rule."""

from dataclasses import dataclass

from torch import Tensor

from ..equations.maps.resonance import ResonanceMaps
from ..equations.maps.spectral import apply_multiplier, cayley
from ..model.fourier import abs2, to_grid, to_modes
from ..model.grid import Grid
from .base import ImplicitScheme, Iterate, Outside, Terms


@dataclass(frozen=True)
class ResonanceMidpoint(ImplicitScheme):
    """Symplectic, mass-conserving, of order 2 without noise and strong order 1 with it (Armstrong-Goodall and Bruned).

    Solves U = (u + G(U)/2) / (1 + i w/2), then u+ = E (2U - u). The noise is linear, so it needs no iteration.
    It acts at the start of the step, where a potential would have order 1, so that is split off.

    Args:
        padding: False evaluates the cubic term on the n-point grid, which for even n spoils the conservation of
            mass (see `maps.resonance.nyquist_defect`). It is there to reproduce the paper.
    """

    padding: bool = True
    invertible = widens = True

    @property
    def outside(self) -> Outside:
        return "all"

    @property
    def conserves_mass(self) -> bool:
        return self.padding

    def maps(self, grid: Grid, dt: float, like: Tensor) -> ResonanceMaps:
        return ResonanceMaps(grid, dt, like, self.padding)

    def step(self, u: Tensor, terms: Terms, maps: ResonanceMaps, iterate: Iterate) -> Tensor:
        return apply_multiplier(maps.flow, _reflect(u, terms, maps, iterate))

    def unstep(self, u: Tensor, terms: Terms, maps: ResonanceMaps, iterate: Iterate) -> Tensor:
        return _reflect(apply_multiplier(maps.flow.conj(), u), terms.negated(), maps, iterate)


def _reflect(u: Tensor, terms: Terms, maps: ResonanceMaps, iterate: Iterate) -> Tensor:
    w, source = terms.part(1.0)
    start = u if source is None else u - 0.5j * source
    resolvent, gain = 1 / (1 + 0.5j * w), -0.5j * terms.strength
    guess = cayley(start, w + terms.strength * abs2(start))  # the cubic term is nearly local
    stage = iterate(lambda stage: resolvent * (start + gain * to_grid(maps.midpoint(to_modes(stage)))), guess)
    return 2 * stage - u
