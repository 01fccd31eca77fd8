"""Splitting: exact linear flows between kicks, which are the equation's local flow and its noise."""

from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np
from torch import Tensor

from ..equations.base import Equation, Iterate
from ..equations.coefficients import Coefficients
from ..equations.flows import LinearFlows, flow_tables, kick
from ..equations.maps import spectral
from ..equations.maps.spectral import GAUSS_NODES
from ..model.fourier import abs2
from ..model.grid import Grid
from .base import Scheme, Terms

GAUSS_KICKS = ((0.5, -0.5), (0.5, 0.5))  # w/2 + sqrt(3) h and w/2 - sqrt(3) h, in Legendre moments


def _spans(dt: float, nodes: tuple[float, ...]) -> np.ndarray:
    return dt * np.diff([0, *nodes, 1])


class Splitting(Scheme):
    """A kick at each node, of the given combination of moments and the matching share of the local terms."""

    nodes: ClassVar[tuple[float, ...]]
    kicks: ClassVar[tuple[tuple[float, ...], ...]]
    invertible = widens = True
    needs = None

    @property
    def moments(self) -> int:
        return len(self.nodes)

    def inside(self, noisy: bool) -> frozenset[str]:
        return frozenset({"noise", "source", "decay", "lam"})

    def maps(self, grid: Grid, dt: float, like: Tensor, equation: Equation) -> LinearFlows:  # type: ignore[override]
        return LinearFlows(equation, _spans(dt, self.nodes).tolist(), like, damped="decay" in self.inside(True))

    def wants_tables(self, equation: Equation) -> bool:
        return equation.has_symbols

    def tables(self, equation: Equation, dt: float, k: Any, c: Coefficients, dtype: Any) -> dict[str, Tensor]:
        return flow_tables(equation, _spans(dt, self.nodes).tolist(), k, c, damped="decay" in self.inside(True))

    def step(self, u: Tensor, terms: Terms, maps: LinearFlows, iterate: Iterate) -> Tensor:
        return self._alternate(u, terms, maps, iterate, backwards=False)

    def unstep(self, u: Tensor, terms: Terms, maps: LinearFlows, iterate: Iterate) -> Tensor:
        return self._alternate(u, terms.negated(), maps, iterate, backwards=True)

    def _alternate(self, u: Tensor, terms: Terms, flow: LinearFlows, iterate: Iterate, backwards: bool) -> Tensor:
        order = slice(None, None, -1 if backwards else 1)

        def turned(u: Tensor, share: float) -> Tensor:
            """By the further local terms, if they are not split off."""
            if "potential" not in self.inside(True) & flow.equation.roles:
                return u
            return spectral.kick(u, share * terms.further("potential", abs2(u)), None)

        stages, (*firsts, last) = self._stages(flow.equation)[order], range(len(self.kicks) + 1)[order]
        for index, stage in zip(firsts, stages, strict=True):
            parts = [terms.over(weights, iterate) for weights in stage[order]]
            u = flow(index, u, parts[0], backwards)
            for weights, part in zip(stage[order], parts, strict=True):
                u = turned(kick(flow.equation, turned(u, weights[0] / 2), part), weights[0] / 2)
        return flow(last, u, parts[-1], backwards)

    def _stages(self, equation: Equation) -> list[list[tuple[float, ...]]]:
        """The kicks that follow each other at each node."""
        return [[weights] for weights in self.kicks]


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
