"""What a back end must do."""

from abc import ABC, abstractmethod
from typing import NamedTuple

import numpy as np
from torch import Tensor

from .inputs import Inputs, window
from .problem import Leg, Problem

# On a CPU: the most that a replay keeps, which is 67 MB in complex128, and what suits the cache.
KEPT_POINTS, JOINED_POINTS = 2**22, 2**18


class Gradients(NamedTuple):
    """Per sample, and of the inputs that were asked for."""

    u: Tensor
    inputs: Inputs
    report: np.ndarray


class Engine(ABC):
    name: str

    def __init__(self, problem: Problem, stop_on_failure: bool = True) -> None:
        self.problem, self.stop_on_failure = problem, stop_on_failure
        self.room = room_for(problem, KEPT_POINTS)  # the states with which a stretch is replayed, at most
        self.joined = min(self.room, room_for(problem, JOINED_POINTS))  # shorter stretches are replayed together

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
        """Go back through a leg, inverting steps to rebuild the states between its marks. None if it cannot invert.

        The `cotangents` are those of the marks or, if all others are zero, of the last alone.
        """


def room_for(problem: Problem, points: int) -> int:
    return max(32, points // max(1, problem.u0.numel()))


def zero_gradients(inputs: Inputs, wanted: tuple[str, ...], batch: int) -> Inputs:
    return {name: inputs[name].new_zeros(batch, *inputs[name].shape[1:]) for name in wanted}


def add_gradients(totals: Inputs, parts: Inputs, begin: int, end: int) -> None:
    """Add the gradients of the steps from `begin` to `end` to those of their leg."""
    for name, total in window(totals, begin, end).items():
        total += parts[name]
