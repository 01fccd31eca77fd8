"""What the Schrödinger equations share: a kinetic and a local potential energy, and the collapse that those allow."""

import math
from abc import abstractmethod
from typing import Any

import torch
from torch import Tensor

from ..model.fourier import abs2
from .base import Equation
from .coefficients import Coefficients

TOWNES = 11.7008965  # no collapse in two dimensions has less mass, for unit dispersion and lam = -1
PEAKED = 20.0  # a peak is this many times deeper than the mean. The highest of a random field is about log(points).
PHASE = 0.25  # a step does not follow a peak that it turns by more. Its error would stop the collapse.


class Schrodinger(Equation):
    """Without noise and damping, i u_t = kinetic(k) u + (V + interaction(|u|^2)) u on the modes that it keeps."""

    @abstractmethod
    def kinetic(self, k: Any, c: Coefficients) -> Tensor: ...

    @abstractmethod
    def interaction(self, density: Tensor, c: Coefficients) -> Tensor:
        """The potential that the fields make themselves."""

    @abstractmethod
    def spread(self, c: Coefficients) -> Any:
        """The d for which the kinetic energy of short waves is d |k|^2, or 0 if there is none."""

    @abstractmethod
    def may_attract(self) -> bool:
        """False if plain numbers show that the interaction repels."""

    def linear_flow(self, k: Any, t: float, c: Coefficients) -> Tensor:
        return torch.exp(-1j * t * self.frequencies(k, c))

    def kept(self, k: Any) -> Tensor | None:
        """1 at the modes that it keeps and 0 at the others, unless it keeps all."""
        return None

    @property
    def can_collapse(self) -> bool:
        return self.grid.ndim > 1 and self.may_attract()

    def collapsed(self, u: Tensor, c: Coefficients, dt: float) -> Tensor:
        """That is, if it has dug itself a narrow well, deeper than the kinetic energy of half the largest wavenumber.

        It depends on the state alone, so a run stops at the same step however it is cut into legs.
        """
        grid, well = self.grid, -self.interaction(abs2(u), c)
        spread, axes = self.spread(c), [*range(-len(self.shape), 0)]
        sign = (spread > 0) * 1 - (spread < 0) * 1
        depth, size = torch.relu(sign * well), sign * spread
        by_grid = size * (math.pi / 2 / max(axis.dx for axis in grid.axes)) ** 2
        deep = (depth > by_grid) | (dt * depth > PHASE)
        whole, in_peaks, count = (x.sum(axes, keepdim=True) for x in (depth, deep * depth, deep))
        is_peaked = in_peaks > PEAKED / math.prod(depth.shape[axes[0] :]) * whole * count
        return (is_peaked & (grid.cell * whole > TOWNES * size) if grid.ndim == 2 else is_peaked).sum(axes)
