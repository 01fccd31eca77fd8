"""The fused back end: has a problem's step recorded, and hands each leg to the kernel."""

import functools
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..kernels.errors import Untraceable
from ..kernels.kernel import Launch, Target
from ..kernels.record.fourier import mode_labels
from ..model import philox
from ..model.checks import to_numpy
from ..model.paths import BrownianPath
from . import report as reports
from .builder import Builders
from .engine import Engine, Gradients, zero_gradients
from .inputs import TABLE, Inputs, has_steps
from .problem import Leg, Problem
from .torch_engine import TorchEngine

Places = dict[str, tuple[int, ...]]  # `Launch.arrays`


def _this_cpu(ndim: int) -> Target:
    """LLVM is imported only when it is about to be used."""
    from ..kernels.cpu import machine, target

    if ndim == 1:
        return target.Cpu(machine.host())
    from ..kernels.tiles.target import Tiles

    return Tiles(machine.host())


def _dense(tensor: Tensor) -> Tensor:
    plain = tensor.is_contiguous() and not (tensor.is_conj() or tensor.is_neg())
    return tensor if plain else tensor.resolve_conj().resolve_neg().contiguous()


def _beginning_with(u: Tensor, count: int) -> Tensor:
    """Room for states (batch, count, *shape), of which the first are `u`."""
    if u.is_cpu:  # NumPy dispatches faster
        first = to_numpy(u)
        array = np.empty((len(first), count, *first.shape[1:]), first.dtype)
        array[:, 0] = first
        return torch.from_numpy(array)
    states = u.new_empty(len(u), count, *u.shape[1:])
    states[:, 0] = u.detach()
    return states


def _place(tensor: Tensor, axis: str = "") -> tuple[int, ...]:
    """Of a contiguous tensor whose axis 0 is the samples, and whose axis 1 may count steps or marks."""
    shape, size = tensor.shape, tensor.nbytes
    second = size // shape[0] // shape[1] if axis and shape[1] > 1 else 0
    return tensor.data_ptr(), size // shape[0] * (shape[0] > 1), second * (axis == "step"), second * (axis == "mark"), 0


def _places(inputs: Inputs, prefix: str = "") -> Places:
    return {prefix + name: _place(tensor, "step" * has_steps(name)) for name, tensor in inputs.items()}


def _picked(x: Tensor, order: Tensor) -> Tensor:
    """x[..., order]. Indexing would wake torch's threads, which then spin on the cores that a kernel needs."""
    return x.gather(-1, order.expand(*x.shape[:-1], -1))


class FusedEngine(Engine):
    """Raises `Untraceable` if the step cannot be recorded. Nothing is compiled until a kernel is asked for.

    The default target is this CPU.
    """

    name = "fused"

    def __init__(self, problem: Problem, stop_on_failure: bool = True, target: Target | None = None) -> None:
        super().__init__(problem, stop_on_failure)
        self.builders = Builders(problem, target or _this_cpu(problem.grid.ndim))
        self._shape = self.builders.get("forward").shape

    @functools.cached_property
    def _orders(self) -> tuple[Tensor, Tensor]:
        """The mode at each position of a kernel's row, and the position of each mode."""
        labels, n = mode_labels(self._shape, self.problem.grid.n), self.problem.grid.n
        modes, positions = (
            torch.from_numpy(x).to(self.problem.device) for x in (labels.clip(0), labels.argsort()[-n:])
        )
        return modes, positions

    def _is_scrambled(self, name: str) -> bool:
        return name.startswith(TABLE) and not self._shape.axes

    def _laid_out(self, inputs: Inputs) -> Inputs:
        """As a kernel reads them. Tables lie as its transforms do, so that no step moves their entries."""

        def table(x: Tensor) -> Tensor:
            return _picked(torch.view_as_real(_dense(x.detach())).mT, self._orders[0])

        return {name: _dense(table(x) if self._is_scrambled(name) else x) for name, x in inputs.items()}

    def kernel(self, *variant: Any) -> Any:
        """Something that takes a `Launch`."""
        return self.builders.get(*variant).kernel

    def _launch(self, kernel: Any, leg: Leg, places: Places, backward: bool) -> np.ndarray:
        problem, path, report = self.problem, self.problem.path, reports.blank(self.problem.batch)
        stream: tuple[int, ...] = (0,) * 5
        if isinstance(path, BrownianPath):
            first = problem.first_step + leg.start * problem.stride
            stream = *philox.key(path.seed), path.first_sample, first, problem.stride
        kernel(Launch(places, report, stream, leg.marks, backward, self.stop_on_failure and not backward))
        return report

    def advance(self, leg: Leg, u: Tensor, inputs: Inputs) -> tuple[Tensor, np.ndarray]:
        return self._forward(self.kernel("forward"), leg, u, inputs)

    def _forward(self, kernel: Any, leg: Leg, u: Tensor, inputs: Inputs) -> tuple[Tensor, np.ndarray]:
        states, mark = _beginning_with(u, len(leg.marks)), u.nbytes // len(u)
        sample = mark * len(leg.marks)
        dense = self._laid_out(inputs)
        places = _places(dense)
        # Between two marks, the state lives in the place of the later one.
        places["before"] = states.data_ptr(), sample, 0, mark, mark
        places["after"] = states.data_ptr() + mark, sample, 0, mark, 0
        return states, self._launch(kernel, leg, places, backward=False)

    def retreat(
        self, leg: Leg, states: Tensor, cotangents: Tensor, inputs: Inputs, wanted: tuple[str, ...]
    ) -> Gradients | None:
        reverse = len(leg.marks) <= leg.marks[-1]
        try:
            kernel = self.kernel("backward", wanted, reverse)
        except Untraceable:
            return None if reverse else TorchEngine(self.problem).retreat(leg, states, cotangents, inputs, wanted)
        states, cotangents, dense = _dense(states), _dense(cotangents), self._laid_out(inputs)
        u, g, grads = states[:, -1].clone(), cotangents[:, -1].clone(), zero_gradients(dense, wanted, len(states))
        cotangents = cotangents if cotangents.shape[1] > 1 else torch.zeros_like(cotangents[:1])
        places = {"state": _place(u), "adjoint": _place(g)}
        places |= {"kept": _place(states, "mark"), "cotangents": _place(cotangents, "mark")}
        places |= _places(dense) | _places(grads, "gradient of ")
        report = self._launch(kernel, leg, places, backward=True)
        for name in filter(self._is_scrambled, wanted):
            grads[name] = torch.complex(*_picked(grads[name], self._orders[1]).unbind(-2))
        return Gradients(g, grads, report)
