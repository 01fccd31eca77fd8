"""The fused back end on CUDA. No kernel is trusted on a device before it has agreed with torch there."""

import functools
from typing import Any

from torch import Tensor

from ..kernels.cuda import driver
from ..kernels.cuda.launch import Loaded
from ..kernels.cuda.target import Cuda
from .engine import room_for
from .fused_engine import FusedEngine
from .inputs import Inputs
from .problem import Leg, Problem
from .self_check import require_agreement

KEPT_POINTS = 2**24  # a replay keeps this many, so that it is seldom more than one launch


class UncheckedEngine(FusedEngine):
    """Its methods raise `KernelError` if a kernel does not compile, load or launch."""

    def __init__(self, problem: Problem, stop_on_failure: bool = True) -> None:
        super().__init__(problem, stop_on_failure, Cuda())
        self.gpu = driver.gpu(problem.device.index or 0)
        self.room = self.joined = room_for(problem, KEPT_POINTS)

    def kernel(self, *variant: Any) -> Loaded:
        kernel = super().kernel(*variant)
        if self.gpu not in kernel.placed:
            kernel.placed[self.gpu] = Loaded(kernel, self.gpu, self.problem.device)
        return kernel.placed[self.gpu]

    def replay(self, leg: Leg, u: Tensor, inputs: Inputs) -> Tensor:
        return self._forward(functools.partial(self.kernel("forward"), reports=False), leg, u, inputs)[0]


class CudaEngine(UncheckedEngine):
    """The forward kernel is tried at once, and a backward one when it is first needed."""

    def __init__(self, problem: Problem, stop_on_failure: bool) -> None:
        super().__init__(problem, stop_on_failure)
        self.kernel("forward")

    def kernel(self, *variant: Any) -> Loaded:
        program = self.builders.get(*variant).kernel.program
        require_agreement(self.problem, UncheckedEngine, (program, self.gpu), *variant[1:])
        return super().kernel(*variant)
