"""The values of a user's function at the ends of numbered paths."""

import dataclasses
import functools
import math
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from ...model.checks import require_finite
from ...schemes.base import Scheme
from ..accuracy.runs import Task
from ..solve import solve

POINTS_AT_ONCE, POINT_STEPS_AT_ONCE = 2**19, 2**25
NUMBERS_OF_A_LEVEL = 2**40  # samples. Those of different levels never meet.


class Job(NamedTuple):
    steps: int
    is_paired: bool  # whether the same paths also run with half the steps
    paths: range

    @property
    def cost(self) -> int:
        return (self.steps + self.is_paired * self.steps // 2) * len(self.paths)


def _for_paths(f: Callable[[Tensor], Any], u: Tensor) -> Callable[[Tensor], Tensor]:
    """`f` for states with a first axis of paths, such as `u`. One that does not keep that axis is given each alone."""

    def one_by_one(u: Tensor) -> Tensor:
        return torch.stack([x if isinstance(x := f(one), Tensor) else torch.from_numpy(np.array(x)) for one in u])

    for way in (f, torch.vmap(f)):
        try:
            if all(isinstance(x := way(u[:count]), Tensor) and x.shape[:1] == (count,) for count in (2, 3)):
                return way
        except (RuntimeError, ValueError, IndexError, TypeError):  # the last way raises any fault of its own
            continue
    return one_by_one


class Sampler:
    """`start(first, count)` gives the initial states of so many paths, of which each has `batch` samples."""

    def __init__(
        self, f: Callable[[Tensor], Any], task: Task, start: Callable[[int, int], Tensor], scheme: Scheme, ends: Tensor
    ) -> None:
        self.task, self.start, self.scheme, self.size = task, start, scheme, ends[0].numel()
        self.batch, self.f = self.size // math.prod(task.equation.shape), _for_paths(f, ends)

    def jobs(self, steps: int, is_paired: bool, paths: range) -> Iterator[Job]:
        """They are the same for any number of ranks."""
        count = max(1, min(POINTS_AT_ONCE // self.size, max(4, POINT_STEPS_AT_ONCE // (self.size * steps))))
        return (Job(steps, is_paired, paths[first : first + count]) for first in range(0, len(paths), count))

    def values(self, job: Job) -> tuple[Tensor, Tensor]:
        """On each path: that of the run, and what it adds to that of its partner."""
        task, dt, offset = self.task, self.task.span / job.steps, job.steps.bit_length() * NUMBERS_OF_A_LEVEL
        given: Any = task.path
        first = given.first_sample + offset + job.paths.start * self.batch
        path = dataclasses.replace(given, resolution=dt, first_sample=first, t_start=task.t_start)
        u0 = self.start(first, len(job.paths))
        options: dict[str, Any] = {"watch": False, **task.options._asdict()}
        run = functools.partial(solve, task.equation, u0, task.t_end, path=path, t_start=task.t_start, **options)

        def value(dt: float) -> Tensor:
            found = self.f(run(dt=dt, scheme=self.scheme).final)
            found = found if found.is_floating_point() or found.is_complex() else found.double()
            require_finite(found, "f(u)")
            return found

        fine = value(dt)
        return fine, fine - value(2 * dt) if job.is_paired else fine
