"""The time loops. Each thread claims one sample at a time and takes it through all of its steps."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

from numba import types
from numba.extending import intrinsic

from .compile import inline, routine
from .forcing import Arrays, Buffers, Stream, build_forcing, own, pull_back_forcing
from .iteration import Outcome
from .layout import FIELDS, PRODUCTS, STATE, Shape, Space
from .precision import single_spaces
from .rows import get, put, rows_of
from .transforms import squared_norm

# The columns of a report, as in `solver.report`.
ITERATIONS, MOST_ITERATIONS, RESIDUAL, FAILED_STEP, DRIFT = range(5)


class Task(NamedTuple):
    """The steps from `begin` to `end` of a leg, for every sample."""

    begin: int
    end: int
    marks: Any  # the steps, in order and from 0, at which states are kept
    states: Any  # (batch, marks, n)
    current: Any  # (batch, n): where each sample stands, between tasks
    report: Any  # (batch, 5)
    claimed: Any  # (1,): the number of samples that threads have taken


@intrinsic
def _claim(typing: Any, counter: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        data = context.make_array(counter)(context, builder, values[0]).data
        return builder.atomic_rmw("add", data, context.get_constant(types.int64, 1), "monotonic")

    return types.int64(counter), generate


@inline
def _next_sample(task: Task) -> int:
    """A sample that no thread has taken and that has not failed, or -1 when none is left."""
    sample = _claim(task.claimed)
    while sample < len(task.current) and task.report[sample, FAILED_STEP] < math.inf:
        sample = _claim(task.claimed)
    return sample if sample < len(task.current) else -1


@routine
def _load(work: Any, u: Any) -> None:
    for point in range(len(u)):
        put(work, STATE, point, u[point])


@routine
def _store(work: Any, u: Any) -> None:
    for point in range(len(u)):
        u[point] = get(work, STATE, point)


@inline
def _first_mark_from(marks: Any, step: int) -> int:
    mark = 0
    while mark < len(marks) and marks[mark] < step:
        mark += 1
    return mark


@inline
def _record(space: Space, report: Any, outcome: Outcome, step: int) -> bool:
    """Enter a step in a sample's report, and say whether it succeeded."""
    iterations, residual = outcome
    if not math.isfinite(squared_norm(space, STATE)):
        residual = math.nan
    report[ITERATIONS] += iterations
    report[MOST_ITERATIONS] = max(report[MOST_ITERATIONS], iterations)
    if not residual <= report[RESIDUAL]:
        report[RESIDUAL] = residual
    if not residual <= space.shape.tol:
        report[FAILED_STEP] = step
    return residual <= space.shape.tol


@routine
def _wipe(memory: Any) -> None:
    """After a failure, keep its NaNs from the padding of the next sample."""
    for index in range(memory.size):
        memory.flat[index] = 0


def forward_loop(step: Any) -> Callable[..., None]:
    def advance(
        task: Task,
        inputs: Arrays,
        stream: Stream,
        shape: Shape,
        table: Any,
        slots: Any,
        memory: Any,
        single: Any,
        buffers: Buffers,
    ) -> None:
        space = Space(rows_of(memory), rows_of(table), slots, shape, FIELDS, single_spaces(single))
        first_mark = _first_mark_from(task.marks, task.begin + 1)
        while True:
            sample = _next_sample(task)
            if sample < 0:
                return
            report, mark = task.report[sample], first_mark
            _load(space.work, task.current[sample])
            for index in range(task.begin, task.end):
                build_forcing(space, inputs, stream, buffers, sample, index)
                if not _record(space, report, step(space, own(inputs.lam, sample) * shape.dt), index):
                    _wipe(memory)
                    break
                if task.marks[mark] == index + 1:
                    _store(space.work, task.states[sample, mark])
                    mark += 1
            _store(space.work, task.current[sample])

    return advance


@routine
def _anchor(work: Any, tangents: Any, state: Any, cotangent: Any) -> float:
    """Go on from a kept state, taking in its cotangent. Returns how far the rebuilt state had drifted from it."""
    distance, size = 0.0, 1e-300
    for point in range(len(state)):
        gap = get(work, STATE, point) - state[point]
        distance += gap.real**2 + gap.imag**2
        size += float(state[point].real) ** 2 + float(state[point].imag) ** 2
        put(work, STATE, point, state[point])
        put(tangents, STATE, point, get(tangents, STATE, point) + 1j * cotangent[point])
    return math.sqrt(distance / size)


def backward_loop(unstep: Any) -> Callable[..., None]:
    def retreat(
        task: Task,
        inputs: Arrays,
        stream: Stream,
        shape: Shape,
        table: Any,
        slots: Any,
        memory: Any,
        single: Any,
        buffers: Buffers,
        tangent_memory: Any,
        adjoint: Any,
        cotangents: Any,
        grads: Arrays,
    ) -> None:
        """`adjoint` is to i times the cotangent what `task.current` is to the state."""
        space = Space(rows_of(memory), rows_of(table), slots, shape, PRODUCTS, single_spaces(single))
        tangents = Space(rows_of(tangent_memory), space.table, slots, shape, PRODUCTS, space.single)
        first_mark = _first_mark_from(task.marks, task.end) - 1
        while True:
            sample = _next_sample(task)
            if sample < 0:
                return
            report, mark = task.report[sample], first_mark
            _load(space.work, task.current[sample])
            _load(tangents.work, adjoint[sample])
            for index in range(task.end - 1, task.begin - 1, -1):
                build_forcing(space, inputs, stream, buffers, sample, index)
                outcome, gradient = unstep(space, tangents, own(inputs.lam, sample) * shape.dt)
                if not _record(space, report, outcome, index):
                    _wipe(memory)
                    _wipe(tangent_memory)
                    break
                if grads.lam.size:
                    grads.lam[sample] += gradient * shape.dt
                pull_back_forcing(tangents, inputs, grads, buffers, sample, index)
                if task.marks[mark] == index:
                    drift = _anchor(space.work, tangents.work, task.states[sample, mark], cotangents[sample, mark])
                    report[DRIFT] = max(report[DRIFT], drift)
                    mark -= 1
            _store(space.work, task.current[sample])
            _store(tangents.work, adjoint[sample])

    return retreat
