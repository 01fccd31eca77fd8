"""Runs over the whole length of a problem, of all its samples or of a few, at steps that share a path."""

import dataclasses
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from ...equations.base import Equation
from ...model.checks import finite_number, has_values, own_precision, require_finite
from ...model.messages import holding
from ...model.paths import BrownianPath, RecordedPath, path_step
from ...model.times import as_meant
from ...schemes.base import Scheme
from ..inputs import Inputs
from ..integration import Options, integrate
from ..problem import Problem, StepTooLongError
from ..report import FAILED_STEP
from ..schedule import Schedule
from ..solution import ConvergenceError, Solution
from .counts import Counts

Path = BrownianPath | RecordedPath
Solver = Callable[[Scheme, float, Path], Solution]  # from a scheme, a step and a path
KEPT = 3  # the ends of the latest runs of each scheme


class Task(NamedTuple):
    """A solve without its scheme and step."""

    equation: Equation
    u0: Tensor
    t_start: float
    t_end: float
    path: Path
    options: Options
    halved: bool = False  # whether a path with no resolution is to get that of half the step

    @property
    def span(self) -> float:
        return abs(self.t_end - self.t_start)

    def counts(self, save_at: Any = None, unit: int = 1) -> Counts:
        fine = None if self.equation.noise is None else path_step(self.path)
        return Counts(self.t_start, self.t_end, save_at, fine and fine * (1 + self.halved), unit)

    def problem(self, scheme: Scheme | None, dt: float, steps: int, path: Path, after: float = 0.0) -> Problem:
        direction = 1 if self.t_end > self.t_start else -1
        return Problem(self.equation, self.u0, scheme, path, self.t_start + direction * after, dt, steps, direction)


def task_for(equation: Equation, u0: Any, t_start: Any, t_end: Any, path: Path, options: Options, halved: bool) -> Task:
    times = as_meant(finite_number(t_start, "t_start")), as_meant(finite_number(t_end, "t_end"))
    require_finite(u0 := equation.as_state(u0, "u0"), "u0")
    if not has_values(u0):
        raise ValueError(f"An error is met by trial runs, and a u0 on {u0.device} has no values to try. Give dt.")
    if times[1] < times[0] and equation.is_noisy and path_step(path) is None:
        raise ValueError(
            "Backwards in time, a path with no resolution is retraced only by the dt that went there. "
            "Give that dt, or a path with a resolution."
        )
    return Task(equation, u0, *times, path, options, halved)


class _Some(Problem):
    """Some samples of a problem, from states of their own. A `BrownianPath` numbers them anew."""

    whole: Problem
    rows: list[int] | None

    def __init__(self, whole: Problem, rows: list[int] | None, u: Tensor | None = None) -> None:
        vars(self).update(vars(whole), whole=whole, rows=rows)
        self.u0, self.steady = self._picked(whole.u0) if u is None else u, self._of(whole.steady)
        self.batch, self.batch_shape = len(self.u0), (len(self.u0),)

    def _picked(self, x: Tensor) -> Tensor:
        return x if self.rows is None or len(x) == 1 else x[self.rows]

    def _of(self, inputs: Inputs) -> Inputs:
        return {name: self._picked(x) for name, x in inputs.items()}

    @property
    def longest_leg(self) -> float:
        return self.whole.longest_leg

    def inputs(self, like: Tensor, begin: int, end: int) -> Inputs:
        return self._of(self.whole.inputs(like, begin, end))


class End(NamedTuple):
    u: Any  # (samples, *shape); None if the run raised
    failed: np.ndarray  # for each sample, how long it had run when it did, or infinity
    error: Exception | None = None


class Runs:
    """Those of some `rows` are rehearsals, in which a `BrownianPath` is drawn no finer than they need.

    Otherwise the finest run of each trial is that of `solver`, and may turn out to be the answer.
    """

    def __init__(self, task: Task, rows: list[int] | None = None, solver: Solver | None = None) -> None:
        self.task, self.rows, self.solver, self.cost = task, rows, solver, 0
        self.answer: tuple[Solution, list[Any]] | None = None  # with the warnings that it has held back
        self._ends: dict[int, dict[tuple[int, Path], End]] = {}
        is_drawn = task.equation.noise is not None and isinstance(task.path, BrownianPath)
        self.has_one_path = not is_drawn or (rows is None and getattr(task.path, "resolution", None) is not None)

    def _path(self, dt: float) -> Path:
        """One that runs at multiples of `dt` share. For the answer it has the numbers of the task's."""
        task, path = self.task, self.task.path
        if self.has_one_path or isinstance(path, RecordedPath):
            return path
        fine = dt / 2 if task.halved and self.rows is None else dt
        first = dataclasses.replace(path, resolution=None).place(task.t_start, fine)[0]
        return dataclasses.replace(path, resolution=fine, t_start=task.t_start, first_step=first)

    def _end_of(self, solution: Solution) -> End:
        u, stats = solution.final.detach().reshape(-1, *self.task.equation.shape), solution.stats
        return End(u, abs(stats.t_start + stats.dt * stats._report[..., FAILED_STEP].ravel() - self.task.t_start))

    def start(self, scheme: Scheme, steps: int) -> Tensor:
        with torch.no_grad():
            return _Some(self.task.problem(scheme, dt := self.task.span / steps, 0, self._path(dt)), self.rows).u0

    def advance(self, scheme: Scheme, steps: int, size: int, first: int | None = None, u: Tensor | None = None) -> End:
        """Through the `first` of so many steps: `size` of them at a time, and singly those that are left over."""
        task, done, failed, first = self.task, 0, np.full(1, math.inf), steps if first is None else first
        path = self._path(dt := task.span / steps)
        with torch.no_grad(), own_precision(task.u0.device):
            for count, stride in [leg for leg in ((first // size, size), (first % size, 1)) if leg[0]]:
                problem = _Some(task.problem(scheme, stride * dt, count, path, done * dt), self.rows, u)
                schedule = Schedule(problem.t_start, problem.time(count), problem.dt, (), ())
                self.cost += count * problem.batch
                end = self._end_of(integrate(problem, schedule, task.options))
                u, done, failed = end.u, count * stride, np.minimum(failed, end.failed)
        return End(u, failed)

    def _solve(self, solver: Solver, scheme: Scheme, steps: int) -> End:
        self.answer, dt = None, self.task.span / steps
        with holding() as held:
            solution = solver(scheme, dt, self._path(dt) if self.task.halved else self.task.path)
        self.answer, self.cost = (solution, held), self.cost + steps * solution.stats.iterations.numel()
        return self._end_of(solution)

    def end(self, scheme: Scheme, steps: int, size: int, is_answer: bool = True) -> End:
        """Of the run that takes `size` of so many steps at a time."""
        known, solver = self._ends.setdefault(id(scheme), {}), self.solver if size == 1 and is_answer else None
        key = steps // size, self._path(self.task.span / steps)
        if steps % size == 0 and key in known and not solver:
            return known[key]
        try:
            end = self._solve(solver, scheme, steps) if solver else self.advance(scheme, steps, size)
        except (ConvergenceError, StepTooLongError) as error:
            t = getattr(error, "t", None)
            end = End(None, np.array([0.0 if t is None else abs(t - self.task.t_start)]), error.with_traceback(None))
        if steps % size == 0:
            self._ends[id(scheme)] = dict([*known.items(), (key, end)][-KEPT:])
        return end
