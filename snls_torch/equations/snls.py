"""The cubic Schrödinger equation."""

from collections.abc import Sequence
from typing import Any, ClassVar

import numpy as np
import torch
from torch import Tensor

from ..model.fourier import abs2, interpolated, to_grid, to_modes
from ..model.grid import Grid, wavenumbers
from ..model.initial import bright_soliton
from ..model.noise import AdditiveNoise, BasisNoise, ComplexNoise, Noise, RealNoise
from .base import Coefficients, Equation, Part
from .flows import Resonance
from .maps.pairing import Pairing
from .maps.resonance import ResonanceMaps
from .maps.spectral import apply_multiplier, cayley, constant, flow_multiplier, kick
from .terms import LocalPotential


class SNLS(Equation):
    """i du + (u_xx - lam |u|^2 u - V u) dt = kappa u o dW on a torus, in the Stratonovich sense.

    Args:
        lam: positive defocuses, negative focuses. A number, a tensor with batch axes or a parameter.
        noise: None for the deterministic equation.
        potential: real values (..., n), a number, or a function or module `V(x)` or `V(t, x)` that returns them.
            Arguments named `x` and `t` may come in either order.
        terms: further terms, such as `terms.Quintic(0.3)`.
    """

    lam: Any
    _names = ("lam",)  # for an equation that release 0.1 pickled
    noises: ClassVar[tuple[type[Noise], ...]] = (RealNoise, ComplexNoise, AdditiveNoise, BasisNoise, Noise)
    offers: ClassVar[tuple[str, ...]] = ("midpoint", "averaged", "cubic")
    kept_without_noise = ("mass", "energy")
    reversible = True

    def __init__(
        self,
        grid: Grid,
        lam: Any = 1.0,
        noise: Noise | None = None,
        potential: Any = None,
        *,
        terms: Sequence[LocalPotential] = (),
    ) -> None:
        super().__init__(grid, noise, potential, lam=lam)
        if not isinstance(terms, Sequence) or not all(isinstance(term, LocalPotential) for term in terms):
            raise TypeError(f"terms must be a list of terms such as terms.Quintic(0.3), not {terms!r}.")
        self.terms = tuple(terms)

    def pairing(self, c: Coefficients) -> Pairing:
        """How its fields meet in the cubic term."""
        return Pairing()

    def linear_flow(self, k: Tensor, t: float, c: Coefficients) -> Tensor:
        return flow_multiplier(k, t)

    def local_flow(self, u: Tensor, part: Part) -> Tensor:
        return kick(u, part.w, None, part.strength, self.pairing(part.c).felt)

    def forced(self, u: Tensor, source: Tensor) -> Tensor:
        return u - 1j * source

    def split_off(self, u: Tensor, potential: Tensor | None, dt: float, share: float) -> Tensor:
        """Each part keeps |u|, so their order does not matter."""
        for term in self.terms:
            u = term.flow(u, dt, share)
        return u if potential is None else kick(u, share * potential, None)

    def resonance(self, dt: float, like: Tensor) -> Resonance:
        return CubicResonance(self, dt, like)

    def stiffness(self, size: float) -> tuple[float, str]:
        return size * size, "max|u|^2"

    def hamiltonian(self, u: Tensor, c: Coefficients) -> Tensor:
        """1/2 int |u_x|^2 + lam/4 int |u|^4, with the quartic term on the padded grid, and the further terms."""
        k, fine = constant(wavenumbers(self.grid), u), abs2(interpolated(u, 2 * self.grid.n))
        density = self.grid.n / 2 * k**2 * abs2(to_modes(u))
        for term in self.terms:
            density = density + term.energy_density(abs2(u))
        return self.integral(density) + self.integral(c.lam / 4 * fine * self.pairing(c).felt(fine))

    @property
    def conserved(self) -> set[str]:
        if self.noise is not None and self.is_noisy:
            return {"mass"} if self.noise.conserves_mass else set()
        return {"mass"} if self.time_dependent else super().conserved

    def mean_laws(self, start: dict[str, Tensor], t: Tensor, c: Coefficients) -> dict[str, Tensor]:
        noise, grid, mass = self.noise, self.grid, start["mass"]
        if isinstance(noise, AdditiveNoise):
            return {"mass": mass + self.fields * grid.length * noise.variance(grid, mass) * t}
        if isinstance(noise, ComplexNoise):
            return {"mass": mass * torch.exp(noise.variance(grid, mass) * t)}
        if isinstance(noise, RealNoise) and not self.time_dependent:
            return {"energy": start["energy"] + mass / 2 * noise.variance(grid, mass, derivative=1) * t}
        return {}

    def soliton_at(self, y: np.ndarray, a: float, velocity: float) -> np.ndarray:
        return bright_soliton(y, a, self.lam, velocity)


def require_cubic(equation: Equation, user: str) -> None:
    if "cubic" not in equation.offers:
        raise ValueError(f"{user} is for SNLS, and not for {type(equation).__name__}.")


class CubicResonance(ResonanceMaps, Resonance):
    """U = (u + G(U)/2) / (1 + i w/2). The noise is linear, so it needs no iteration."""

    equation: SNLS

    def __init__(self, equation: SNLS, dt: float, like: Tensor, padding: bool = True) -> None:
        super().__init__(equation.grid, dt, like, padding)
        self.equation = equation

    def free(self, u: Tensor, part: Part, backwards: bool) -> Tensor:
        return apply_multiplier(self.flow.conj() if backwards else self.flow, u)

    def stage(self, u: Tensor, part: Part) -> Tensor:
        pairing, resolvent, gain = self.equation.pairing(part.c), 1 / (1 + 0.5j * part.w), -0.5j * part.strength
        guess = cayley(u, part.w + part.strength * pairing.felt(abs2(u)))  # the cubic term is nearly local
        return part.iterate(lambda U: resolvent * (u + gain * to_grid(self.midpoint(to_modes(U), pairing))), guess)
