"""Asking for an error, beside the best scheme and step that hindsight finds."""

import functools
import math
import time
from collections.abc import Callable
from typing import Any

import snls_torch as snls
from snls_torch.schemes.catalogue import named_scheme
from snls_torch.schemes.choice import COSTS, name_of
from snls_torch.solver import builder
from snls_torch.solver.accuracy.trials import distance

from ..common import Row
from .problems import PROBLEMS, Task
from .truth import true_error

SCHEMES = {name: named_scheme(name) for name in COSTS}
JUDGED, FINER = 32, 8  # hindsight knows the error of this many samples, from a run of this many times the steps


def seconds(run: Callable[[], Any], rounds: int = 3) -> float:
    """With the kernels built, but as if no step had been taken at this dt."""
    best = math.inf
    for _ in range(rounds):
        builder._shelf.cache_clear()
        start = time.perf_counter()
        run()
        best = min(best, time.perf_counter() - start)
    return best


def _run(task: Task, scheme: snls.Scheme, steps: int) -> snls.Solution:
    return snls.solve(task.equation, task.u0, task.t_end, task.t_end / steps, scheme)


def fewest_steps(task: Task, scheme: snls.Scheme, most: int) -> int | None:
    """That meet the error, to within 7%, if `most` do."""
    equation, u0 = task.equation, task.u0.reshape(-1, *task.equation.shape)[:JUDGED]

    @functools.cache
    def final(steps: int, fine_steps: int | None) -> Any:
        path = snls.BrownianPath(resolution=fine_steps and task.t_end / fine_steps)
        return snls.solve(equation, u0, task.t_end, task.t_end / steps, scheme, path, watch=False).final

    def error(steps: int, finer: int) -> float:
        fine = finer * (most if equation.noise is None else steps)
        shared = None if equation.noise is None else fine
        try:
            coarse = final(steps, shared)
            return distance(final(fine, shared), coarse)
        except (snls.ConvergenceError, ValueError):
            return math.inf

    if error(most, 2) > 1.5 * task.error or error(most, FINER) > task.error:
        return None
    low, high = most / 8, most
    while high > max(1.07 * low, low + 1):
        middle = max(1, round(math.sqrt(low * high)))
        low, high = (low, middle) if error(middle, FINER) <= task.error else (middle, high)
    return high


def hindsight(task: Task, chosen: snls.Solution) -> tuple[str, int, float]:
    """The quickest scheme, its steps and its time. Each gets as many steps as would tie with the best so far."""
    best = "", 0, math.inf
    for name, scheme in sorted(SCHEMES.items(), key=lambda pair: pair[1] != chosen.scheme):
        if not scheme.solves(task.equation):
            continue
        most = round(1.5 * chosen.stats.steps)
        if best[0]:
            dt, few = task.t_end / best[1], max(4, best[1] // 16)
            short = functools.partial(snls.solve, task.equation, task.u0, few * dt, dt, scheme, watch=False)
            try:
                short()
            except snls.ConvergenceError:
                continue
            start = time.perf_counter()
            short()
            most = math.ceil(best[2] * few / (time.perf_counter() - start))
        if steps := fewest_steps(task, scheme, most):
            best = min(best, (name, steps, seconds(functools.partial(_run, task, scheme, steps))), key=lambda x: x[2])
    return best


def _row(name: str, task: Task) -> Row:
    ask = functools.partial(snls.solve, task.equation, task.u0, task.t_end, error=task.error)
    solution = ask()
    scheme, steps, _ = hindsight(task, solution)
    runs = ask, functools.partial(_run, task, SCHEMES[scheme], steps)
    ours, best = map(min, zip(*[[seconds(run, 1) for run in runs] for _ in range(3)], strict=True))
    assert solution.accuracy is not None
    assert solution.scheme is not None
    return {
        "problem": name,
        "samples": solution.stats.iterations.numel(),
        "asked": f"{task.error:.0e}",
        "chosen": f"{name_of(solution.scheme)}, {solution.stats.steps}",
        "estimate over asked": solution.accuracy.estimate / task.error,
        "true over asked": true_error(task.equation, task.u0, solution) / task.error,
        "seconds": ours,
        "hindsight": f"{scheme}, {steps}",
        "times its time": ours / best,
    }


def on_demand() -> list[Row]:
    """Twenty problems that are given an error and no step. The times include the trials."""
    return [_row(name, make()) for name, make in PROBLEMS.items()]
