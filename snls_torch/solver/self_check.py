"""The self-check of a kernel: a few steps beside the torch back end.

Every kernel on a GPU has it, and on a CPU every kernel that has a user's code in it.
"""

import math
from collections.abc import Callable, Hashable, Iterator, Sequence
from typing import NamedTuple

import torch
from torch import Tensor
from torch._functorch.pyfunctorch import temporarily_clear_interpreter_stack

from ..kernels.errors import KernelError, first_line
from ..model.checks import own_precision
from . import report as reports
from .adjoint import allowed_drift
from .builder import classes_of, has_users_code
from .engine import Engine
from .inputs import COEFFICIENT, DRIVE
from .problem import Leg, Problem
from .torch_engine import TorchEngine
from .trial_data import STEPS, Trial, Trials

ALLOWED = {torch.complex64: 1e-3, torch.complex128: 1e-9}  # relative to the largest value
# A user's term cannot be scaled up, so its share of a short step is small. The states must agree this well on average.
ALLOWED_ON_AVERAGE = 1e-5
STRENGTHS = (0.05, 1e-3)  # of each term in a step. With the weaker, iterations converge at once.
ROUND_OFF = 30  # a difference that is within this factor of what round-off does to torch's result shows nothing
STATES, STATES_GRADIENT = "states", "gradient of the state"
_verdicts: dict[Hashable, str | None] = {}


class Unchecked(KernelError):
    """Torch itself fails on a trial, so that nothing can be said."""


class _Results(NamedTuple):
    tensors: dict[str, Tensor]
    failed: bool
    residual: float
    drift: float


def gap(found: Tensor, expected: Tensor, floor: float = 0.0) -> float:
    """The largest difference, relative to the largest expected value. NaN if any is."""
    return float((found - expected).abs().max() / (expected.abs().max() + floor))


def _mean_gap(found: Tensor, expected: Tensor, floor: float) -> float:
    """A user's function may jump, and round-off may put a rare point on the other side."""
    return float((found - expected).abs().mean() / (expected.abs().mean() + floor))


def _label(name: str) -> str:
    return f"gradient of {name.removeprefix(COEFFICIENT).removeprefix(DRIVE)}"


class _Comparison:
    """Of the forward kernel or, for the inputs of some `names`, of the backward one."""

    def __init__(self, problem: Problem, names: Sequence[str] | None, reverse: bool) -> None:
        self.trials = Trials(problem)
        self.names = names
        self.reverse = reverse
        self.is_users = has_users_code(problem)

    def run(self, make: Callable[[Problem], Engine], trial: Trial) -> _Results:
        first_mark = min(1 + self.reverse, trial.steps)  # to reverse is to rebuild a state that has no mark
        leg = Leg(0, (0, *range(first_mark, trial.steps + 1)))
        engine = make(trial.problem)
        forward = engine if self.names is None else TorchEngine(trial.problem)
        states, report = forward.advance(leg, trial.problem.u0, trial.inputs)
        tensors = {STATES: states}
        if self.names is not None and not reports.any_failed(report):
            cotangents = trial.cotangents[:, : len(leg.marks)]
            gradients = engine.retreat(leg, states, cotangents, trial.inputs, tuple(self.names))
            assert gradients is not None
            report = gradients.report
            tensors = {STATES_GRADIENT: gradients.u}
            # A kernel leaves out the channels that have no effect.
            tensors |= {name: gradients.inputs[name] * (trial.inputs[name] != 0) for name in self.names}
        residual, drift = report[:, [reports.RESIDUAL, reports.DRIFT]].max(0)
        return _Results(tensors, reports.any_failed(report), residual, drift)

    def with_torch(self, trial: Trial) -> _Results:
        try:
            results = self.run(TorchEngine, trial)
        except Exception as error:  # a user's code may refuse these data in any way
            raise Unchecked(f"{type(error).__name__}: {first_line(error)}") from error
        if results.failed or not all(x.isfinite().all() for x in results.tensors.values()):
            raise Unchecked("its steps do not converge, or are not finite")
        return results

    def gaps(self, trial: Trial, found: _Results, expected: _Results) -> dict[str, float]:
        measure = _mean_gap if self.is_users else gap
        gaps = {}
        for name, x in expected.tensors.items():
            floor = torch.finfo(x.dtype).tiny
            if name in trial.inputs:  # it may be zero but for round-off, which grows with the points that it sums over
                u0, given = trial.problem.u0, trial.inputs[name]
                scale = expected.tensors[STATES_GRADIENT].abs().max() * u0.abs().max() / given.abs().max()
                floor += 1e-2 * math.sqrt(max(1, u0.numel() / given.numel())) * float(scale.nan_to_num())
            gaps[name] = math.inf if found.failed else measure(found.tensors[name], x, floor)
        return gaps

    def faults(self, make: Callable[[Problem], Engine], trial: Trial) -> list[str]:
        expected = self.with_torch(trial)
        found = self.run(make, trial)
        was_undone = self.reverse and self.names is not None
        if self.is_users and was_undone and (found.failed or not found.drift <= allowed_drift(trial.problem)):
            return []  # the kernel sees that the inverse is none, and the adjoint then discards its result
        allowed = dict.fromkeys(expected.tensors, ALLOWED[trial.problem.dtype])
        if self.is_users:
            of_states = ALLOWED_ON_AVERAGE + 2 * STEPS * max(found.residual, expected.residual)
            allowed |= {name: min(allowed[name], of_states) for name in (STATES, STATES_GRADIENT) if name in allowed}
        wrong = {name: x for name, x in self.gaps(trial, found, expected).items() if not x <= allowed[name]}
        if wrong and self.is_users:
            round_off = self.gaps(trial, self.with_torch(self.trials.shaken(trial)), expected)
            wrong = {name: x for name, x in wrong.items() if not x <= ROUND_OFF * round_off[name]}
        return [f"{x:.1e} in the {_label(name) if name in trial.inputs else name}" for name, x in wrong.items()]

    def candidates(self) -> Iterator[Trial]:
        yield from map(self.trials.random, STRENGTHS)
        yield self.trials.of_the_user()


def disagreement(
    problem: Problem, make: Callable[[Problem], Engine], names: Sequence[str] | None = None, reverse: bool = True
) -> str | None:
    """What is wrong with the forward kernel, or with the backward one for the inputs of these `names`."""
    with temporarily_clear_interpreter_stack(), torch.no_grad(), own_precision(problem.device):
        comparison = _Comparison(problem, names, reverse)
        # In single precision, only a weak trial has iterations that end close enough to show a small fault.
        needed = len(STRENGTHS) if comparison.is_users and problem.dtype == torch.complex64 else 1
        passed, cause = 0, ""
        for trial in comparison.candidates():
            try:
                faults = comparison.faults(make, trial)
            except Unchecked as error:
                cause = str(error)
                continue
            if faults:
                return f"its kernel differs from torch by {' and '.join(faults)}"
            passed += 1
            if passed == needed:
                break
    if not passed:
        raise Unchecked(f"its kernel cannot be checked, because a trial fails with torch too ({cause})")
    return None


def require_agreement(problem: Problem, make: Callable[[Problem], Engine], program: Hashable, *variant: object) -> None:
    """Raise `KernelError` unless the kernel of this variant agrees with torch. It is tried once for each `program`."""
    key = program, classes_of(problem) if has_users_code(problem) else None
    if key not in _verdicts:
        try:
            _verdicts[key] = disagreement(problem, make, *variant[1:])  # type: ignore[arg-type]
        except Unchecked:
            raise  # other data may tell
        except KernelError as error:
            _verdicts[key] = str(error)
    if _verdicts[key] is not None:
        raise KernelError(_verdicts[key])
