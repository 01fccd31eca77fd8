"""From a `Step` to its kernel, with the checks that other people's code needs."""

import contextlib
import copy
import functools
from typing import Any

import numpy as np
import torch

from ..equations.terms.nonlinearity import Nonlinearity
from ..kernels.errors import Untraceable
from ..kernels.kernel import Target, build, building
from ..model.keys import value_key
from ..model.paths import BrownianPath
from .inputs import AMPLITUDE, of_kind
from .problem import Problem
from .recording import Recipe, Roots, StepRecorder
from .step import Step

LARGE = 2**20  # points


@functools.lru_cache(maxsize=32)
def _known(*fingerprint: Any) -> list[Any]:
    """A recording that has passed its checks, and then its kernel."""
    return []


@functools.lru_cache(maxsize=32)
def _shelf(*key: Any) -> dict[Any, Any]:
    """The builders of one setting, by their variant."""
    return {}


_large_shelf = functools.lru_cache(maxsize=2)(_shelf.__wrapped__)  # their tables may be as large as a state


@functools.cache
def _ships(*kinds: type) -> bool:
    return all(kind.__module__.startswith("snls_torch.") for kind in kinds)


def classes_of(problem: Problem) -> tuple[type, ...]:
    """Those whose code a step runs."""
    step = problem.step
    return tuple(map(type, (step.scheme, step.equation, *step.noises, *step.equation.terms)))


def has_users_code(problem: Problem) -> bool:
    classes = classes_of(problem)
    return Nonlinearity in classes or not _ships(*classes)


def _fingerprint(graph: StepRecorder) -> tuple[Any, ...]:
    return graph.structure(), tuple(hash(table.tobytes()) for table in graph.tables)


def _on_cpu() -> contextlib.AbstractContextManager[Any]:
    """A kernel's tables are made on the CPU, whatever torch's default device is."""
    return contextlib.nullcontext() if torch.get_default_device().type == "cpu" else torch.device("cpu")


class Builder:
    """Records at once, or raises `Untraceable`. It compiles when the kernel is first asked for."""

    def __init__(self, target: Target, step: Step, recipe: Recipe, variant: tuple[Any, ...], trusted: bool) -> None:
        self.target, self.recipe, self.variant = target, recipe, variant
        self.shape = target.geometry(step.grid.n, 4 * recipe.dtype.itemsize)
        step = step._replace(dt=float(np.float64(step.dt)))  # an object that no literal is
        self._made: list[Any] = [self._record(step, 1)] if trusted else self._checked(step)

    def _record(self, step: Step, batch: int, maps: Any = None) -> tuple[StepRecorder, Roots]:
        with _on_cpu():
            recorder = StepRecorder(step, self.recipe, self.shape, batch, maps)
            return recorder, getattr(recorder, self.variant[0])(*self.variant[1:])

    def _checked(self, step: Step) -> list[Any]:
        """A kernel repeats one recording for every step and sample, which only a pure function of a sample allows.

        So a copy of the scheme is recorded for two samples. If that is new, it is recorded again for three, and
        neither the copy nor the graph may change.
        """
        try:
            with torch.random.fork_rng(devices=[]):
                step = step._replace(scheme=copy.deepcopy(step.scheme))
                first, _ = recording = self._record(step, 2)
                fingerprint = _fingerprint(first)
                if known := _known(self.target, type(step.scheme), self.variant, self.recipe.dtype, fingerprint):
                    return known
                state = value_key((vars(step.scheme), first.maps))
                second, _ = self._record(step, 3, first.maps)
        except Untraceable:
            raise
        except Exception as error:  # if the fault is the scheme's, the torch back end raises it again
            raise Untraceable(f"code that needs a real tensor ({type(error).__name__}: {error})") from error
        if state != value_key((vars(step.scheme), first.maps)) or fingerprint != _fingerprint(second):
            raise Untraceable("random numbers, the size of the batch, or a state that changes from step to step")
        known[:] = [recording]
        return known

    @property
    def kernel(self) -> Any:
        if isinstance(self._made[0], tuple):
            with building, _on_cpu():
                if isinstance(recording := self._made[0], tuple):
                    graph, roots = recording
                    rounded = graph.step.wide and graph.step.equation.iterates_in_single
                    self._made[0] = build(self.target, graph, self.shape, self.variant, roots, rounded)
        return self._made[0]


class Builders:
    """Those of a problem. Problems that have the same `setting` share them."""

    def __init__(self, problem: Problem, target: Target) -> None:
        step, path, noises = problem.step, problem.path, tuple(map(type, problem.noises))
        for amplitude in of_kind(problem.steady, AMPLITUDE).values():
            if amplitude.dtype != problem.dtype.to_real() or amplitude.device != problem.device:
                raise Untraceable(f"a noise whose amplitude is {amplitude.dtype} on {amplitude.device}")
        self.step, self.target = step, target
        self.recipe = Recipe(
            problem.dtype,
            problem.tol,
            problem.limit,
            tuple([(name, x.shape[1:], x.dtype) for name, x in problem.steady.items()]),
            tuple(
                [x if _ships(kind) else x._replace(silent=0) for x, kind in zip(problem.channels, noises, strict=True)]
            ),
            (abs(problem.stride), path.bound(step.dt)) if noises and isinstance(path, BrownianPath) else None,
        )
        # Other people's code may read values from anywhere, so it has no setting, and is recorded for each solve.
        ships = _ships(*classes_of(problem))
        how, kinds = (step.inside, step.backwards), (noises, *[noise.is_complex for noise in problem.noises])
        self.setting = (step.scheme, step.equation.structure, step.dt, how, kinds, self.recipe) if ships else None
        self._builders = (_large_shelf if step.grid.size > LARGE else _shelf)(target, self.setting) if ships else {}

    def get(self, *variant: Any) -> Builder:
        """The variant is a method of `StepRecorder`, and its arguments."""
        if variant not in self._builders:
            with torch._C._DisableFuncTorch():
                builder = Builder(self.target, self.step, self.recipe, variant, trusted=self.setting is not None)
            self._builders.setdefault(variant, builder)
        return self._builders[variant]
