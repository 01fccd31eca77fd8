"""Which engine runs a problem, and what happens when it cannot. LLVM and CUDA load only when used."""

import functools
import importlib.util
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..kernels.errors import KernelError, Untraceable, loading
from ..model.checks import has_values
from ..model.messages import warn
from .builder import has_users_code
from .cpu_engine import CheckedEngine
from .engine import Engine, Gradients
from .fused_engine import FusedEngine
from .inputs import Inputs
from .problem import Leg, Problem
from .torch_engine import TorchEngine

NEED_THE_EXTRA = "need NVIDIA's bindings. In a clone of snls_torch, pip install '.[cuda]'"
_explained: set[str] = set()


def processor(u: Tensor) -> str | None:
    """The kind that holds `u`, if there are kernels for it. Under ROCm, torch calls AMD's devices CUDA too."""
    if not has_values(u):
        return None
    return "cpu" if u.is_cpu else "cuda" if u.is_cuda and not torch.version.hip else None


@functools.cache
def has_bindings() -> bool:
    return all(importlib.util.find_spec(name) for name in ("cuda", "cuda.bindings"))


class _Guarded(Engine):
    """An engine that is replaced, from the call that fails on, if a kernel or its device lets it down."""

    def __init__(self, engine: Engine, instead: Callable[[KernelError], Engine]) -> None:
        super().__init__(engine.problem, engine.stop_on_failure)
        self.engine, self.instead, self.name = engine, instead, engine.name
        self.room, self.joined = engine.room, engine.joined

    def _call(self, method: str, *arguments: Any) -> Any:
        try:
            return getattr(self.engine, method)(*arguments)
        except KernelError as error:
            self.engine = self.instead(error)
        self.name = self.engine.name
        return getattr(self.engine, method)(*arguments)

    def advance(self, leg: Leg, u: Tensor, inputs: Inputs) -> tuple[Tensor, np.ndarray]:
        return self._call("advance", leg, u, inputs)

    def replay(self, leg: Leg, u: Tensor, inputs: Inputs) -> Tensor:
        return self._call("replay", leg, u, inputs)

    def retreat(
        self, leg: Leg, states: Tensor, cotangents: Tensor, inputs: Inputs, wanted: tuple[str, ...]
    ) -> Gradients | None:
        return self._call("retreat", leg, states, cotangents, inputs, wanted)


def _explain(message: str) -> None:
    if message not in _explained:
        _explained.add(message)
        warn(f'{message}. backend="torch" hides this.')


def _give_way(backend: str, obstacle: str, surprising: bool = False) -> None:
    if backend == "fused":
        raise ValueError(f'The fused back end cannot run this: {obstacle}. Use backend="auto" or "torch".')
    if surprising:
        _explain(f"Solving on the slower torch back end: {obstacle}")


def _on_cpu(problem: Problem, backend: str, raises: bool) -> Engine:
    def unsound(error: KernelError) -> Engine:
        step = f"a step of {type(problem.scheme).__name__} on this {type(problem.equation).__name__}"
        _give_way(backend, f"for {step}, {error}", surprising=True)
        return TorchEngine(problem, raises)

    if not has_users_code(problem):
        return FusedEngine(problem, raises)
    try:
        return _Guarded(CheckedEngine(problem, raises), unsound)
    except KernelError as error:
        return unsound(error)


def _on_cuda(problem: Problem, backend: str, raises: bool) -> Engine:
    from ..kernels.cuda.target import SIZES
    from .graph_engine import MOST_POINTS, GraphEngine

    def eager(error: KernelError) -> Engine:
        _explain(f"Solving without CUDA graphs, and so more slowly: {error}")
        return TorchEngine(problem, raises)

    def replayed() -> Engine:
        if problem.u0.numel() > MOST_POINTS:
            return TorchEngine(problem, raises)
        return _Guarded(GraphEngine(problem, raises), eager)

    def unsound(error: KernelError) -> Engine:
        _give_way(backend, f"on {problem.device}, {error}. `snls check` shows more", surprising=True)
        return replayed()

    sizes = f"powers of two from {SIZES[0]} to {SIZES[-1]}"
    if problem.grid.ndim > 1:
        _give_way(backend, f"on CUDA it takes one dimension, and the grid has shape {problem.grid.shape}")
    elif not has_bindings():
        _give_way(backend, f"the CUDA kernels, for {sizes}, {NEED_THE_EXTRA}", surprising=True)
    elif problem.grid.n not in SIZES:
        _give_way(backend, f"on CUDA it takes {sizes}, and n = {problem.grid.n}")
    else:
        try:
            with loading("NVIDIA's bindings"):
                from .cuda_engine import CudaEngine
            return _Guarded(CudaEngine(problem, raises), unsound)
        except KernelError as error:
            return unsound(error)
    return replayed()


def engine_for(problem: Problem, backend: str, raises: bool, unrolled: bool) -> Engine:
    """If it `raises`, a failure ends the run. It is `unrolled` if autograd is to see every operation."""
    if unrolled:
        _give_way(backend, 'forward mode and gradient="unrolled" need autograd to see each operation')
    elif (kind := processor(problem.u0)) is None:
        _give_way(backend, f"it runs on the CPU and on NVIDIA's GPUs, and u0 is on {problem.device}")
    elif backend != "torch":
        try:
            return _on_cpu(problem, backend, raises) if kind == "cpu" else _on_cuda(problem, backend, raises)
        except Untraceable as error:
            _give_way(backend, f"a step of {type(problem.scheme).__name__} uses {error}, which has no kernel", True)
    return TorchEngine(problem, raises, unrolled)
