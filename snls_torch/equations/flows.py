"""An equation's flows, as a scheme uses them."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import ClassVar

import torch
from torch import Tensor

from ..model.checks import finite_number
from ..model.fourier import to_grid, to_modes
from ..model.grid import wavenumbers
from .base import Equation, Multiplier, Part


def _placed(multiplier: Multiplier, like: Tensor) -> Multiplier:
    def place(x: Tensor) -> Tensor:
        return x.to(like.device, like.dtype if x.is_complex() else like.dtype.to_real())

    return tuple(tuple(map(place, row)) for row in multiplier) if isinstance(multiplier, tuple) else place(multiplier)


def _times(multiplier: Multiplier, v: Tensor) -> Tensor:
    if not isinstance(multiplier, tuple):
        return multiplier * v
    columns = v.split(1, -2)
    rows = [[entry * column for entry, column in zip(row, columns, strict=True)] for row in multiplier]
    return torch.cat([sum(row[1:], row[0]) for row in rows], -2)


class LinearFlows:
    """The linear flow over each of some times. It is tabulated, unless one of its coefficients is a tensor."""

    def __init__(self, equation: Equation, times: Sequence[float], like: Tensor) -> None:
        self.equation, self.times, self.tables = equation, times, dict[float, Multiplier]()
        if (fixed := equation.fixed) is not None:
            k = torch.from_numpy(wavenumbers(equation.grid))
            c = equation.against_states({name: k.new_tensor(finite_number(x, name)) for name, x in fixed.items()})
            for t in dict.fromkeys([*times, *(-t for t in times if equation.reversible)]):
                self.tables[t] = _placed(equation.linear_flow(k, t, c), like)

    def __call__(self, index: int, u: Tensor, part: Part, backwards: bool = False) -> Tensor:
        t = -self.times[index] if backwards else self.times[index]
        multiplier = self.tables[t] if t in self.tables else self.equation.linear_flow(part.k, t, part.c)
        u = to_grid(_times(multiplier, to_modes(u)))
        return u if self.equation.is_complex else u.real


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
