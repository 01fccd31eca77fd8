"""Named noise spectra, to pass as `phi`."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from .checks import finite_number, positive_number

__all__ = ["Gaussian", "PowerLaw", "White"]


@dataclass(frozen=True)
class PowerLaw:
    """phi_k = |k|^-exponent, and phi_0 = 0."""

    exponent: float = 2.0

    def __post_init__(self) -> None:
        finite_number(self.exponent, "exponent")

    def __call__(self, k: Tensor) -> Tensor:
        return torch.where(k == 0, 0, k.abs() ** -self.exponent)


@dataclass(frozen=True)
class Gaussian:
    """The spectrum of the covariance exp(-(x - y)^2 / (2 correlation_length^2)), wrapped around the torus."""

    correlation_length: float

    def __post_init__(self) -> None:
        positive_number(self.correlation_length, "correlation_length")

    def __call__(self, k: Tensor) -> Tensor:
        width, scale = self.correlation_length, k.new_ones(())
        for axis in range(k.ndim):  # |k| is given on the grid's modes, so mode 1 of each axis tells its length
            scale = scale * (width * k[*[int(other == axis) for other in range(k.ndim)]] / math.sqrt(2 * math.pi))
        return scale.sqrt() * torch.exp(-((width * k) ** 2) / 4)


@dataclass(frozen=True)
class White:
    """phi_k = 1 for |k| <= cutoff, and 0 above."""

    cutoff: float

    def __post_init__(self) -> None:
        positive_number(self.cutoff, "cutoff")

    def __call__(self, k: Tensor) -> Tensor:
        return (k.abs() <= self.cutoff * (1 + 4 * torch.finfo(k.dtype).eps)).to(k.dtype)
