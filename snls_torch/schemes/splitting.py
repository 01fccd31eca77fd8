"""Splitting: exact linear flows between kicks, which are the equation's local flow and its noise."""

from dataclasses import dataclass
from typing import ClassVar

import numpy as np
from torch import Tensor

from ..equations.base import Equation
from ..equations.flows import LinearFlows, kick
from ..equations.maps.spectral import GAUSS_NODES
from ..equations.snls import SNLS
from ..model.grid import Grid
from .base import Iterate, Scheme, Terms

GAUSS_KICKS = ((0.5, -0.5), (0.5, 0.5))  # w/2 + sqrt(3) h and w/2 - sqrt(3) h, in Legendre moments


class Splitting(Scheme):
    """A kick at each node, of the given combination of moments and the matching share of the local terms."""

    nodes: ClassVar[tuple[float, ...]]
    kicks: ClassVar[tuple[tuple[float, ...], ...]]
    invertible = widens = True
    needs = None

    @property
    def moments(self) -> int:
        return len(self.nodes)

    def maps(self, grid: Grid, dt: float, like: Tensor, equation: Equation | None = None) -> LinearFlows:
        """From the start of a step to each node in turn, and on to its end."""
        return LinearFlows(equation or SNLS(grid), (dt * np.diff([0, *self.nodes, 1])).tolist(), like)

    def step(self, u: Tensor, terms: Terms, maps: LinearFlows, iterate: Iterate) -> Tensor:
        parts = [terms.over(weights, iterate) for weights in self.kicks]
        for index, part in enumerate(parts):
            u = kick(maps.equation, maps(index, u, part), part)
        return maps(-1, u, parts[-1])

    def unstep(self, u: Tensor, terms: Terms, maps: LinearFlows, iterate: Iterate) -> Tensor:
        parts = [terms.negated().over(weights, iterate) for weights in self.kicks]
        u = maps(-1, u, parts[-1], backwards=True)
        for index, part in reversed([*enumerate(parts)]):
            u = maps(index, kick(maps.equation, u, part), part, backwards=True)
        return u


@dataclass(frozen=True)
class Strang(Splitting):
    """Half a linear flow, a kick, half a linear flow. Order 2 without noise on smooth data, strong order 1 with it.

    On `Wave`, this is the trigonometric method.
    """

    nodes = (0.5,)
    kicks = ((1.0,),)


@dataclass(frozen=True)
class GaussSplitting(Splitting):
    """Kicks at the two Gauss nodes, which use the path's areas. Strang's orders, with far smaller constants."""

    nodes = GAUSS_NODES
    kicks = GAUSS_KICKS
