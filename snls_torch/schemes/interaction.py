"""Explicit schemes of order 4 in the interaction picture, where the linear flow and any damping are exact."""

from abc import abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..equations.base import Equation, Iterate, Part
from ..equations.coefficients import Coefficients
from ..equations.maps.spectral import added, phi_functions
from ..model.fourier import abs2, to_grid, to_modes
from ..model.grid import Grid
from ..model.legendre import basis
from ..model.precision import as_stored
from .base import Scheme, Terms

Rate = Callable[[Tensor], Tensor]
# The start, the middle and the end of a step. What changes in time is projected on the lines, which keeps order 4.
NODES = basis(2, np.array([0.0, 0.5, 1.0])).tolist()


class Interaction(Scheme):
    """v+ = E v + an increment. They are not symplectic, and keep invariants only to their error.

    The noise acts as exact kicks on either side, at strong order 1. The two are independent, so that modes which the
    step does not resolve still get their variance.
    """

    widens = True
    needs = "rate"

    @property
    def moments(self) -> int:
        return 2

    def order(self, noisy: bool) -> int:
        return 1 if noisy else 4

    def inside(self, noisy: bool) -> frozenset[str]:
        return frozenset({"source", "decay", "potential", "lam"})

    @abstractmethod
    def weights(self, z: Tensor) -> dict[str, Tensor]:
        """What `increment` reads, for the flow E = exp(z)."""

    @abstractmethod
    def increment(self, v: Tensor, start: Rate, middle: Rate, end: Rate, w: dict[str, Tensor]) -> Tensor:
        """From the modes, dt times the rest of the equation at three times, and the weights."""

    def wants_tables(self, equation: Equation) -> bool:
        return True

    def tables(self, equation: Equation, dt: float, k: Any, c: Coefficients, dtype: Any) -> dict[str, Tensor]:
        decay = equation.total("decay", k, c) if "decay" in self.inside(True) else None
        z = -dt * (1j * equation.frequencies(k, c) + (0 if decay is None else decay))
        return {"flow": z.exp(), **{f"weight {name}": x.to(dtype) for name, x in self.weights(z).items()}}

    def maps(self, grid: Grid, dt: float, like: Tensor, equation: Equation) -> Equation:  # type: ignore[override]
        return equation

    def step(self, u: Tensor, terms: Terms, maps: Equation, iterate: Iterate) -> Tensor:
        """The rounding of an increment does not add up, so a kernel in single precision takes it in that."""
        v = to_modes(u, ndim := maps.grid.ndim)
        return to_grid(terms.c.flow * v + self._increment(v, terms, maps, iterate, as_stored).to(v.dtype), ndim)

    def unstep(self, u: Tensor, terms: Terms, maps: Equation, iterate: Iterate) -> Tensor:
        after, back = to_modes(u, ndim := maps.grid.ndim), 1 / terms.c.flow
        before = iterate(lambda v: back * (after - self._increment(v, terms, maps, iterate)), back * after)
        return to_grid(before, ndim)

    def _increment(
        self, v: Tensor, terms: Terms, equation: Equation, iterate: Iterate, cast: Rate = lambda x: x
    ) -> Tensor:
        def rate_at(part: Part) -> Rate:
            def rate(v: Tensor) -> Tensor:
                w = part.w if terms.has_w else None
                if "potential" in equation.roles:
                    w = added(w, terms.further("potential", abs2(to_grid(v, equation.grid.ndim))))
                return equation.rate(v, part._replace(w=w))

            return rate

        weights = {name: cast(x) for name, x in terms.c.starting_with("weight ").items()}
        start, middle, end = (rate_at(terms.over(node, iterate)) for node in NODES)
        return self.increment(cast(v), start, middle, end, weights)


@dataclass(frozen=True)
class InteractionRK4(Interaction):
    """The classical Runge-Kutta method on the field in the frame of the linear flow: RK4IP, or Lawson's method.

    It suits fields that the linear flow all but carries, as rough data and weak signals.
    """

    def weights(self, z: Tensor) -> dict[str, Tensor]:
        return {"half": torch.exp(z / 2)}

    def increment(self, v: Tensor, start: Rate, middle: Rate, end: Rate, w: dict[str, Tensor]) -> Tensor:
        half = w["half"]
        centre, a = half * v, half * start(v)
        b = middle(centre + 0.5 * a)
        c = middle(centre + 0.5 * b)
        return (half * (a + 2 * (b + c)) + end(half * (centre + c))) / 6


@dataclass(frozen=True)
class ExponentialRK4(Interaction):
    """Krogstad's method (2005): the rest of the equation is interpolated, and integrated exactly along the linear flow.

    It suits fields in which the two balance, as solitons. A steady state stays exactly as it is.
    """

    def weights(self, z: Tensor) -> dict[str, Tensor]:
        (q1, _), (q2, p2), (_, p3) = phi_functions(torch.stack([z / 2, z]))
        return {"half": torch.exp(z / 2), "q1": q1 / 2, "q2": q2, "p2": 2 * p2, "p3": 4 * p3 - p2}

    def increment(self, v: Tensor, start: Rate, middle: Rate, end: Rate, w: dict[str, Tensor]) -> Tensor:
        a = start(v)
        first = w["q1"] * a
        centre, whole = w["half"] * v + first, w["half"] * first + first  # the last is phi1(z) a
        b = middle(centre) - a
        c = middle(centre + w["q2"] * b) - a
        d = end(w["half"] * centre + first + w["p2"] * c) - a
        return whole + 0.5 * w["p2"] * (b + c) + w["p3"] * (d - b - c)
