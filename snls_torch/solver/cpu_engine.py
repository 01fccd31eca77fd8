"""The fused back end on a CPU, for a user's code. Its kernels are not trusted before they have agreed with torch."""

from typing import Any

from .fused_engine import FusedEngine
from .problem import Problem
from .self_check import require_agreement


class CheckedEngine(FusedEngine):
    """The forward kernel is tried at once, and a backward one when it is first needed. A fault is a `KernelError`."""

    def __init__(self, problem: Problem, stop_on_failure: bool) -> None:
        super().__init__(problem, stop_on_failure)
        if problem.batch and problem.steps:
            self.kernel("forward")

    def kernel(self, *variant: Any) -> Any:
        kernel = super().kernel(*variant)
        require_agreement(self.problem, FusedEngine, kernel.program, *variant[1:])
        return kernel
