"""When a run saves, checkpoints and calls its observers, in whole steps."""

import bisect
import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..model.checks import as_real, finite_number, positive_number, whole_number
from ..model.times import as_meant, fitted, is_single, whole_steps
from .problem import Leg


@dataclass(frozen=True)
class Observer:
    """Calls `callback(t, u)` at the start, every `every` steps and at the end, with a detached copy of the state.

    The run stops there if the callback returns True.
    """

    callback: Callable[[float, Tensor], Any]
    every: int = 1

    def __post_init__(self) -> None:
        if not callable(self.callback):
            raise TypeError(f"An observer's callback must be a function of (t, u), not {self.callback!r}.")
        whole_number(self.every, "every", least=1)


class Schedule:
    def __init__(self, t_start: Any, t_end: Any, dt: Any, save_at: Any, observers: Sequence[Observer]) -> None:
        t_start, t_end, dt = finite_number(t_start, "t_start"), finite_number(t_end, "t_end"), positive_number(dt, "dt")
        self.direction, self.observers = -1 if as_meant(t_end) < as_meant(t_start) else 1, observers
        early, late = (t_start, t_end)[:: self.direction]
        *ends, self.dt, self.steps = fitted(early, late, dt)
        self.t_start, self.t_end = ends[:: self.direction]
        if observers and not all(isinstance(observer, Observer) for observer in observers):
            raise TypeError("observers must be a list of Observer(callback, every).")
        self.ends_only = save_at is None
        self.saves, self.times = [0, self.steps], [self.t_start, self.t_end]
        if save_at is not None:
            asked = torch.atleast_1d(as_real(save_at, "save_at"))
            if asked.ndim != 1:
                raise ValueError(f"save_at must be a list of times, not of shape {tuple(asked.shape)}.")
            self.saves = [self._step_at(t, torch.finfo(asked.dtype).eps) for t in asked.tolist()]
            exact = asked.dtype == torch.float64 and not any(map(is_single, asked.tolist()))
            self.times = asked.tolist() if exact else [self.time(step) for step in self.saves]
        self._sorted_saves = sorted({*self.saves})

    def _step_at(self, t: float, eps: float) -> int:
        sign = self.direction
        step = whole_steps(sign * self.t_start, sign * finite_number(t, "Each time in save_at"), self.dt, eps)
        if not (sign * self.t_start <= sign * t <= sign * self.t_end if step is None else 0 <= step <= self.steps):
            raise ValueError(f"save_at has t = {t:g}, outside the run from {self.t_start:g} to {self.t_end:g}.")
        if step is None:
            before = self.t_start + math.floor((t - self.t_start) / self.dt) * self.dt
            raise ValueError(
                f"save_at has t = {t:.15g}, between the steps at {before:.15g} and {before + self.dt:.15g} "
                f"(dt = {self.dt:g}). Save on a step, or choose a dt that divides the times."
            )
        return step

    def time(self, step: int) -> float:
        return self.t_end if step == self.steps else self.t_start + self.direction * step * self.dt

    def reached(self, last: int) -> tuple[list[int], list[float]]:
        """The saved steps and their times, in the order asked for, of a run that ended at step `last`."""
        if self.ends_only:
            return [0, last], [self.t_start, self.time(last)]
        pairs = [(step, t) for step, t in zip(self.saves, self.times, strict=True) if step <= last]
        return [step for step, _ in pairs], [t for _, t in pairs]

    def saves_within(self, begin: int, end: int) -> list[int]:
        """The distinct saved steps after `begin`, up to and including `end`."""
        saves = self._sorted_saves
        return saves[bisect.bisect_right(saves, begin) : bisect.bisect_right(saves, end)]

    def legs(self, longest: float) -> Iterator[Leg]:
        begin = 0
        while begin < self.steps:
            due = [(begin // observer.every + 1) * observer.every for observer in self.observers]
            end = int(min(self.steps, begin + longest, *due))
            yield Leg(begin, (0, *(step - begin for step in self.saves_within(begin, end - 1)), end - begin))
            begin = end

    def observe(self, step: int, u: Tensor, shape: tuple[int, ...]) -> bool:
        """Call the observers that are due, and say whether one of them wants to stop."""
        if not self.observers:
            return False
        due = [observer for observer in self.observers if step % observer.every == 0 or step == self.steps]
        answers = [observer.callback(self.time(step), u.detach().reshape(shape).clone()) for observer in due]
        return any(_is_yes(answer) for answer in answers)


def _is_yes(answer: Any) -> bool:
    """Only a boolean stops a run, not whatever a logging call happens to return."""
    is_boolean = isinstance(answer, bool | np.bool_) or (isinstance(answer, Tensor) and answer.dtype == torch.bool)
    return is_boolean and bool(answer)
