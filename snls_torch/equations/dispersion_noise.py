"""White-noise dispersion."""

from typing import Any

import torch
from torch import Tensor

from ..model.checks import coefficient, hold
from ..model.fourier import each_axis, squared
from ..model.grid import Grid
from ..model.noise import Channels, FlowNoise
from .maps.spectral import apply_multiplier


class DispersionNoise(FlowNoise):
    """`sigma u_xx o dB` on the left, with one real motion B that all fields share. It keeps the mass of each mode.

    Args:
        sigma: a number, a tensor with batch axes or a parameter. B is the path's W_0.
        kappa: multiplies sigma.
    """

    sigma: Any

    def __init__(self, sigma: Any, kappa: Any = 1.0) -> None:
        super().__init__(kappa)
        hold(self, "sigma", sigma)

    @property
    def is_silent(self) -> bool:
        return super().is_silent or (isinstance(self.sigma, float) and self.sigma == 0)

    def channels(self, grid: Grid) -> Channels:
        return Channels(1)

    def amplitude(self, grid: Grid, like: Tensor) -> Tensor:
        return self._scaled(coefficient(self.sigma, "sigma", like).unsqueeze(-1), "sigma")

    def field(self, amplitude: Tensor, draws: Tensor, n: Any) -> Tensor:
        return amplitude.unsqueeze(-2) * draws.real

    def flow(self, u: Tensor, increments: Tensor, k: Any) -> Tensor:
        phase = increments[(..., *[None] * (u.ndim - 2))] * squared(k)
        return apply_multiplier(torch.exp(-1j * phase), u, len(each_axis(k)))
