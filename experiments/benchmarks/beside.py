"""This version beside another that is installed in an environment of its own.

python -m experiments.benchmarks.beside OTHER/.venv/bin/python
"""

import contextlib
import functools
import json
import math
import os
import statistics
import subprocess
import sys
import tempfile
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import torch
import typer

import snls_torch as snls
from snls_torch.solver.accuracy.trials import distance

from ..common import Row, print_table
from .on_demand import seconds
from .problems import PROBLEMS, Task
from .workload import Workload

SIZES = [(64, 1, 1e-3), (64, 1089, 1e-3), (256, 64, 1e-3), (1000, 16, 1e-3), (4096, 1, 1e-2)]
CASES = {
    "midpoint": ("ResonanceMidpoint", False),
    "averaged": ("AveragedResonance", False),
    "Gauss splitting": ("GaussSplitting", False),
    "midpoint gradient": ("ResonanceMidpoint", True),
}


@contextlib.contextmanager
def _contestant(python: str) -> Iterator[Callable[..., float]]:
    """A fresh process with nothing cached. Versions that use Numba keep their kernels in NUMBA_CACHE_DIR."""
    command = [python, "-P", str(Path(__file__).with_name("contestant.py"))]
    with tempfile.TemporaryDirectory() as cache:
        pipes: dict[str, Any] = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
        process: Any = subprocess.Popen(command, env={**os.environ, "NUMBA_CACHE_DIR": cache}, **pipes)

        def ask(*request: Any) -> float:
            print(json.dumps(request), file=process.stdin, flush=True)
            return float(process.stdout.readline())

        with process:
            yield ask


def to_an_error(theirs: Callable[..., float], task: Task) -> Row:
    """The other version gets Gauss splitting, the quickest of release 0.1 on smooth data, at its best step."""
    ask = functools.partial(snls.solve, task.equation, task.u0, task.t_end, error=task.error)
    equation, exact = task.equation, ask().final.reshape(-1, *task.equation.shape)
    trial = snls.solve(equation, task.u0, task.t_end, task.t_end / 2048, snls.GaussSplitting()).final
    steps = math.ceil(2048 * math.sqrt(distance(exact, trial.view(exact.shape)) / task.error))  # at its order 2
    with tempfile.TemporaryDirectory() as folder:
        torch.save((equation.grid.length, equation.lam, task.u0, task.t_end), file := f"{folder}/task.pt")
        times = [(seconds(ask), theirs(0, file, "GaussSplitting", steps)) for _ in range(2)]
    this, that = map(min, zip(*times, strict=True))
    return {"its steps": steps, "this version": this, "the other": that, "times faster": that / this}


def main(other: str, rounds: int = 6, errors: bool = False) -> None:
    """Print the times of both, which take turns. Steps are in microseconds for each path.

    With --errors, print the seconds to an error of 1e-8 on two smooth problems.
    """
    if errors:
        with _contestant(other) as theirs:
            names = "smooth", "third-order soliton"
            return print_table([{"problem": name} | to_an_error(theirs, PROBLEMS[name]()) for name in names])
    with _contestant(sys.executable) as ours, _contestant(other) as theirs:

        def row(name: str, unit: Callable[[float], float], turns: int, *request: Any) -> Row:
            times = [(ours(*request), theirs(*request)) for _ in range(turns)]
            this, that = (unit(min(column)) for column in zip(*times, strict=True))
            return {"work": name, "this version": this, "the other": that, "times faster": that / this}

        first = row("first solve and gradient, s", float, 1, 0, "ResonanceMidpoint", 64, 1, 1e-3, 10, True)
        short = row("a solve of one step", lambda s: 1e6 * s, rounds, 0.25, "ResonanceMidpoint", 64, 1, 1e-3, 1, False)
        rows = []
        for name, (scheme, gradient) in CASES.items():
            for work in (Workload(*size) for size in SIZES):
                request = 0.25, scheme, work.n, work.batch, work.dt, work.steps, gradient
                rows.append(row(f"{name}, {work.name}", work.microseconds, rounds, *request))
    print_table([first, short, *rows])
    print(f"\nGeometric mean over the steps: {statistics.geometric_mean(row['times faster'] for row in rows):.3g}")


if __name__ == "__main__":
    typer.run(main)
