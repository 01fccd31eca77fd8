"""The Korteweg-de Vries equation."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..model.fourier import abs2, mirrored, to_grid, to_modes
from ..model.grid import Grid, on_cpu, wavenumbers
from ..model.noise import AdditiveNoise
from ..model.solitons import one_number, sech
from .base import Equation, Part
from .coefficients import Coefficients
from .flows import Resonance
from .maps.spectral import constant, project, refine


def _odd(k: Tensor) -> Tensor:
    """The wavenumbers of an odd derivative, which is zero for the Nyquist mode."""
    return (k - mirrored(k)) / 2


def _resolved(v: Tensor, k: Tensor) -> Tensor:
    """The values on the padded grid, without the Nyquist mode."""
    return refine(v * (_odd(k) == k).to(k.dtype)).real


class KdV(Equation):
    """du + (u_xxx + lam u u_x) dt = kappa dW on a torus, for real states (*batch, n).

    Every scheme takes the exact Galerkin sum of the quadratic term. The Nyquist mode takes no part, and stays as it is.

    Args:
        lam: a number, a tensor with batch axes or a parameter.
        noise: None, or a real `AdditiveNoise`.
    """

    lam: Any
    is_complex = False
    offers = ("midpoint",)
    kept_without_noise = ("mass", "energy")
    reversible = True
    iterates_in_single = False  # the resonance map rounds the square of int u, which is large on a long torus

    def __init__(self, grid: Grid, lam: Any = 6.0, noise: Any = None) -> None:
        super().__init__(grid, noise, lam=lam)

    def linear_flow(self, k: Tensor, t: float, c: Coefficients) -> Tensor:
        return torch.exp(1j * t * _odd(k) ** 3)

    def local_flow(self, u: Tensor, part: Part) -> Tensor:
        """Burgers' equation has no closed flow. The implicit midpoint rule keeps its mass, and is symplectic."""
        v, gain = to_modes(u), -0.25j * part.strength * _odd(part.k)
        stage = part.iterate(lambda stage: v + gain * project(_resolved(stage, part.k) ** 2, self.grid.n), v)
        return to_grid(2 * stage - v).real

    def resonance(self, dt: float, like: Tensor) -> Resonance:
        return QuadraticResonance(self, dt, like)

    def stiffness(self, size: float) -> tuple[float, str]:
        return size * self.grid.dk * (self.grid.n // 2), "max|u| kmax"

    def hamiltonian(self, u: Tensor, c: Coefficients) -> Tensor:
        """int u_x^2 / 2 - lam u^3 / 6."""
        v, k = to_modes(u), constant(wavenumbers(self.grid), u)
        return self.integral(self.grid.n / 2 * abs2(_odd(k) * v)) - self.integral(c.lam / 6 * _resolved(v, k) ** 3)

    def further_invariants(self, u: Tensor, c: Coefficients) -> dict[str, Tensor]:
        return {"area": self.integral(u)}

    @property
    def conserved(self) -> set[str]:
        lifts = any(noise.amplitude(self.grid, on_cpu(self.grid))[..., 0].any() for noise in self.active_noises)
        return set() if lifts else super().conserved | {"area"}

    def mean_laws(self, start: dict[str, Tensor], t: Tensor, c: Coefficients) -> dict[str, Tensor]:
        noises, length = [noise for noise in self.active_noises if isinstance(noise, AdditiveNoise)], self.grid.length
        plain, slope = (t * sum(noise.variance(self.grid, t, order) for noise in noises) for order in (0, 1))
        energy = start["energy"] + (length * slope - c.lam * start["area"] * plain) / 2
        return {"mass": start["mass"] + length * plain, "energy": energy, "area": start["area"] + 0 * t}

    def state_of(self, waves: np.ndarray) -> np.ndarray:
        n = self.grid.n
        return np.fft.irfft(np.fft.rfft(waves[..., 0, :].real)[..., : (n + 1) // 2], n)

    def soliton_at(self, y: np.ndarray, a: float, velocity: float) -> np.ndarray:
        """(3c / lam) sech^2(sqrt(c) y / 2), with the speed c = 4 a^2."""
        if velocity or not (lam := one_number(self.lam, "lam")):
            raise ValueError("A soliton of KdV needs a lam other than 0, and takes no velocity: its speed is 4 a^2.")
        return 12 * a**2 / lam * sech(a * y) ** 2


class QuadraticResonance(Resonance):
    """The phase k^3 - k1^3 - k2^3 = 3 k k1 k2 factorises, so the quadratic term integrates exactly.

    With a = v / (ik) and b = E a, the modes other than the mean give G = -lam/6 (conj(E) (b^2) - (a^2)). With the
    slope s = (E - 1) / dt and d = s a, that is -lam dt/6 (conj(s) (b^2) + (d (a + b))), in which nothing cancels. All
    these fields are real, so two share each transform. The mean only advects, which is solved without iterating.
    """

    late_source = True

    def __init__(self, equation: KdV, dt: float, like: Tensor) -> None:
        super().__init__(equation, dt, like)
        k = _odd(torch.from_numpy(wavenumbers(equation.grid)))
        slope = torch.expm1(1j * dt * k**3) / dt
        unit = min(1.9 / dt, (equation.grid.dk * equation.grid.n / 2) ** 3)  # keeps d / unit below a
        self.n, self.reach = equation.grid.n, dt * unit
        self.k = k.to(like.device, like.dtype.to_real())
        self.pack = (torch.where(k == 0, 0, 1 / k) * (slope / unit - 1j)).to(like)
        self.unpack = ((k != 0) * (slope.conj() - 1j * unit) / -24).to(like)

    def stage(self, u: Tensor, part: Part) -> Tensor:
        def update(stage: Tensor) -> Tensor:
            both = refine(self.pack * stage)
            a, d = both.real, both.imag
            b = a + self.reach * d
            half = self.unpack * project(torch.complex(b * b, d * (a + b)), self.n)
            return start + gain * (half + mirrored(half).conj())

        v = to_modes(u)
        resolvent = 1 / (1 + 0.5j * part.strength * v[..., :1].real * self.k)
        start, gain = resolvent * v, resolvent * part.strength
        return to_grid(part.iterate(update, start)).real
