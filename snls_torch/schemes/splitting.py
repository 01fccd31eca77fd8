"""Explicit splitting: exact free flows between exact pointwise kicks. In space it is collocation."""

from dataclasses import dataclass
from typing import ClassVar

import numpy as np
from torch import Tensor

from ..equations.maps.spectral import GAUSS_NODES, apply_multiplier, constant, flow_multiplier, kick
from ..model.grid import Grid, wavenumbers
from .base import Iterate, Scheme, Terms

GAUSS_KICKS = ((0.5, -0.5), (0.5, 0.5))  # w/2 + sqrt(3) h and w/2 - sqrt(3) h, in Legendre moments


def flows_between(grid: Grid, dt: float, nodes: tuple[float, ...]) -> np.ndarray:
    """The free flows from the start of a step to each node in turn, and on to its end."""
    return flow_multiplier(wavenumbers(grid), dt * np.diff([0, *nodes, 1])[:, None])


class Splitting(Scheme):
    """A kick at each node, of the given combination of moments and the matching share of the cubic term."""

    nodes: ClassVar[tuple[float, ...]]
    kicks: ClassVar[tuple[tuple[float, ...], ...]]
    invertible = widens = True

    @property
    def moments(self) -> int:
        return len(self.nodes)

    def maps(self, grid: Grid, dt: float, like: Tensor) -> Tensor:
        return constant(flows_between(grid, dt, self.nodes), like)

    def step(self, u: Tensor, terms: Terms, maps: Tensor, iterate: Iterate) -> Tensor:
        return _alternate(u, terms, maps, self.kicks)

    def unstep(self, u: Tensor, terms: Terms, maps: Tensor, iterate: Iterate) -> Tensor:
        return _alternate(u, terms.negated(), maps.conj(), self.kicks[::-1])  # the nodes are symmetric


def _alternate(u: Tensor, terms: Terms, flows: Tensor, kicks: tuple[tuple[float, ...], ...]) -> Tensor:
    for flow, weights in zip(flows, kicks, strict=False):
        u = kick(apply_multiplier(flow, u), *terms.part(*weights), weights[0] * terms.strength)
    return apply_multiplier(flows[-1], u)


@dataclass(frozen=True)
class Strang(Splitting):
    """Half a free flow, a kick, half a free flow. Order 2 without noise on smooth data, strong order 1 with it."""

    nodes = (0.5,)
    kicks = ((1.0,),)


@dataclass(frozen=True)
class GaussSplitting(Splitting):
    """Kicks at the two Gauss nodes, which use the path's areas. Strang's orders, with far smaller constants."""

    nodes = GAUSS_NODES
    kicks = GAUSS_KICKS
