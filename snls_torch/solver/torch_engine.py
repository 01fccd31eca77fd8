"""The back end in plain PyTorch, for any device, scheme and noise."""

import functools
from collections.abc import Callable, Iterator, Sequence
from typing import Any, TypeVar

import numpy as np
import torch
from torch import Tensor

from ..model.checks import has_values, plain
from ..model.paths import DRAWS_AT_ONCE
from . import report as reports
from .engine import Engine, Gradients, add_gradients, zero_gradients
from .inputs import Inputs, window
from .problem import Leg, Problem
from .stepper import Steps, draw

Result = TypeVar("Result")
Outcomes = list[list[Tensor]]  # the iterations and the residuals of each step


class TorchEngine(Engine):
    """Takes steps in blocks, and waits for the device once for each block.

    With `check_every`, and by default on accelerators, every solve runs a set number of iterations. A block in
    which that was too few is taken again with more, so the result is that of checking every iteration.
    """

    name = "torch"

    def __init__(self, problem: Problem, stop_on_failure: bool = True, unrolled: bool = False) -> None:
        super().__init__(problem, stop_on_failure)
        self.derivative = "unrolled" if unrolled else None
        check_every = getattr(problem.scheme, "check_every", None) or (None if problem.device.type == "cpu" else 16)
        self.block = check_every or 1 << min(4, (DRAWS_AT_ONCE // (2 * problem.u0.numel() or 1)).bit_length())
        self.sweeps = None if check_every is None or unrolled else min(6, problem.limit)

    @functools.cached_property
    def steps(self) -> Steps:
        return Steps(self.problem, self.derivative)

    def _run(self, method: str, options: tuple[Any, ...], *tensors: Tensor | None) -> Sequence[Any]:
        """A method of `Steps`."""
        return getattr(self.steps, method)(self.sweeps, *options, *tensors)

    def _blocks(self, leg: Leg) -> list[range]:
        return [range(begin, min(begin + self.block, leg.marks[-1])) for begin in range(0, leg.marks[-1], self.block)]

    def _windows(self, leg: Leg, block: range, inputs: Inputs) -> Iterator[tuple[int, Inputs]]:
        """Each step, and its inputs with their draws."""
        steps = torch.arange(block.start, block.stop, block.step, device=self.problem.device)
        drawn = draw(self.problem, leg.start + steps)
        return ((step, window(inputs, step, step + 1) | window(drawn, j, j + 1)) for j, step in enumerate(block))

    def _report(self, outcomes: Outcomes, block: range) -> np.ndarray:
        report = reports.blank(self.problem.batch)
        table = torch.stack([torch.stack(pair) for pair in outcomes])
        if not has_values(table):
            return report
        iterations, residuals = _worst_over_vmap(table).swapaxes(0, 1)
        bad = ~(residuals <= np.array(self.problem.tol, residuals.dtype))
        counted = bad.cumsum(0) - bad == 0  # up to and including the first failure
        report[:, reports.ITERATIONS] = (iterations * counted).sum(0)
        report[:, reports.MOST_ITERATIONS] = (iterations * counted).max(0)
        report[:, reports.RESIDUAL] = np.where(counted, residuals, 0).max(0)
        report[:, reports.FAILED_STEP] = np.where(bad.any(0), np.array(block)[bad.argmax(0)], np.inf)
        return report

    def _checked(
        self, attempt: Callable[[], tuple[Result, Outcomes]], block: range, so_far: np.ndarray
    ) -> tuple[Result, np.ndarray]:
        while True:
            result, outcomes = attempt()
            report = self._report(outcomes, block)
            alive = ~reports.failed(so_far)
            too_few = alive & reports.failed(report) & np.isfinite(report[:, reports.RESIDUAL])
            if self.sweeps is not None and too_few.any() and self.sweeps < self.problem.limit:
                self.sweeps = min(2 * self.sweeps, self.problem.limit)
                continue
            if self.sweeps is not None and (used := int(report[alive, reports.MOST_ITERATIONS].max(initial=0))):
                self.sweeps = min(used + 1, self.problem.limit)
            return result, reports.merged(so_far, report)

    def advance(self, leg: Leg, u: Tensor, inputs: Inputs) -> tuple[Tensor, np.ndarray]:
        problem, marks = self.problem, set(leg.marks)

        def attempt(u: Tensor, block: range) -> tuple[tuple[Tensor, list[Tensor]], Outcomes]:
            kept, outcomes = [], []
            for step, own in self._windows(leg, block, inputs):
                u, *result = self._run("take", (tuple(own),), u, *own.values())
                outcomes.append(result)
                kept += [u] if step + 1 in marks else []
            return (u, kept), outcomes

        states, report = [u], reports.blank(problem.batch)
        for block in self._blocks(leg):
            (u, kept), report = self._checked(functools.partial(attempt, u, block), block, report)
            states += kept
            if self.stop_on_failure and reports.any_failed(report):
                break
        return torch.stack(states + [u] * (len(marks) - len(states)), 1), report

    def retreat(
        self, leg: Leg, states: Tensor, cotangents: Tensor, inputs: Inputs, wanted: tuple[str, ...]
    ) -> Gradients:
        problem, mark_at = self.problem, {step: index for index, step in enumerate(leg.marks)}

        def attempt(u: Tensor, g: Tensor, drift: Tensor, block: range) -> tuple[Any, Outcomes]:
            parts, outcomes = [], []
            for step, own in self._windows(leg, block, inputs):
                at = mark_at.get(step)
                undoes = at is None or step + 1 not in mark_at
                kept = (
                    (None, None)
                    if at is None
                    else (states[:, at], cotangents[:, at] if cotangents.shape[1] > 1 else None)
                )
                u, g, drift, *rest = self._run(
                    "go_back", (undoes, wanted, tuple(own)), u, g, drift, *kept, *own.values()
                )
                outcomes.append(rest[:2])
                parts.append(dict(zip(wanted, rest[2:], strict=True)))
            return (u, g, drift, parts), outcomes

        u, g, drift = states[:, -1], cotangents[:, -1], states.real.new_zeros(problem.batch)
        grads, report = zero_gradients(inputs, wanted, problem.batch), reports.blank(problem.batch)
        for block in (block[::-1] for block in reversed(self._blocks(leg))):
            (u, g, drift, parts), report = self._checked(functools.partial(attempt, u, g, drift, block), block, report)
            if reports.any_failed(report):
                break
            for step, part in zip(block, parts, strict=True):
                add_gradients(grads, part, step, step + 1)
        if has_values(drift):
            report[:, reports.DRIFT] = drift.numpy(force=True)
        return Gradients(g, grads, report)


class _Worst(torch.autograd.Function):
    """The identity, except that `vmap` gets the largest value over its axis, with no axis."""

    @staticmethod
    def forward(table: Tensor) -> Tensor:
        return table.clone()

    @staticmethod
    def setup_context(ctx: Any, inputs: Any, output: Any) -> None:
        pass

    @staticmethod
    def vmap(info: Any, in_dims: Any, table: Tensor) -> tuple[Tensor, None]:
        return _Worst.apply(table.amax(in_dims[0])), None


def _worst_over_vmap(table: Tensor) -> np.ndarray:
    if not torch._C._are_functorch_transforms_active():
        return table.numpy(force=True)
    worst = plain(_Worst.apply(table))
    with torch._C._DisableFuncTorch():
        return worst.numpy(force=True)
