"""Crank-Nicolson, the paper's baseline."""

from dataclasses import dataclass

import numpy as np
from torch import Tensor

from ..equations.base import Iterate
from ..equations.maps.spectral import constant, project, refine
from ..model.fourier import abs2, to_grid, to_modes
from ..model.grid import Grid, wavenumbers
from .base import ImplicitScheme, Terms


@dataclass(frozen=True)
class CrankNicolson(ImplicitScheme):
    """The implicit midpoint rule with the cubic term (|u|^2 + |u+|^2)/2 (u + u+)/2.

    It conserves mass and, without noise, energy, but is accurate only while dt k^2 is small for every mode that
    matters. Order 2 without noise, strong order 1 with it.

    Args:
        invert_laplacian: False iterates on the Laplacian as the paper does, which needs dt kmax^2 / 2 < 1.
    """

    invert_laplacian: bool = True
    invertible = widens = True

    @property
    def conserves_mass(self) -> bool:
        return True

    def multipliers(self, grid: Grid, dt: float) -> np.ndarray:
        """A and B of the iteration U <- A (u + forcing(U)) + B U."""
        half = 0.5j * dt * wavenumbers(grid) ** 2
        return np.array([1 / (1 + half), 0 * half] if self.invert_laplacian else [1 + 0 * half, -half])

    def maps(self, grid: Grid, dt: float, like: Tensor) -> Tensor:
        return constant(self.multipliers(grid, dt), like)

    def step(self, u: Tensor, terms: Terms, maps: Tensor, iterate: Iterate) -> Tensor:
        (solved, iterated), (w, source) = maps, terms.part(1.0)
        v = to_modes(u)
        start, x = v if source is None else v - 0.5j * to_modes(source), refine(v)

        def update(stage: Tensor) -> Tensor:
            middle = refine(stage)
            cubic = project((abs2(x) + abs2(2 * middle - x)) / 2 * middle, v.shape[-1])
            forcing = terms.strength * cubic + to_modes(w * to_grid(stage))
            return solved * (start - 0.5j * forcing) + iterated * stage

        return to_grid(2 * iterate(update, solved * start) - v)

    def unstep(self, u: Tensor, terms: Terms, maps: Tensor, iterate: Iterate) -> Tensor:
        return self.step(u, terms.negated(), maps.conj(), iterate)
