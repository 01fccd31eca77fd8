"""The equation of `peers.py`, as a careful user would give it to torchsde."""

from typing import Any

import torch
import torchsde
from torch import Tensor

from .peers import Spectral


class _Interaction(torchsde.SDEStratonovich):
    """The equation for exp(i t k^2) v, with real and imaginary parts apart. The noise is never a matrix."""

    def __init__(self, n: int, space: str) -> None:
        super().__init__("general")
        self.spectral, self.galerkin = Spectral(torch, (n,), 0.0), space == "Galerkin"

    def f_and_g_prod(self, t: Tensor, y: Tensor, w: Tensor) -> tuple[Tensor, Tensor]:
        spectral, flow = self.spectral, torch.exp(-1j * t * self.spectral.k**2)
        v = flow * torch.view_as_complex(y.unflatten(-1, (-1, 2)))
        u = spectral.padded(v) if self.galerkin else spectral.values(v)
        cubic = spectral.modes((u.real**2 + u.imag**2) * u)
        terms = spectral.inner(cubic) if self.galerkin else cubic, spectral.modes(w * u[..., :: 1 + self.galerkin])
        drift, noise = (torch.view_as_real(-1j * flow.conj() * term).flatten(-2) for term in terms)
        return drift, noise


class _Replay(torchsde.BaseBrownian):
    """Hands out stored fields, which is faster than any of the library's own Brownian motions."""

    dtype, device, levy_area_approximation = torch.float64, torch.device("cpu"), "none"
    shape: Any = None

    def __init__(self, w: Tensor, dt: float) -> None:
        self.w, self.dt, self.shape = w, dt, w.shape[1:]

    def __call__(self, start: Tensor, *_: Any, **__: Any) -> Tensor:
        return self.w[round(float(start) / self.dt)]

    def __repr__(self) -> str:
        return "Replay"


def torchsde_solve(u: Tensor, w: Tensor, dt: float, method: str, space: str = "Galerkin") -> Tensor:
    equation, times = _Interaction(u.shape[-1], space), torch.tensor([0, len(w) * dt], dtype=torch.float64)
    start = torch.view_as_real(equation.spectral.modes(u)).flatten(-2)
    end = torchsde.sdeint(equation, start, times, _Replay(w, dt), method, dt)[-1]
    v = torch.view_as_complex(end.unflatten(-1, (-1, 2)))
    return equation.spectral.values(torch.exp(-1j * times[-1] * equation.spectral.k**2) * v)
