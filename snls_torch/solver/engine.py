"""What a back end must do."""

from abc import ABC, abstractmethod
from typing import NamedTuple

import numpy as np
from torch import Tensor

from .problem import Leg, Problem
from .step import Inputs


class Gradients(NamedTuple):
    """Per sample. Inputs whose gradient was not asked for have None."""

    u: Tensor
    inputs: list[Tensor | None]
    report: np.ndarray


class Engine(ABC):
    name: str
    room = 32  # a stretch that cannot be reversed is replayed with this many checkpoints

    def __init__(self, problem: Problem, stop_on_failure: bool = True) -> None:
        self.problem, self.stop_on_failure = problem, stop_on_failure

    @abstractmethod
    def advance(self, leg: Leg, u: Tensor, inputs: Inputs) -> tuple[Tensor, np.ndarray]:
        """The states (batch, marks, *shape) and the report. States after a failure are undefined."""

    def replay(self, leg: Leg, u: Tensor, inputs: Inputs) -> Tensor:
        """The states of a leg that has been taken before, and so needs no report."""
        return self.advance(leg, u, inputs)[0]

    @abstractmethod
    def retreat(
        self, leg: Leg, states: Tensor, cotangents: Tensor, inputs: Inputs, wanted: tuple[bool, ...]
    ) -> Gradients | None:
        """Go back through a leg, inverting steps to rebuild the states between its marks. None if it cannot invert."""


def zero_gradients(inputs: Inputs, wanted: tuple[bool, ...], batch: int) -> list[Tensor | None]:
    return [
        tensor.new_zeros(batch, *tensor.shape[1:]) if tensor is not None and want else None
        for tensor, want in zip(inputs, wanted, strict=True)
    ]


def add_gradients(totals: list[Tensor | None], parts: list[Tensor | None], begin: int, end: int) -> None:
    """Add the gradients of the steps from `begin` to `end` to those of their leg."""
    for total, part in zip(Inputs(*totals).window(begin, end), parts, strict=True):
        if total is not None and part is not None:
            total += part
