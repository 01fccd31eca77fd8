"""What a back end must do."""

from abc import ABC, abstractmethod
from typing import NamedTuple

import numpy as np
from torch import Tensor

from .inputs import Inputs, window
from .problem import Leg, Problem

KEPT_POINTS = 2**22  # on a CPU; with their cotangents, 134 MB in complex128


class Gradients(NamedTuple):
    """Per sample, and of the inputs that were asked for."""

    u: Tensor
    inputs: Inputs
    report: np.ndarray


class Engine(ABC):
    name: str

    def __init__(self, problem: Problem, stop_on_failure: bool = True) -> None:
        self.problem, self.stop_on_failure = problem, stop_on_failure
        self.room = room_for(
            problem, KEPT_POINTS
        )  # a stretch that cannot be reversed is replayed with this many states

    @abstractmethod
    def advance(self, leg: Leg, u: Tensor, inputs: Inputs) -> tuple[Tensor, np.ndarray]:
        """The states (batch, marks, *shape) and the report. States after a failure are undefined."""

    def replay(self, leg: Leg, u: Tensor, inputs: Inputs) -> Tensor:
        """The states of a leg that has been taken before, and so needs no report."""
        return self.advance(leg, u, inputs)[0]

    @abstractmethod
    def retreat(
        self, leg: Leg, states: Tensor, cotangents: Tensor, inputs: Inputs, wanted: tuple[str, ...]
    ) -> Gradients | None:
        """Go back through a leg, inverting steps to rebuild the states between its marks. None if it cannot invert."""


def room_for(problem: Problem, points: int) -> int:
    return max(32, points // max(1, problem.u0.numel()))


def zero_gradients(inputs: Inputs, wanted: tuple[str, ...], batch: int) -> Inputs:
    return {name: inputs[name].new_zeros(batch, *inputs[name].shape[1:]) for name in wanted}


def add_gradients(totals: Inputs, parts: Inputs, begin: int, end: int) -> None:
    """Add the gradients of the steps from `begin` to `end` to those of their leg."""
    for name, total in window(totals, begin, end).items():
        total += parts[name]
