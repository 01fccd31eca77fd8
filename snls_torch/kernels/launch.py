"""Running the kernels on NumPy arrays."""

import functools
import threading
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from ..model.grid import Grid
from ..schemes.averaged import AveragedResonance
from ..schemes.base import Scheme
from ..schemes.crank_nicolson import CrankNicolson
from ..schemes.midpoint import ResonanceMidpoint
from ..schemes.splitting import GaussSplitting, Strang
from . import averaged, crank_nicolson, midpoint, tables
from .compile import entry_point
from .forcing import Arrays, Buffers, Stream
from .layout import WORK_ROWS, Shape
from .loops import FAILED_STEP, Task, backward_loop, forward_loop
from .rows import allocate
from .splitting import splitting
from .threads import run_together

STEPS: dict[type, tuple[Any, Any]] = {
    ResonanceMidpoint: (midpoint.step, midpoint.unstep),
    AveragedResonance: (averaged.step, averaged.unstep),
    Strang: splitting(1),
    GaussSplitting: splitting(2),
    CrankNicolson: (crank_nicolson.step, None),
}
POINT_STEPS_PER_THREAD = 2**11  # less work than this does not repay waking a thread
POINT_STEPS_PER_CALL = 2**22  # Python gets control back this often, about twice a second, to handle signals
LARGEST_KEPT = 1024
_creating = threading.Lock()


@functools.cache
def _kernel(scheme: type, backward: bool, dtype: str, width: int) -> Callable[..., None]:
    loop = backward_loop(STEPS[scheme][1]) if backward else forward_loop(STEPS[scheme][0])
    return entry_point(loop, f"{scheme.__name__}_{'backward' if backward else 'forward'}_{dtype}x{width}")


class Launcher:
    """The kernels of one scheme, grid, step and real dtype."""

    def __init__(self, scheme: Scheme, grid: Grid, dt: float, dtype: Any, tol: float, limit: int) -> None:
        self.scheme, self.dtype, self.tables = scheme, dtype, tables.build(scheme, grid, dt, dtype)
        self.width = self.tables.rows.shape[-1]
        self.shape = Shape(grid.n, self.tables.size // self.width, dt, tol, limit, *self.tables[-3:])
        mixed = isinstance(scheme, ResonanceMidpoint | AveragedResonance) and dtype is np.float64
        self.single = tables.build(scheme, grid, dt, np.float32) if mixed else None
        self._kept = threading.local()

    def _kernel(self, backward: bool) -> Callable[..., None]:
        with _creating:
            return _kernel(type(self.scheme), backward, self.dtype.__name__, self.width)

    def _workspace(self) -> np.ndarray:
        return allocate(WORK_ROWS, self.tables.size, self.dtype)

    def _single(self) -> tuple[Any, ...] | None:
        if self.single is None:
            return None
        rows, slots, size, *_ = self.single
        blocks = self.shape.blocks // 2 if size == self.tables.size else 0  # a small grid would gain nothing
        work, tangents = (allocate(WORK_ROWS, size, np.float32) for _ in range(2))
        return rows, slots, work, tangents, self.shape._replace(blocks=blocks)

    def _room(self, inputs: Arrays) -> tuple[Any, ...]:
        """The tables and this thread's scratch memory, which a small grid keeps for its next call."""
        n, moments, rank = self.shape.n, self.scheme.moments, inputs.basis.shape[1]
        channels = (n + 1) // 2 if inputs.spectrum.size else rank // 2 + 1 if rank else 0
        kept: dict[Any, Any] = vars(self._kept) if n <= LARGEST_KEPT else {}
        if channels not in kept:
            buffers = Buffers(
                np.empty((moments, 2, channels)), np.empty((2, channels)), np.empty((moments, n), self.dtype)
            )
            kept[channels] = self.shape, *self.tables[:2], self._workspace(), self._single(), buffers
        return kept[channels]

    def _stretches(self, steps: int, batch: int, ratio: int) -> Iterator[tuple[int, int]]:
        length = max(1, POINT_STEPS_PER_CALL // (batch * self.tables.size * (1 + ratio // 16)))
        return ((begin, min(begin + length, steps)) for begin in range(0, steps, length))

    def _run(self, job: Callable[[Task], None], task: Task, threads: int) -> None:
        batch = len(task.current)
        work = batch * self.tables.size * (task.end - task.begin)
        run_together(functools.partial(job, task), min(threads, batch, 1 + work // POINT_STEPS_PER_THREAD))

    def advance(
        self,
        states: np.ndarray,
        marks: np.ndarray,
        inputs: Arrays,
        stream: Stream,
        report: np.ndarray,
        threads: int,
        stop_on_failure: bool,
    ) -> None:
        """Fill `states[:, 1:]` from `states[:, 0]`."""
        kernel, current = self._kernel(backward=False), states[:, 0].copy()
        for begin, end in self._stretches(int(marks[-1]), len(states), stream.ratio):
            if begin and stop_on_failure and (report[:, FAILED_STEP] < np.inf).any():
                return
            task = Task(begin, end, marks, states, current, report, np.zeros(1, np.int64))
            self._run(lambda task: kernel(task, inputs, stream, *self._room(inputs)), task, threads)

    def retreat(
        self,
        states: np.ndarray,
        marks: np.ndarray,
        inputs: Arrays,
        stream: Stream,
        report: np.ndarray,
        threads: int,
        cotangents: np.ndarray,
        grads: Arrays,
    ) -> np.ndarray:
        """Add each sample's gradients to `grads`, and return that of `states[:, 0]`."""
        kernel, current, adjoint = self._kernel(backward=True), states[:, -1].copy(), 1j * cotangents[:, -1]

        def job(task: Task) -> None:
            kernel(task, inputs, stream, *self._room(inputs), self._workspace(), adjoint, cotangents, grads)

        for begin, end in reversed(list(self._stretches(int(marks[-1]), len(states), stream.ratio))):
            self._run(job, Task(begin, end, marks, states, current, report, np.zeros(1, np.int64)), threads)
        return -1j * adjoint


launcher = functools.lru_cache(maxsize=16)(Launcher)
