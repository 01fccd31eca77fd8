"""The fused CPU back end: hands a leg to the kernels."""

import functools
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..kernels.forcing import Arrays, Stream
from ..kernels.launch import STEPS, launcher
from ..kernels.tables import row_size
from ..model import philox
from ..model.checks import to_numpy
from ..model.noise import BasisNoise, RealNoise
from ..model.paths import BrownianPath
from . import report as reports
from .engine import Engine, Gradients, zero_gradients
from .problem import Inputs, Leg, Problem
from .torch_engine import TorchEngine

REAL = {torch.complex128: np.float64, torch.complex64: np.float32}


def obstacle(problem: Problem) -> str | None:
    """Why the kernels cannot run this problem, if they cannot."""
    scheme, n = problem.scheme, problem.grid.n
    if type(scheme) not in STEPS:
        return f"it has no kernel for {type(scheme).__name__}"
    if problem.noise is not None and type(problem.noise) not in (RealNoise, BasisNoise):
        return f"it has no kernel for {type(problem.noise).__name__}"
    if not getattr(scheme, "padding", True) and n != row_size(n, REAL[problem.dtype]):
        return f"without padding it needs n to be a power of two, at least {row_size(4, REAL[problem.dtype])}"
    return None


def _array(tensor: Tensor) -> np.ndarray:
    return np.ascontiguousarray(to_numpy(tensor))


@functools.cache
def _absent(dtype: Any) -> Arrays:
    empty = [np.empty((0,) * axes, dtype) for axes in (1, 2, 3, 4)]
    return Arrays(*empty, np.empty((0,) * 4, np.result_type(dtype, np.complex64)))  # type: ignore[call-arg]


class FusedEngine(Engine):
    name = "fused"

    def __init__(self, problem: Problem, stop_on_failure: bool = True) -> None:
        super().__init__(problem, stop_on_failure)
        self.real = REAL[problem.dtype]
        self.launcher = launcher(problem.scheme, problem.grid, problem.dt, self.real, problem.tol, problem.limit)

    def _arrays(self, tensors: Any) -> Arrays:
        lam, amplitude, potential, recorded = tensors
        by_kind = (None, amplitude) if isinstance(self.problem.noise, BasisNoise) else (amplitude, None)
        given = zip((lam, *by_kind, potential, recorded), _absent(self.real), strict=True)
        return Arrays(*[absent if tensor is None else _array(tensor) for tensor, absent in given])

    def _stream(self, leg: Leg) -> Stream:
        problem, path = self.problem, self.problem.path
        if not isinstance(path, BrownianPath):
            return Stream(0, 0, 0, 0, 1, 0.0)
        first = problem.first_step + leg.start * problem.ratio
        return Stream(*philox.key(path.seed), path.first_sample, first, problem.ratio, path.bound(problem.dt))

    def _common(
        self, leg: Leg, inputs: Inputs, report: np.ndarray
    ) -> tuple[np.ndarray, Arrays, Stream, np.ndarray, int]:
        return np.array(leg.marks), self._arrays(inputs), self._stream(leg), report, torch.get_num_threads()

    def advance(self, leg: Leg, u: Tensor, inputs: Inputs) -> tuple[Tensor, np.ndarray]:
        first, report = to_numpy(u), reports.blank(self.problem.batch)
        states = np.empty((len(first), len(leg.marks), first.shape[1]), first.dtype)
        states[:, 0] = first
        self.launcher.advance(states, *self._common(leg, inputs, report), self.stop_on_failure)
        return torch.from_numpy(states), report

    def retreat(
        self, leg: Leg, states: Tensor, cotangents: Tensor, inputs: Inputs, wanted: tuple[bool, ...]
    ) -> Gradients:
        # The backward kernels rely on the step being symplectic.
        if STEPS[type(self.problem.scheme)][1] is None or not self.launcher.shape.padded:
            return TorchEngine(self.problem).retreat(leg, states, cotangents, inputs, wanted)
        grads, report = zero_gradients(inputs, wanted, self.problem.batch), reports.blank(self.problem.batch)
        common = self._common(leg, inputs, report)
        g = self.launcher.retreat(_array(states), *common, _array(cotangents), self._arrays(grads))
        return Gradients(torch.from_numpy(g), grads, report)
