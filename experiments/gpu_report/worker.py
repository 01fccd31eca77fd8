"""A child process that runs jobs, so that a crash, a lost CUDA context or a hang costs only the job that it is in."""

import contextlib
import os
import pickle
import queue
import subprocess
import sys
import tempfile
import threading
import time
from pathlib import Path
from typing import IO, Self

import psutil

from .plan import Outcome, Status

ROOT = Path(__file__).resolve().parents[2]
HANGS_AFTER = 50  # seconds. A job that is stopped sooner has only lacked time.
COMMAND = [sys.executable, "-m", "experiments.gpu_report.jobs"]
ENVIRONMENT = {
    "XLA_PYTHON_CLIENT_PREALLOCATE": "false",  # or JAX takes three quarters of the GPU's memory
    "JAX_PLATFORMS": os.environ.get("JAX_PLATFORMS", ""),  # any, where the benchmarks would take the CPU
    "PYTEST_DISABLE_PLUGIN_AUTOLOAD": "1",  # the tests need none
    "PYTHONUNBUFFERED": "1",
    "PYTHONIOENCODING": "utf-8",
}
Reply = tuple[Outcome, bool]  # and whether the process can still use its GPU


def _receive(stream: IO[bytes], replies: queue.SimpleQueue[Reply | None]) -> None:
    with stream, contextlib.suppress(EOFError, pickle.UnpicklingError):
        while True:
            replies.put(pickle.load(stream))
    replies.put(None)


class Worker:
    """Its process starts with the first job, and again after each that leaves it unusable."""

    def __init__(self, threads: int | None = None) -> None:
        self._environment = os.environ | ENVIRONMENT | ({"OMP_NUM_THREADS": str(threads)} if threads else {})
        self._folder = tempfile.TemporaryDirectory(prefix="snls-gpu-report-", ignore_cleanup_errors=True)
        self._log = Path(self._folder.name, "log")
        self._log.touch()
        self._job_begins = 0
        self._process: subprocess.Popen[bytes] | None = None
        self._replies = queue.SimpleQueue[Reply | None]()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.stop()
        self._folder.cleanup()

    def _start(self) -> subprocess.Popen[bytes]:
        with self._log.open("ab") as log:
            process = subprocess.Popen(
                COMMAND, cwd=ROOT, env=self._environment, stdin=subprocess.PIPE, stdout=subprocess.PIPE, stderr=log
            )
        self._replies = queue.SimpleQueue()
        threading.Thread(target=_receive, args=(process.stdout, self._replies), daemon=True).start()
        return process

    def stop(self) -> int | None:
        """Ends the process and its children. Returns its exit status, unless it is stuck in the driver."""
        process, self._process = self._process, None
        if process is None:
            return None
        with contextlib.suppress(psutil.NoSuchProcess):
            for child in psutil.Process(process.pid).children(recursive=True):
                child.kill()
        process.kill()
        if process.stdin:
            process.stdin.close()
        with contextlib.suppress(subprocess.TimeoutExpired):
            process.wait(2)
        return process.returncode

    def run(self, seconds: float, job: str, *arguments: object) -> Outcome:
        """The `job` is `module.function`, of this package. The `seconds` include the start of a process."""
        self._job_begins = self._log.stat().st_size
        outcome = self._ask(seconds, job, arguments)
        outcome.output = self.output()
        return outcome

    def output(self) -> str:
        """What the latest job has printed."""
        return self._log.read_bytes()[self._job_begins :].decode(errors="replace").strip()

    def _ask(self, seconds: float, job: str, arguments: tuple[object, ...]) -> Outcome:
        process = self._process = self._process or self._start()
        assert process.stdin
        with contextlib.suppress(OSError, ValueError):  # if it has died, that is the next reply
            os.write(process.stdin.fileno(), pickle.dumps((time.time() + seconds, job, arguments)))
        try:
            reply = self._replies.get(timeout=seconds)
        except queue.Empty:
            self.stop()
            if seconds >= HANGS_AFTER:
                return Outcome(Status.FAILED, cause=f"stopped after {seconds:.0f} s, so it may hang")
            return Outcome(Status.UNFINISHED, cause=f"stopped after {seconds:.0f} s")
        if reply is None:
            with contextlib.suppress(subprocess.TimeoutExpired):
                process.wait(1)
            return Outcome(Status.FAILED, cause=f"its process died, with the exit status {self.stop()}")
        outcome, is_usable = reply
        if not is_usable:
            self.stop()
        return outcome
