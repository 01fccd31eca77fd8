"""The self-check of a kernel: a few steps beside the torch back end.

Every kernel on a GPU has it, and on a CPU every kernel that has a user's code in it.
"""

import math
from collections.abc import Callable, Hashable, Iterator, Sequence
from typing import NamedTuple

import torch
from torch import Tensor
from torch._functorch.pyfunctorch import temporarily_clear_interpreter_stack

from ..kernels.errors import KernelError, Untraceable, first_line
from ..model.checks import own_precision
from . import report as reports
from .adjoint import allowed_drift
from .builder import classes_of, has_users_code
from .engine import Engine
from .inputs import COEFFICIENT, DRIVE
from .problem import Leg, Problem
from .torch_engine import TorchEngine
from .trial_data import Trial, Trials

ALLOWED = {torch.complex64: 1e-3, torch.complex128: 1e-9}  # relative to the largest value
# A user's term cannot be scaled up, so its share of a short step is small. The states must agree this well on average.
ALLOWED_ON_AVERAGE = 1e-5
STRENGTHS = (0.05, 1e-3)  # of each term in a step. With the weaker, iterations converge at once.
ROUND_OFF = 30  # a difference that is within this factor of what round-off does to torch's result shows nothing
STATES, STATES_GRADIENT = "states", "gradient of the state"
LONGER = 4  # times the step at which a user's code has passed


class _Verdict(NamedTuple):
    dt: float
    fault: str | None
    can_replay: bool = False  # the kernel undoes steps, and the adjoint can do without that


_verdicts: dict[Hashable, _Verdict] = {}


class Unchecked(KernelError):
    """A trial cannot tell whether a kernel is right."""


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


def _floor(name: str, trial: Trial, expected: _Results) -> float:
    """The gradient of an input is a sum over points, and may be zero but for the round-off of its terms.

    Each term is about the state times its gradient, over the input.
    """
    tiny = torch.finfo(trial.problem.dtype).tiny
    if name not in trial.inputs:
        return tiny
    u0, given = trial.problem.u0, trial.inputs[name]
    term = expected.tensors[STATES_GRADIENT].abs().max() * u0.abs().max() / given.abs().max()
    terms = max(1, u0.numel() / given.numel())
    return tiny + 1e-2 * math.sqrt(terms) * float(term.nan_to_num())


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
            raise Unchecked(f"torch too fails on it ({type(error).__name__}: {first_line(error)})") from error
        if results.failed or not all(x.isfinite().all() for x in results.tensors.values()):
            raise Unchecked("with torch too its steps do not converge, or are not finite")
        return results

    def gaps(self, trial: Trial, found: _Results, expected: _Results) -> dict[str, float]:
        if found.failed:
            return dict.fromkeys(expected.tensors, math.inf)
        measure = _mean_gap if self.is_users else gap
        return {
            name: measure(found.tensors[name], x, _floor(name, trial, expected)) for name, x in expected.tensors.items()
        }

    def allowed(self, name: str, trial: Trial, residual: float) -> float:
        """Each iteration of each side may have stopped with this `residual`."""
        if self.is_users and name in (STATES, STATES_GRADIENT):
            return min(ALLOWED[trial.problem.dtype], ALLOWED_ON_AVERAGE + 2 * trial.steps * residual)
        return ALLOWED[trial.problem.dtype]

    def faults(self, make: Callable[[Problem], Engine], trial: Trial) -> list[str]:
        """Raises `Unchecked` if this trial cannot tell."""
        expected = self.with_torch(trial)
        found = self.run(make, trial)
        is_undone = self.reverse and self.names is not None
        if self.is_users and is_undone and (found.failed or not found.drift <= allowed_drift(trial.problem)):
            raise Unchecked("its inverse step does not undo it")
        residual = max(found.residual, expected.residual)
        gaps = self.gaps(trial, found, expected)
        wrong = {name: x for name, x in gaps.items() if not x <= self.allowed(name, trial, residual)}
        if wrong and self.is_users:
            round_off = self.gaps(trial, self.with_torch(self.trials.shaken(trial)), expected)
            if ROUND_OFF * max(round_off.values()) > 1:  # in chaos, any result is as good as torch's
                return []
            wrong = {name: x for name, x in wrong.items() if not x <= ROUND_OFF * round_off[name]}
        return [f"{x:.1e} in the {_label(name) if name in trial.inputs else name}" for name, x in wrong.items()]

    def candidates(self) -> Iterator[Trial]:
        """In single precision, only a weak trial has iterations that end close enough to show a small fault."""
        strong, weak = STRENGTHS
        yield self.trials.random(strong)
        if not self.is_users or self.trials.problem.dtype == torch.complex64:
            yield self.trials.random(weak)
        yield self.trials.of_the_user()


def disagreement(
    problem: Problem, make: Callable[[Problem], Engine], names: Sequence[str] | None = None, reverse: bool = True
) -> str | None:
    """What is wrong with the forward kernel, or with the backward one for the inputs of these `names`.

    One trial settles it for shipped code. A user's code may branch on the size of the state, and gets them all.
    """
    with temporarily_clear_interpreter_stack(), torch.no_grad(), own_precision(problem.device):
        comparison = _Comparison(problem, names, reverse)
        has_passed, cause = False, ""
        for trial in comparison.candidates():
            try:
                faults = comparison.faults(make, trial)
            except Unchecked as error:
                cause = str(error)
                continue
            if faults:
                return f"its kernel differs from torch by {' and '.join(faults)}"
            has_passed = True
            if not comparison.is_users:
                break
    if not has_passed:
        raise Unchecked(f"its kernel cannot be checked, because {cause}")
    return None


def require_agreement(
    problem: Problem,
    make: Callable[[Problem], Engine],
    program: Hashable,
    names: Sequence[str] | None = None,
    reverse: bool = False,
) -> None:
    """Raise `KernelError` unless a kernel agrees with torch. Each `program` is tried once.

    That of a user's code is tried again at a much longer step, where a smaller fault would show.
    """
    is_users = has_users_code(problem)
    key = program, classes_of(problem) if is_users else None
    verdict = _verdicts.get(key)
    if verdict is None or (is_users and verdict.fault is None and problem.dt > LONGER * verdict.dt):
        try:
            verdict = _Verdict(problem.dt, disagreement(problem, make, names, reverse or names is None))
        except Unchecked as error:
            if not (is_users and reverse):
                raise  # other data may tell
            verdict = _Verdict(problem.dt, str(error), can_replay=True)
        except KernelError as error:
            verdict = _Verdict(problem.dt, str(error))
        _verdicts[key] = verdict
    if verdict.fault is not None:
        raise Untraceable(verdict.fault) if verdict.can_replay else KernelError(verdict.fault)
