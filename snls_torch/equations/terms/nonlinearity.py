"""Real functions of the intensity."""

import copy
from collections.abc import Callable, Hashable
from typing import Any, Self

import torch
from torch import Tensor

from ...model.grid import Grid
from ..coefficients import Coefficients
from .base import Term, is_zero
from .tape import Tape
from .tracing import taped


class Quintic(Term):
    """Adds coefficient |u|^4 to the potential."""

    role = "potential"
    coefficient: Any

    def __init__(self, coefficient: Any) -> None:
        super().__init__(coefficient=coefficient)

    def value(self, x: Tensor, c: Coefficients) -> Tensor:
        return c.coefficient * x * x

    @property
    def is_zero(self) -> bool:
        return is_zero(self.coefficient)


class Nonlinearity(Term):
    """Adds the real f(|u|^2) to the potential. Each of several fields feels its own intensity.

    Args:
        f: a function or module in torch, which acts on each entry alone. A network may take a last axis of length 1.
            Gradients reach every tensor that it uses, whether a module holds that or a closure.
    """

    role = "potential"
    lists = ("weights",)
    _tape: Tape

    def __init__(self, f: Callable[[Tensor], Tensor]) -> None:
        super().__init__()
        if not callable(f):
            raise TypeError(f"Nonlinearity takes a function of |u|^2, such as lambda rho: rho**2, not {f!r}.")
        self.f = f

    def coefficients(self, grid: Grid, shape: tuple[int, ...], like: Tensor) -> dict[str, Tensor]:
        return taped(self.f, shape, like)[1]

    def snapshot(self, shape: tuple[int, ...], like: Tensor) -> Self:
        other = copy.copy(self)
        with torch.no_grad():
            other._tape = taped(self.f, shape, like)[0]
        return other

    def value(self, x: Tensor, c: Coefficients) -> Tensor:
        values = self._tape(x, c)
        return values if values.dtype == x.dtype else values.to(x.dtype)  # a mask, a count, or a number times one

    @property
    def structure(self) -> Hashable:
        return self._tape.key
