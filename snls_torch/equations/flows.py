"""An equation's flows, as a scheme uses them."""

import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import Any, ClassVar

import torch
from torch import Tensor

from ..model.checks import finite_number
from ..model.fourier import each_axis, product_filter, to_grid, to_modes
from ..model.grid import on_cpu
from .base import Equation, Multiplier, Part
from .coefficients import Coefficients
from .maps.spectral import wave_vector


def _placed(multiplier: Multiplier, like: Tensor) -> Multiplier:
    def place(x: Tensor) -> Tensor:
        return x.to(like.device, like.dtype if x.is_complex() else like.dtype.to_real())

    return tuple(tuple(map(place, row)) for row in multiplier) if isinstance(multiplier, tuple) else place(multiplier)


def multiplied(multiplier: Multiplier, v: Tensor, axis: int) -> Tensor:
    """The modes `v`, whose rows lie along `axis`."""
    if not isinstance(multiplier, tuple):
        return multiplier * v
    columns = v.split(1, axis)
    rows = [[entry * column for entry, column in zip(row, columns, strict=True)] for row in multiplier]
    return torch.cat([sum(row[1:], row[0]) for row in rows], axis)


def _flow(equation: Equation, k: Any, t: float, c: Coefficients, damped: bool, known: Any = None) -> Any:
    multiplier = equation.linear_flow(k, t, c) if known is None else known
    decay = equation.total("decay", k, c) if damped else None
    return multiplier if decay is None else multiplier * torch.exp(-t * decay)


def _names(times: Sequence[float]) -> list[str]:
    return [f"flow{next(j for j, other in enumerate(times) if math.isclose(t, other, rel_tol=1e-14))}" for t in times]


def flow_tables(equation: Equation, times: Sequence[float], k: Any, c: Coefficients, damped: bool) -> dict[str, Tensor]:
    """The `Scheme.tables` that `LinearFlows` looks for."""
    distinct = dict(zip(_names(times), times, strict=True))
    return {name: _flow(equation, k, t, c, damped) for name, t in distinct.items()}


class LinearFlows:
    """The linear flow over each of some times, and if it is `damped` the decay of the equation's terms with it.

    It is made once if its coefficients are plain numbers, and once for each solve if there are `flow_tables`.
    """

    def __init__(self, equation: Equation, times: Sequence[float], like: Tensor, damped: bool = False) -> None:
        self.equation, self.times, self.damped, self.tables = equation, times, damped, dict[float, list[Any]]()
        self.names, is_product = _names(times), equation.separable and equation.grid.ndim > 1
        if (fixed := equation.fixed) is not None:
            k = wave_vector(equation.grid, x := on_cpu(equation.grid))
            c = equation.against_states({name: x.new_tensor(finite_number(y, name)) for name, y in fixed.items()})
            for t in dict.fromkeys([*times, *(-t for t in times if equation.reversible)]):
                factors = [(own,) for own in k] if is_product else [k]
                self.tables[t] = [_placed(equation.linear_flow(own, t, c), like) for own in factors]

    def __call__(self, index: int, u: Tensor, part: Part, backwards: bool = False) -> Tensor:
        if (name := self.names[index]) in part.c:
            multiplier = 1 / getattr(part.c, name) if backwards else getattr(part.c, name)
        else:
            t = -self.times[index] if backwards else self.times[index]
            first, *others = self.tables.get(t, [None])
            multiplier = _flow(self.equation, part.k, t, part.c, self.damped, first)
            if others:
                return product_filter([multiplier, *others], u)
        ndim = self.equation.grid.ndim
        u = to_grid(multiplied(multiplier, to_modes(u, ndim), -1 - ndim), ndim)
        return u if self.equation.is_complex else u.real


def decay_rates(equation: Equation, c: Coefficients, k: Any, dt: float) -> Tensor:
    """How fast each mode dies away under the linear flow and the damping. A flow that mixes rows counts as neutral."""
    multiplier, decay = equation.linear_flow(k, dt, c), equation.total("decay", k, c)
    own = 0 * each_axis(k)[0] if isinstance(multiplier, tuple) else -multiplier.abs().clamp(min=1e-300).log() / dt
    return own if decay is None else own + decay


def half_forced(equation: Equation, u: Tensor, part: Part) -> Tensor:
    return u if part.source is None else equation.forced(u, 0.5 * part.source)


def kick(equation: Equation, u: Tensor, part: Part) -> Tensor:
    """All but the linear flow."""
    return half_forced(equation, equation.local_flow(half_forced(equation, u, part), part), part)


class Resonance(ABC):
    """What the resonance midpoint rule needs of an equation, for one step size and precision."""

    late_source: ClassVar[bool] = False  # whether half of an additive noise follows the linear flow

    def __init__(self, equation: Equation, dt: float, like: Tensor) -> None:
        self.equation, self._flows = equation, LinearFlows(equation, [dt], like)

    def free(self, u: Tensor, part: Part, backwards: bool) -> Tensor:
        """The linear flow over the step."""
        return self._flows(0, u, part, backwards)

    @abstractmethod
    def stage(self, u: Tensor, part: Part) -> Tensor:
        """The solution of U = u + G(U)/2, where G is N integrated along the linear flow over the step, and `part.w`."""
