"""From a `Step` to its kernel, with the checks that other people's code needs."""

import contextlib
import copy
import functools
from typing import Any

import numpy as np
import torch

from ..kernels.cpu.machine import Machine
from ..kernels.kernel import Kernel, building, geometry
from ..kernels.record.rows import Untraceable
from .recording import Recipe, Roots, StepRecorder
from .step import Step


@functools.lru_cache(maxsize=32)
def _known(*fingerprint: Any) -> list[Any]:
    """A recording that has passed its checks, and then its kernel."""
    return []


def _fingerprint(graph: StepRecorder) -> tuple[Any, ...]:
    return graph.structure(), tuple(hash(table.tobytes()) for table in graph.tables)


def _on_cpu() -> contextlib.AbstractContextManager[Any]:
    """A kernel's tables are made on the CPU, whatever torch's default device is."""
    return contextlib.nullcontext() if torch.get_default_device().type == "cpu" else torch.device("cpu")


class Builder:
    """Records at once, or raises `Untraceable`. It compiles when the kernel is first asked for."""

    def __init__(self, machine: Machine, step: Step, recipe: Recipe, variant: tuple[Any, ...], trusted: bool) -> None:
        self.machine, self.recipe, self.variant = machine, recipe, variant
        self.shape = geometry(machine, step.grid.n, 4 * recipe.dtype.itemsize)
        step = step._replace(dt=float(np.float64(step.dt)))  # an object that no literal is
        self._made: list[Any] = [self._record(step, 1)] if trusted else self._checked(step)

    def _record(self, step: Step, batch: int, maps: Any = None) -> tuple[StepRecorder, Roots]:
        with _on_cpu():
            recorder = StepRecorder(step, self.recipe, self.shape, batch, maps)
            return recorder, getattr(recorder, self.variant[0])(*self.variant[1:])

    def _checked(self, step: Step) -> list[Any]:
        """A kernel repeats one recording for every step and sample, which only a pure function of a sample allows.

        So a copy of the scheme is recorded for two samples. If that is new, it is recorded again for three, and
        neither the copy nor the graph may change.
        """
        try:
            with torch.random.fork_rng(devices=[]):
                step = step._replace(scheme=copy.deepcopy(step.scheme))
                first, _ = recording = self._record(step, 2)
                fingerprint = _fingerprint(first)
                if known := _known(self.machine, type(step.scheme), self.variant, self.recipe.dtype, fingerprint):
                    return known
                state = repr((vars(step.scheme), first.maps))
                second, _ = self._record(step, 3, first.maps)
        except Untraceable:
            raise
        except Exception as error:  # if the fault is the scheme's, the torch back end raises it again
            raise Untraceable(f"code that needs a real tensor ({type(error).__name__}: {error})") from error
        if state != repr((vars(step.scheme), first.maps)) or fingerprint != _fingerprint(second):
            raise Untraceable("random numbers, the size of the batch, or a state that changes from step to step")
        known[:] = [recording]
        return known

    @property
    def kernel(self) -> Kernel:
        if not isinstance(self._made[0], Kernel):
            with building, _on_cpu():
                if not isinstance(recording := self._made[0], Kernel):
                    self._made[0] = Kernel(
                        self.machine, recording[0], self.shape, self.variant, recording[1], recording[0].step.wide
                    )
        return self._made[0]
