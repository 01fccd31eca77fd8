"""Several threads on one sample.

A step is a list of tasks, each some tiles of one phase. A thread draws the next ticket, which entitles it to one task
of a phase, and waits until all earlier phases are finished. It takes the first task that is free from its own share on,
so its tiles stay in its own cache. Nobody waits for a thread that holds no ticket, so one that is late costs little,
and any number of threads give the same result.
"""

import time
from collections.abc import Callable, Sequence

import numpy as np

from ..cpu.driver import SECONDS_PER_CALL, find_mark, together
from ..cpu.vectors import INT, POINTER, Code, Register
from ..memory import LINE, aligned

# The words of a job. The two that change have a line of the cache each.
TICKET, FINISHED, LIMIT = 0, 16, 32
PER_STEP, STEPS, BACKWARD, SAMPLE, SHARED, TASKS, MARKS, ARGUMENTS = range(LIMIT + 1, LIMIT + 9)
# Those of a task, which has a line too. It is claimed by raising its last word to the number of steps begun.
PHASE, FIRST_UNIT, END_UNIT, FIRST_OF_PHASE, IN_PHASE, CLAIM = range(6)
SHARES = 2**20  # a thread's place among the others is counted out of this many
OVER, BUSY, WAITING = range(3)
SPINS = 2**18  # about 100 microseconds. Whoever waits longer gives up its core for a moment.
POINTS_A_TASK, MOST_TASKS = 2**15, 32  # the latter for each thread, in a phase


def drive(task_function: str) -> Code:
    """(tables, job, workspace, budget): do at most `budget` tasks.

    The workspace begins with the thread's ticket or -1, its last mark, and its place.
    """
    code = Code([POINTER] * 3 + [INT])
    (tables, job, work, budget), builder = code.arguments, code.builder
    per_step, steps, backward, sample = (job.at(8 * i).load() for i in (PER_STEP, STEPS, BACKWARD, SAMPLE))
    shared, tasks, marks = (job.at(8 * i).load(POINTER) for i in (SHARED, TASKS, MARKS))
    ticket, mark, place = work, work.at(8), work.at(16).load()

    def watched(word: int) -> Register:
        return code.emit("load_atomic", job.at(8 * word), "acquire", 8, typ=INT)

    def leave_if(condition: Register, answer: int) -> None:
        with builder.if_then(condition.value):
            builder.ret(INT(answer))

    def is_taken(tried: list[Register]) -> Register:
        claim = tasks.at(LINE * (before + tried[0]) + 8 * CLAIM)
        return done < code.emit("atomic_rmw", "max", claim, done + 1, "monotonic")

    with code.count(budget):
        with builder.if_then((ticket.load() < 0).value):
            ticket.store(code.emit("atomic_rmw", "add", job.at(8 * TICKET), INT(1), "monotonic"))
        leave_if(ticket.load() >= watched(LIMIT), OVER)
        done, index = (code.emit(operation, ticket.load(), per_step) for operation in ("udiv", "urem"))
        before, count = (tasks.at(LINE * index + 8 * i).load() for i in (FIRST_OF_PHASE, IN_PHASE))
        with code.loop(lambda _: watched(FINISHED) < done * per_step + before, code.constant(INT, 0)) as spins:
            leave_if(spins[0] >= SPINS, WAITING)
            spins[0] += 1
        leave_if(ticket.load() >= watched(LIMIT), OVER)
        with code.loop(is_taken, code.emit("udiv", place * count, INT(SHARES))) as tried:
            tried[0] = (tried[0] + 1 < count).select(tried[0] + 1, 0)
        phase, first, last = (
            tasks.at(LINE * (before + tried[0]) + 8 * i).load() for i in (PHASE, FIRST_UNIT, END_UNIT)
        )
        step = backward.nonzero().select(steps - 1 - done, done)
        counters = sample, step, *find_mark(code, marks, mark, step)
        operands = work.at(LINE), tables, job.at(8 * ARGUMENTS), *counters, shared, phase, first, last
        with builder.if_then(code.call(task_function, *operands).nonzero().value):
            code.emit("atomic_rmw", "xchg", job.at(8 * LIMIT), INT(0), "monotonic")
        code.emit("atomic_rmw", "add", job.at(8 * FINISHED), INT(1), "release")
        ticket.store(code.constant(INT, -1))
    builder.ret(INT(BUSY))
    return code


def _tasks(phases: Sequence[tuple[int, int]], threads: int) -> np.ndarray:
    rows = list[tuple[int, ...]]()
    for phase, (units, points) in enumerate(phases):
        count, before = min(units, threads * min(MOST_TASKS, max(1, points // (threads * POINTS_A_TASK)))), len(rows)
        rows += [(phase, units * task // count, units * (task + 1) // count, before, count) for task in range(count)]
    tasks = aligned(LINE * len(rows)).view("q").reshape(len(rows), -1)
    tasks[:, :CLAIM] = rows
    return tasks


def launch(
    call: Callable[..., int],
    workspace: int,
    shared: np.ndarray,
    phases: Sequence[tuple[int, int]],
    arguments: list[int],
    sample: int,
    marks: Sequence[int],
    backward: bool,
    threads: int,
) -> None:
    """Take one sample through its steps. `phases` has the units and the points of each."""
    tasks, times, places = _tasks(phases, threads), np.array(marks, "q"), iter(range(1, threads))
    words = [*[0] * LIMIT, marks[-1] * len(tasks), len(tasks), marks[-1], backward, sample]
    words += [*(array.ctypes.data for array in (shared, tasks, times)), *arguments]
    job = np.array(words, np.int64)

    def work(is_main: bool) -> None:
        memory, budget, start = aligned(workspace + LINE).view("q"), 8 if is_main else 2**62, time.perf_counter()
        memory[:3] = -1, 0, 0 if is_main else -(-SHARES * next(places) // threads)
        while (answer := call(job.ctypes.data, memory.ctypes.data, budget)) != OVER:
            start, previous = time.perf_counter(), start
            if answer == WAITING:
                time.sleep(0)
            elif start - previous < SECONDS_PER_CALL / 2:
                budget *= 2

    together(work, threads, lambda: job.put(LIMIT, 0))
