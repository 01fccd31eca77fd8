"""A few steps of an engine beside the torch back end.

The trial has a problem's step, and so its kernel, but numbers of its own. The user's could hide a fault, as a zero
state or a weak noise would, or raise a false alarm, as a loose tolerance or a chaotic run would.
"""

import copy
import dataclasses
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch._functorch.pyfunctorch import temporarily_clear_interpreter_stack

from ..model.checks import own_precision
from ..model.noise import FlowNoise
from ..model.paths import BrownianPath
from ..schemes.base import ImplicitScheme
from . import report as reports
from .engine import Engine
from .inputs import AMPLITUDE, COEFFICIENT, DRAWS, DRIVE, Inputs, of_kind, window
from .problem import Leg, Problem
from .torch_engine import TorchEngine

ALLOWED = {torch.complex64: 1e-3, torch.complex128: 1e-9}  # relative to the largest value
TOL = {torch.complex64: 3e-5, torch.complex128: 1e-13}  # on white data and a fine grid, complex64 stalls above 1e-6
SAMPLES, STEPS = 3, 3
STRENGTHS = (0.05, 1e-3)  # of each term in a step. The weaker is for a scheme that does not converge with the first.


def gap(found: Tensor, expected: Tensor, floor: float = 0.0) -> float:
    """The largest difference, relative to the largest expected value. NaN if any is."""
    return float((found - expected).abs().max() / (expected.abs().max() + floor))


def _size(problem: Problem) -> float:
    """Of states that the further terms, whose coefficients are the user's, turn by less than a radian in a step."""
    equation, sizes = problem.step.equation, [0.5**power for power in range(40)]
    if "potential" not in equation.roles:
        return 1.0
    c = equation.against_states({name: x[:1].double() for name, x in of_kind(problem.steady, COEFFICIENT).items()})
    intensity = 2 * torch.tensor(sizes, dtype=torch.float64, device=problem.device) ** 2
    intensity = intensity.view(-1, *[1] * len(problem.shape)).expand(-1, *problem.shape)
    phases = problem.dt * equation.total("potential", intensity, c).abs()
    return sizes[int((phases.flatten(1).amax(1)[:-1] >= 1).sum())]


def _trial(problem: Problem, strength: float) -> tuple[Problem, Inputs, Tensor]:
    """A problem with the same structure, its inputs and cotangents for each of its states."""
    trial, random, n, moments = copy.copy(problem), np.random.default_rng(0), problem.grid.n, problem.scheme.moments
    size, equation, draws = _size(problem), problem.equation, {}
    cubic = strength / (equation.stiffness(size) or [size**2])[0]

    def values(bound: float, *shape: int, is_complex: bool = False) -> Tensor:
        x = random.uniform(-bound, bound, (SAMPLES, *shape, 2)).view(complex)[..., 0]
        dtype = problem.dtype if is_complex else problem.dtype.to_real()
        return torch.from_numpy(x if is_complex else x.real.copy()).to(problem.device, dtype)

    def amplitude(j: int, own: Tensor) -> Tensor:
        noise, channels = problem.noises[j], problem.channels[j]
        kick = strength * (size if noise.additive else 1)
        kick /= problem.grid.dk * n if isinstance(noise, FlowNoise) else 1  # it may act through a derivative
        found = values(kick / (problem.dt * channels.size) ** 0.5, *own.shape[1:])
        found[..., found.shape[-1] - channels.silent :] = 0
        if not isinstance(problem.path, BrownianPath):
            shape = STEPS, moments * channels.copies, channels.size
            draws[f"{DRAWS}{j}"] = values(problem.dt**0.5, *shape, is_complex=True)
        return found

    def like(name: str, own: Tensor) -> Tensor:
        if name.startswith(AMPLITUDE):
            return amplitude(int(name.removeprefix(AMPLITUDE)), own)
        if name.startswith(DRIVE):
            bound = cubic if name == DRIVE + "lam" else strength * (size if own.is_complex() else 1)
            return values(bound, STEPS, *own.shape[2:], is_complex=own.is_complex())
        if name == COEFFICIENT + "lam":
            return values(cubic / problem.dt)
        return own[:1].detach().masked_fill(own[:1] == 0, 1) * (1 + values(0.25, *[1] * (own.ndim - 1)))

    def states(bound: float, *times: int) -> Tensor:
        return values(bound, *times, *problem.shape, is_complex=equation.is_complex)

    trial.steady = {name: like(name, own) for name, own in problem.steady.items()}
    if problem.noises and isinstance(problem.path, BrownianPath):  # every word of the generator's address is in use
        trial.path = dataclasses.replace(problem.path, seed=0x9E3779B97F4A7C15, first_sample=2**33 - 1)
        trial.first_step, trial.path_tables = 2**34 - 1, {}
    trial.u0, trial.batch = states(size), SAMPLES
    trial.tol, trial.limit = TOL[problem.dtype], ImplicitScheme.max_iterations
    inputs, trial.steady = trial.steady | draws, window(trial.steady, 0, 1)
    return trial, inputs, states(1, STEPS + 1)


def _gaps(engine: Engine, inputs: Inputs, cotangents: Tensor, names: Any, reverse: bool) -> dict[str, float] | None:
    """None if torch itself fails, so that nothing can be said."""
    trial, reference = engine.problem, TorchEngine(engine.problem)
    leg = Leg(0, (0, *range(1 + reverse, STEPS + 1)))
    states, report = reference.advance(leg, trial.u0, inputs)
    if reports.any_failed(report):
        return None
    if names is None:
        found, report = engine.advance(leg, trial.u0, inputs)
        return {"states": np.inf if reports.any_failed(report) else gap(found, states)}
    arguments = leg, states, cotangents[:, : len(leg.marks)], inputs, tuple(names)
    expected, result = reference.retreat(*arguments), engine.retreat(*arguments)
    if reports.any_failed(expected.report):
        return None
    assert result is not None
    gaps = {"gradient of the state": np.inf if reports.any_failed(result.report) else gap(result.u, expected.u)}
    for name in names:
        x, used = inputs[name], inputs[name] != 0  # a kernel leaves out the channels that have no effect
        # A gradient may be zero but for round-off, which grows with the points that it sums over.
        points = max(1, trial.u0.numel() / x.numel())
        floor = 1e-2 * points**0.5 * float(expected.u.abs().max() * trial.u0.abs().max() / x.abs().max())
        label = f"gradient of {name.removeprefix(COEFFICIENT).removeprefix(DRIVE)}"
        gaps[label] = gap(result.inputs[name] * used, expected.inputs[name] * used, floor)
    return gaps


def disagreement(
    problem: Problem, make: Callable[[Problem], Engine], names: Sequence[str] | None = None, reverse: bool = True
) -> str | None:
    """What is wrong with the forward kernel, or with the backward one for the inputs of these `names`."""
    with temporarily_clear_interpreter_stack(), torch.no_grad(), own_precision(problem.device):
        for strength in STRENGTHS:
            trial, inputs, cotangents = _trial(problem, strength)
            if (gaps := _gaps(make(trial), inputs, cotangents, names, reverse)) is not None:
                wrong = [f"{gap:.1e} in the {name}" for name, gap in gaps.items() if not gap <= ALLOWED[problem.dtype]]
                return f"its kernel differs from torch by {' and '.join(wrong)}" if wrong else None
    return "its kernel cannot be checked, because the scheme fails on trial data with torch too"
