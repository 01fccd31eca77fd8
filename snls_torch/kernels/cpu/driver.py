"""The time loop, and its threads. Each claims one sample at a time, and takes it through all of its steps."""

import array
import ctypes
import functools
import os
import threading
import time
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor, wait

from ..memory import LINE, aligned
from .vectors import INT, POINTER, Code, Register

# The head of a job. After it come the arguments of the step, then the marks.
CLAIMED, HORIZON, BATCH, STEPS, BACKWARD, STOPS, ARGUMENTS, MARKS = range(8)
POINT_STEPS_PER_THREAD = 2**12  # less work than this does not repay waking a thread
SECONDS_PER_CALL = 0.05  # Python gets control back about this often, to handle signals
LARGEST_KEPT = 2**23  # bytes of workspace that a thread keeps for its next launch
_kept = threading.local()


def find_mark(code: Code, times: Register, mark: Register, step: Register) -> tuple[Register, Register]:
    """The counters `mark` and `between` of a step. The search starts from the stored `mark`, and updates it."""
    with code.loop(lambda _: step >= times.at(8 * mark.load() + 8).load()):
        mark.store(mark.load() + 1)
    with code.loop(lambda _: step < times.at(8 * mark.load()).load()):
        mark.store(mark.load() - 1)
    return mark.load(), (times.at(8 * mark.load()).load() < step).cast("zext", INT)


def drive(step_function: str) -> Code:
    """(tables, job, workspace, budget): take at most `budget` steps, and return whether work is left.

    The workspace begins with where this thread stands. No sample goes past the job's horizon, which a failure lowers.
    """
    code = Code([POINTER] * 3 + [INT])
    (tables, job, work, budget), builder = code.arguments, code.builder
    batch, steps, backward, stops, arguments, marks = (job.at(8 * i).load() for i in range(BATCH, MARKS + 1))
    sample, done, mark, horizon = work, work.at(8), work.at(16), job.at(8 * HORIZON)
    backward = backward.nonzero()
    with code.count(budget):
        with builder.if_then((done.load() >= code.emit("load_atomic", horizon, "monotonic", 8, typ=INT)).value):
            sample.store(code.emit("atomic_rmw", "add", job.at(8 * CLAIMED), INT(1), "monotonic"))
            with builder.if_then((sample.load() >= batch).value):
                builder.ret(INT(0))
            done.store(batch.same(0))
            mark.store(backward.select(marks - 2, 0))
        step = backward.select(steps - 1 - done.load(), done.load())
        counters = sample.load(), step, *find_mark(code, job.at(8 * arguments), mark, step)
        operands = work.at(LINE), tables, job.at(8 * (MARKS + 1)), *counters
        failed = code.call(step_function, *operands).nonzero()
        done.store(done.load() + 1)
        with builder.if_then(failed.value):
            code.emit("atomic_rmw", "min", horizon, stops.nonzero().select(done.load(), steps), "monotonic")
            done.store(steps)
    builder.ret(INT(1))
    return code


DRIVER = ctypes.CFUNCTYPE(ctypes.c_int64, *[ctypes.c_void_p] * 3, ctypes.c_int64)


@functools.cache
def _pool() -> ThreadPoolExecutor:
    return ThreadPoolExecutor(os.cpu_count(), thread_name_prefix="snls")


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_pool.cache_clear)


def together(work: Callable[[bool], None], count: int, stop: Callable[[], None]) -> None:
    """Run `work(is_main)` on up to `count` threads, this one among them. `stop` makes the others end soon."""
    helpers = []
    try:
        for _ in range(count - 1):
            helpers.append(_pool().submit(work, False))
        work(True)
        for helper in helpers:
            if not helper.cancel():
                helper.result()
    except BaseException:  # such as Ctrl-C. The helpers must be gone before the arrays are.
        stop()
        wait(helpers)
        raise


def _work(call: Callable[..., int], job: array.array, size: int, budget: int) -> None:
    # The workspace is taken from the thread while it is in use, because a signal handler may launch too.
    room, memory, address = vars(_kept).pop("workspace", (0, None, 0))
    if room < size:
        room, memory, address = size, (bytes_ := aligned(size + LINE)).data.cast("q"), bytes_.ctypes.data
    memory[1], start = 2**62, time.perf_counter()  # no sample is claimed yet
    while call(job.buffer_info()[0], address, budget):
        start, previous = time.perf_counter(), start
        budget *= 2 if start - previous < SECONDS_PER_CALL / 2 else 1
    if room <= LARGEST_KEPT:
        _kept.workspace = room, memory, address


def launch(
    call: Callable[..., int],
    size: int,
    points: int,
    arguments: list[int],
    batch: int,
    marks: Sequence[int],
    backward: bool,
    stops: bool,
    threads: int,
) -> None:
    """Run `call(job, workspace, budget)` on up to `threads` threads, this one among them."""
    words = [
        0,
        marks[-1],
        batch,
        marks[-1],
        backward,
        stops,
        MARKS + 1 + len(arguments),
        len(marks),
        *arguments,
        *marks,
    ]
    job, budget = array.array("q", words), 1 + 2**14 // points
    count = min(threads, batch, 1 + batch * points * marks[-1] // POINT_STEPS_PER_THREAD)

    def stop() -> None:
        job[CLAIMED], job[HORIZON] = batch, 0

    together(lambda is_main: _work(call, job, size, budget if is_main else 2**62), count, stop)
