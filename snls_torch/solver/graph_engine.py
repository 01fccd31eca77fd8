"""The torch back end with each step replayed as a CUDA graph: one launch, where there were hundreds."""

import contextlib
import functools
from collections.abc import Hashable, Iterator

import numpy as np
import torch
from torch import Tensor

from ..kernels.cuda.target import Cuda
from . import graph_cache
from .builder import Builders
from .engine import Gradients
from .graph_cache import Graphs, Tensors
from .inputs import Inputs
from .problem import Leg, Problem
from .stepper import Steps
from .torch_engine import TorchEngine

MOST_POINTS = 2**19  # with more in a batch the GPU hardly waits for launches, and a graph would hold much memory


class GraphEngine(TorchEngine):
    """Raises `Untraceable` unless the step is a pure function, and its methods `KernelError` if a capture fails."""

    def __init__(self, problem: Problem, stop_on_failure: bool) -> None:
        super().__init__(problem, stop_on_failure)
        builders = Builders(problem, Cuda())
        self.setting = builders.setting
        self._own: dict[int, Graphs] = {}  # for each stream, if there is no setting that later solves could share
        if self.setting is None:
            builders.get("forward")

    @contextlib.contextmanager
    def _on_device(self) -> Iterator[None]:
        with graph_cache.lock, torch.cuda.device(self.problem.device), torch.inference_mode(False), torch.no_grad():
            yield

    def _graphs(self) -> Graphs:
        """A graph's inputs are its own, so streams cannot share it. The backward pass has the forward one's stream."""
        problem = self.problem
        stream = torch.cuda.current_stream().cuda_stream
        if self.setting is not None:
            key = self.setting, problem.device, problem.batch, stream
            return graph_cache.kept(key, problem.device, problem.u0.numel())
        if stream not in self._own:
            self._own[stream] = Graphs(problem.device, problem.u0.numel())
        return self._own[stream]

    def _run(self, method: str, options: tuple[Hashable, ...], *tensors: Tensor | None) -> Tensors:
        shapes = tuple(None if x is None else x.shape for x in tensors)
        with self._on_device():
            graphs = self._graphs()
            graphs.steps = graphs.steps or Steps(self.problem)
            step = functools.partial(getattr(graphs.steps, method), self.sweeps, *options)
            return graphs.run(step, (method, self.sweeps, options, shapes), tensors)

    def advance(self, leg: Leg, u: Tensor, inputs: Inputs) -> tuple[Tensor, np.ndarray]:
        with self._on_device():  # the user's code has run since the last leg
            graph_cache.drop_stale_graphs(self.problem.device)
        return super().advance(leg, u, inputs)

    def retreat(
        self, leg: Leg, states: Tensor, cotangents: Tensor, inputs: Inputs, wanted: tuple[str, ...]
    ) -> Gradients:
        with self._on_device():
            graph_cache.drop_stale_graphs(self.problem.device)
        return super().retreat(leg, states, cotangents, inputs, wanted)
