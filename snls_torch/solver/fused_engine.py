"""The fused back end: has a problem's step recorded, and hands each leg to the kernel."""

import ctypes
import functools
from types import NoneType
from typing import Any, cast

import numpy as np
import torch
from torch import Tensor

from ..kernels.cpu.machine import host
from ..kernels.kernel import Kernel, Launch
from ..kernels.record.rows import Untraceable
from ..model import philox
from ..model.checks import to_numpy
from ..model.paths import BrownianPath
from . import report as reports
from .builder import Builder
from .engine import Engine, Gradients, zero_gradients
from .problem import Leg, Problem
from .recording import Recipe
from .step import Inputs
from .torch_engine import TorchEngine

Places = dict[str, tuple[int, ...]]  # `Launch.arrays`


@functools.lru_cache(maxsize=32)
def _shelf(*key: Any) -> dict[Any, Any]:
    """The builders of one setting, by their variant."""
    return {}


@functools.cache
def _ships(*kinds: type) -> bool:
    return all(kind is NoneType or kind.__module__.startswith("snls_torch.") for kind in kinds)


def _dense(tensor: Any) -> Any:
    if tensor is None:
        return None
    plain = tensor.is_contiguous() and not (tensor.is_conj() or tensor.is_neg())
    return tensor if plain else tensor.resolve_conj().resolve_neg().contiguous()


def _place(tensor: Tensor, axis: str = "") -> tuple[int, ...]:
    """Of a contiguous tensor whose axis 0 is the samples, and whose axis 1 may count steps or marks."""
    shape, size = tensor.shape, tensor.nbytes
    second = size // shape[0] // shape[1] if axis and shape[1] > 1 else 0
    return tensor.data_ptr(), size // shape[0] * (shape[0] > 1), second * (axis == "step"), second * (axis == "mark"), 0


def _places(inputs: Any, prefix: str = "") -> Places:
    named = zip(Inputs._fields, inputs, ("", "", "step", "step"), strict=True)
    return {prefix + name: _place(tensor, axis) for name, tensor, axis in named if tensor is not None}


class FusedEngine(Engine):
    """Raises `Untraceable` if the step cannot be recorded. Nothing is compiled until a leg is run."""

    name = "fused"

    def __init__(self, problem: Problem, stop_on_failure: bool = True) -> None:
        super().__init__(problem, stop_on_failure)
        step, (_, amplitude, potential, _), path = problem.step, problem.steady, problem.path
        channels, noise = problem.channels, cast(Any, type(step.noise))
        if amplitude is not None and (amplitude.dtype != problem.steady.lam.dtype or not amplitude.is_cpu):
            raise Untraceable(f"a noise whose amplitude is {amplitude.dtype} on {amplitude.device}")
        self.recipe = Recipe(
            problem.dtype,
            problem.tol,
            problem.limit,
            None if amplitude is None else amplitude.shape[1:],
            channels if _ships(noise) else channels._replace(silent=0),
            potential is not None,
            (problem.ratio, path.bound(step.dt)) if channels and isinstance(path, BrownianPath) else None,
        )
        # Other people's code may read values from anywhere, so it is recorded afresh for each solve.
        self.ships = _ships(type(step.scheme), noise, *map(type, step.local))
        self.builders = _shelf(step.scheme, step.grid, step.dt, noise, step.local, self.recipe) if self.ships else {}
        self._builder("forward")

    def _builder(self, *variant: Any) -> Builder:
        """The variant is a method of `StepRecorder`, and its arguments."""
        if variant not in self.builders:
            with torch._C._DisableFuncTorch():
                builder = Builder(host(), self.problem.step, self.recipe, variant, trusted=self.ships)
            self.builders.setdefault(variant, builder)
        return self.builders[variant]

    def _launch(self, kernel: Kernel, leg: Leg, places: Places, backward: bool) -> np.ndarray:
        problem, path, report = self.problem, self.problem.path, reports.blank(self.problem.batch)
        stream: tuple[int, ...] = (0,) * 5
        if isinstance(path, BrownianPath):
            first = problem.first_step + leg.start * problem.ratio
            stream = *philox.key(path.seed), path.first_sample, first, problem.ratio
        places["report"] = ctypes.addressof(ctypes.c_char.from_buffer(report.data)), 8 * reports.COLUMNS, 0, 0, 0
        stops = self.stop_on_failure and not backward
        kernel(Launch(places, stream, problem.batch, leg.marks, backward, stops, torch.get_num_threads()))
        return report

    def advance(self, leg: Leg, u: Tensor, inputs: Inputs) -> tuple[Tensor, np.ndarray]:
        first = to_numpy(u)
        array = np.empty((len(first), len(leg.marks), first.shape[1]), first.dtype)
        array[:, 0], states, (sample, mark, _) = first, torch.from_numpy(array), array.strides
        dense = [_dense(tensor) for tensor in inputs]
        places = _places(dense)
        # Between two marks, the state lives in the place of the later one.
        places["before"] = states.data_ptr(), sample, 0, mark, mark
        places["after"] = states.data_ptr() + mark, sample, 0, mark, 0
        return states, self._launch(self._builder("forward").kernel, leg, places, backward=False)

    def retreat(
        self, leg: Leg, states: Tensor, cotangents: Tensor, inputs: Inputs, wanted: tuple[bool, ...]
    ) -> Gradients | None:
        grads = zero_gradients(inputs, wanted, self.problem.batch)
        names = tuple(name for name, grad in zip(Inputs._fields, grads, strict=True) if grad is not None)
        reverse = len(leg.marks) <= leg.marks[-1]
        try:
            kernel = self._builder("backward", names, reverse).kernel
        except Untraceable:
            return None if reverse else TorchEngine(self.problem).retreat(leg, states, cotangents, inputs, wanted)
        states, cotangents, *dense = map(_dense, (states, cotangents, *inputs))
        u, g = states[:, -1].clone(), cotangents[:, -1].clone()
        places = {"state": _place(u), "adjoint": _place(g)}
        places |= {"kept": _place(states, "mark"), "cotangents": _place(cotangents, "mark")}
        places |= _places(dense) | _places(grads, "gradient of ")
        return Gradients(g, grads, self._launch(kernel, leg, places, backward=True))
