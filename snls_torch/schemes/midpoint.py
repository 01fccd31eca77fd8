"""The resonance midpoint rule."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial, reduce
from typing import cast

from torch import Tensor

from ..equations.base import Equation, Iterate, Part
from ..equations.flows import Resonance, half_forced
from ..equations.snls import SNLS, CubicResonance
from ..model.grid import Grid
from .base import ImplicitScheme, Outside, Terms


@dataclass(frozen=True)
class ResonanceMidpoint(ImplicitScheme):
    """Symplectic, mass-conserving, of order 2 without noise and strong order 1 with it (Armstrong-Goodall and Bruned).

    Solves U = u + G(U)/2 with the equation's resonance map G, then u+ = E (2U - u). A multiplicative noise is part
    of G. It acts at the start of the step, where a potential would have order 1, so that is split off.

    Args:
        padding: False evaluates the cubic term on the n-point grid, which for even n spoils the conservation of
            mass (see `maps.resonance.nyquist_defect`). It is there to reproduce the paper, for `SNLS` alone.
    """

    padding: bool = True
    invertible = widens = True

    @property
    def needs(self) -> str:
        return "midpoint" if self.padding else "cubic"

    @property
    def outside(self) -> Outside:
        return "all"

    @property
    def conserves_mass(self) -> bool:
        return self.padding

    def maps(self, grid: Grid, dt: float, like: Tensor, equation: Equation) -> Resonance:  # type: ignore[override]
        if self.padding:
            return equation.resonance(dt, like)
        return CubicResonance(cast(SNLS, equation), equation.free_time(dt), like, padding=False)

    def step(self, u: Tensor, terms: Terms, maps: Resonance, iterate: Iterate) -> Tensor:
        return reduce(lambda u, move: move(u), _moves(maps, terms.over((1.0,), iterate), False), u)

    def unstep(self, u: Tensor, terms: Terms, maps: Resonance, iterate: Iterate) -> Tensor:
        return reduce(lambda u, move: move(u), _moves(maps, terms.negated().over((1.0,), iterate), True)[::-1], u)


def _moves(maps: Resonance, part: Part, backwards: bool) -> list[Callable[[Tensor], Tensor]]:
    def reflect(u: Tensor) -> Tensor:
        return 2 * maps.stage(u, part) - u

    force, flow = partial(half_forced, maps.equation, part=part), partial(maps.free, part=part, backwards=backwards)
    return [force, reflect, flow, force] if maps.late_source else [force, reflect, force, flow]
