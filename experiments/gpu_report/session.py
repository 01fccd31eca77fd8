"""The order of the jobs, and their shares of the time."""

import contextlib
import queue
import threading
import time
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

from .markdown import markdown
from .plan import CONTESTANTS, JAX, Case, Outcome, Results, Status
from .worker import Worker

# Each part must end by this share of the time. What it leaves over goes to the next.
MACHINE_ENDS = 0.15
CHECK_ENDS = 0.25
TESTS_END = 0.5
TORCH_ENDS = 0.85
LONGEST_JOB = 0.125  # of a test or a timing
SHORTEST_JOB = 0.005  # with less time left, none is begun


class NoGpu(Exception):
    """The message describes the machine."""


class Session:
    def __init__(self, cases: list[Case], out: Path, seconds: float) -> None:
        self.results = Results(cases)
        self._out = out
        self._seconds = seconds
        self._began = time.monotonic()
        self._date = time.strftime("%Y-%m-%d %H:%M UTC", time.gmtime())
        self._saving = threading.Lock()

    @property
    def _elapsed(self) -> float:
        return time.monotonic() - self._began

    def _run(self, worker: Worker, ends: float, longest: float, name: str, job: str, *given: object) -> Outcome | None:
        """None if the time for this part is over."""
        seconds = min(longest * self._seconds, ends * self._seconds - self._elapsed)
        if seconds < SHORTEST_JOB * self._seconds:
            return None
        outcome = worker.run(seconds, job, *given)
        if outcome.status is not Status.SKIPPED:
            cause = f" ({outcome.cause})" if outcome.cause else ""
            print(f"{self._elapsed:4.0f} s  {outcome.status.value:<10}  {name}{cause}", flush=True)
        return outcome

    def save(self, state: str = "was still running after") -> None:
        progress = f"It began at {self._date}, and {state} {self._elapsed:.0f} of its {self._seconds:.0f} seconds."
        with self._saving:
            draft = self._out.with_name(self._out.name + ".part")
            draft.write_text(markdown(self.results, progress), encoding="utf-8")
            draft.replace(self._out)

    def run(self, keywords: str, processes: int) -> None:
        with Worker() as worker:
            self._check(worker)
            self._test(worker, keywords, processes)
        with Worker() as worker:  # alone on the GPU, and with nothing that a test has left behind
            self._time(worker, [name for name in CONTESTANTS if name != JAX], TORCH_ENDS)
            self._time(worker, [JAX], 1.0)  # last, since it never gives memory back

    def _check(self, worker: Worker) -> None:
        machine = self._run(worker, MACHINE_ENDS, 1.0, "describing the machine", "checks.machine")
        if machine and machine.value is False:
            raise NoGpu(machine.output)
        self.results.machine = machine
        self.save()
        try:
            self.results.check = self._run(worker, CHECK_ENDS, 1.0, "snls check", "checks.check")
        except KeyboardInterrupt:
            self.results.check = Outcome(Status.UNFINISHED, cause="interrupted", output=worker.output())
            raise
        self.save()

    def _test(self, first: Worker, keywords: str, processes: int) -> None:
        """Several at a time, since they mostly compile."""
        found = self._run(first, TESTS_END, LONGEST_JOB, "finding the tests", "testing.collect", keywords)
        self.results.collection = found
        self.results.tests = dict.fromkeys(_interleaved(found.value or []) if found else [])
        self.save()
        idle = queue.SimpleQueue[Worker]()

        def test(name: str) -> None:
            worker = idle.get()
            try:
                outcome = self._run(worker, TESTS_END, LONGEST_JOB, name, "testing.run", name)
            finally:
                idle.put(worker)
            if not ended.is_set():  # or it was the interrupt that ended the test
                self.results.tests[name] = outcome
                self.save()

        ended = threading.Event()
        with ThreadPoolExecutor(processes) as pool, contextlib.ExitStack() as stack:
            stack.callback(first.stop)
            idle.put(first)
            for _ in range(processes - 1):
                idle.put(stack.enter_context(Worker(threads=1)))
            stack.callback(ended.set)
            list(pool.map(test, self.results.tests))

    def _time(self, worker: Worker, contestants: Sequence[str], ends: float) -> None:
        for case in [case for case in self.results.cases if case.exists]:
            for name in contestants:
                outcome = self._run(worker, ends, LONGEST_JOB, f"{name}: {case}", "timing.measure", case, name)
                if outcome is None:
                    return
                self.results.timings[case, name] = outcome
                self.save()


def _interleaved(names: list[str]) -> list[str]:
    """The first case of each test, then the second of each, so that every test has run if the time runs out."""
    functions = [name.partition("[")[0] for name in names]
    turns = {name: functions[:index].count(functions[index]) for index, name in enumerate(names)}
    return sorted(names, key=turns.__getitem__)
