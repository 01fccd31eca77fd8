"""The nonlinear wave, or Klein-Gordon, equation."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..model.fourier import abs2, squared, to_modes
from ..model.grid import AXES, Grid, mesh, odd_wavenumbers, squared_wavenumbers
from ..model.noise import AdditiveNoise, BasisNoise, RealNoise
from .base import Equation, Multiplier, Part
from .coefficients import Coefficients
from .maps.spectral import constant, positive_root, wave_vector


class Wave(Equation):
    """du = p dt, dp = (u_xx - mass^2 u - lam u^3) dt + noise on a torus, for real states (*batch, 2, n) of u and p.

    The linear flow turns each mode's pair exactly, so splitting on it is the trigonometric method. The cubic term is
    taken on the grid.

    Args:
        mass, lam: numbers, tensors with batch axes or parameters.
        noise: None, `kappa dW` for a real `AdditiveNoise`, or `kappa u dW` for `RealNoise` or `BasisNoise`. It acts
            on p through u, so Itô and Stratonovich agree.
    """

    mass: Any
    lam: Any
    components = ("u", "u_t")
    fields = 1
    is_complex = False
    linear = ("mass",)
    noises = (AdditiveNoise, RealNoise, BasisNoise)
    kept_without_noise = ("energy",)
    reversible = takes_ito = any_dimension = has_exact_kicks = True

    def __init__(self, grid: Grid, mass: Any = 0.0, lam: Any = 1.0, noise: Any = None) -> None:
        super().__init__(grid, noise, mass=mass, lam=lam)

    def linear_flow(self, k: Any, t: float, c: Coefficients) -> Multiplier:
        omega = positive_root(c.mass**2, squared(k))
        cosine, sine = torch.cos(t * omega), torch.sin(t * omega)
        return (cosine, sine / omega), (-omega * sine, cosine)

    def local_flow(self, u: Tensor, part: Part) -> Tensor:
        x = self.amplitudes(u)
        return self.forced(u, (part.w - part.strength * x * x) * x)

    def forced(self, u: Tensor, source: Tensor) -> Tensor:
        x, p = u.split(1, self.row_axis)
        return torch.cat([x, p + source], self.row_axis)

    def amplitudes(self, u: Any) -> Any:
        return u[..., :1, *[slice(None)] * self.grid.ndim]

    def hamiltonian(self, u: Tensor, c: Coefficients) -> Tensor:
        """int (p^2 + u_x^2 + mass^2 u^2) / 2 + lam u^4 / 4."""
        (x, p), k = u.split(1, self.row_axis), wave_vector(self.grid, u)
        slope = self.grid.size * squared(k) * abs2(to_modes(x, self.grid.ndim))
        return self.integral((p**2 + slope + (c.mass * x) ** 2) / 2 + c.lam / 4 * x**4)

    def further_invariants(self, u: Tensor, c: Coefficients) -> dict[str, Tensor]:
        """The momentum -int p u_x, to which the Nyquist mode adds nothing."""
        x, p = to_modes(u, self.grid.ndim).split(1, self.row_axis)
        flux, moving = (p.conj() * x).imag, (constant(k, u) for k in mesh(self.grid, odd_wavenumbers))
        return {name: self.integral(self.grid.size * k * flux) for name, k in zip(self._momenta, moving, strict=True)}

    @property
    def _momenta(self) -> list[str]:
        return [f"momentum_{axis}" for axis in AXES[: self.grid.ndim]] if self.grid.ndim > 1 else ["momentum"]

    @property
    def conserved(self) -> set[str]:
        return set() if self.is_noisy else super().conserved | {*self._momenta}

    def mean_laws(self, start: dict[str, Tensor], t: Tensor, c: Coefficients) -> dict[str, Tensor]:
        variances = [noise.variance(self.grid, t) for noise in self.active_noises if isinstance(noise, AdditiveNoise)]
        if len(variances) < len(self.active_noises):
            return {}
        return {"energy": start["energy"] + self.grid.volume / 2 * sum(variances) * t}

    def state_of(self, waves: np.ndarray) -> np.ndarray:
        """Each mode travels as it would with no mass, so p is as rough as u_x."""
        dims = self.grid.dims
        p = np.fft.ifftn(np.sqrt(squared_wavenumbers(self.grid)) * np.fft.fftn(waves.imag, axes=dims), axes=dims)
        return np.concatenate([waves.real, p.real], self.row_axis)
