"""`expectation`."""

import dataclasses
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor
from tqdm import tqdm

from ...equations.base import Equation
from ...model.checks import positive_number
from ...model.paths import BrownianPath
from ...schemes.base import Scheme
from ...schemes.splitting import Strang
from ..accuracy.runs import Task, task_for
from ..accuracy.search import cost_limit
from ..accuracy.verdict import AccuracyError
from ..integration import Options
from ..ranks import Ranks
from ..solution import Solution
from ..solve import check_equation, check_options, solve
from .estimator import Estimator
from .gradient import Replayed, leaves_of
from .levels import Level
from .sampler import Job, Sampler

SCOUTS, SCOUTED = 8, 0.2  # so many paths are first followed to this error, which finds a stable scheme
PILOT = 128  # paths


class Expectation(NamedTuple):
    """The result of `expectation`. For a tensor, the errors are those of its worst component."""

    value: Tensor
    error: float  # the estimate of the root mean square error: `bias` and `sampling_error` in squares
    levels: list[Level]  # each with its `steps`, `paths`, `mean` and `variance`
    cost: int  # the steps times paths of all runs
    bias: float
    sampling_error: float
    scheme: Scheme


def _starts(equation: Equation, u0: Any, path: BrownianPath) -> Callable[[int, int], Tensor]:
    """The states (count, *batch, *shape) of the paths from a sample number on."""

    def given(first: int, count: int) -> Tensor:
        u = equation.as_state(u0(first, count) if callable(u0) else u0, "u0")
        if not callable(u0):
            return u.expand(count, *u.shape)
        if u.ndim == len(equation.shape) or len(u) != count:
            raise ValueError(f"u0(first, {count}) must return {count} states, not the shape {tuple(u.shape)}.")
        return u

    with torch.no_grad():
        one = given(path.first_sample, 2)[0]
        batch = solve(equation, one, 0.0, 1.0, Strang(), backend="torch").stats.iterations.shape
    if not batch.numel():
        raise ValueError(f"There is nothing to average: the batch has shape {tuple(batch)}.")
    axes = len(batch) + len(equation.shape) - one.ndim
    return lambda first, count: given(first, count)[(slice(None), *[None] * axes)].expand(
        count, *batch, *equation.shape
    )


def _scouted(task: Task, scheme: Scheme | None, error: float, max_cost: float) -> Solution:
    options: dict[str, Any] = {"backend": task.options.backend, "error": SCOUTED, "max_cost": max_cost}
    try:
        with torch.no_grad():
            return solve(task.equation, task.u0, task.t_end, None, scheme, task.path, task.t_start, (), **options)
    except AccuracyError as cause:
        raise AccuracyError(
            f"error = {error:g} is out of reach: the levels must follow the same paths, and for a single path {cause}",
            cause.cause,
        ) from None


def _require_one_problem(ranks: Ranks, error: float, values: Tensor) -> None:
    (first_error, first), *others = ranks.gathered((error, values.detach().cpu()))
    if not all(e == first_error and x.shape == first.shape and torch.allclose(x, first, 1e-4) for e, x in others):
        raise ValueError(
            "The ranks share the paths of an expectation, but were given different problems. Give them the same f, "
            "equation, u0, path and error, or pass shared=False for each to work alone."
        )


def expectation(
    f: Callable[[Tensor], Any],
    equation: Equation,
    u0: Any,
    t_end: float,
    error: float,
    path: BrownianPath | None = None,
    *,
    scheme: Scheme | None = None,
    t_start: float = 0.0,
    backend: str = "auto",
    gradient: str = "reversible",
    max_cost: float | None = None,
    progress: bool = True,
    shared: bool = True,
) -> Expectation:
    """E f(u(t_end)) on this grid, by multilevel Monte Carlo: many paths at a long step, and few at shorter ones.

    Memory does not grow with the paths. `value` has the gradient of the estimate, whose own error is not controlled.

    Args:
        f: from states (paths, *batch, *shape) to values (paths, ...); or from those of one path to a number or tensor.
        u0: a state. Batch axes, its own or those of the coefficients, are separate problems with noise of their own.
            For random data, a function `u0(first_sample, count)` that returns so many states.
        error: the absolute root mean square error, bias included, of each component of the value.
        path: gives the seed. Each level sets its own resolution.
        scheme: by default it is chosen, as `solve` does for an error.
        max_cost: the most steps times paths. Default: 1e11 over the size of a state.
        shared: whether the ranks of `torch.distributed` or torchrun share the paths. All of them must then make this
            call, and any backward pass. Each gets the whole value, and the gradient of the mean of their losses.

    Raises:
        AccuracyError: if the error is out of reach.
    """
    if not callable(f):
        raise TypeError(f"f must be a function of the states, and comes first: got {type(f).__name__}.")
    check_equation(equation)
    check_options(scheme, path, {"backend": backend, "gradient": gradient})
    if not isinstance(path := path or BrownianPath(), BrownianPath):
        raise ValueError("An expectation draws as many paths as it needs, which a record cannot. Give a BrownianPath.")
    error, max_cost = positive_number(error, "error"), cost_limit(max_cost, math.prod(equation.shape))
    path, ranks = dataclasses.replace(path, resolution=None), Ranks(shared)
    start, options = _starts(equation, u0, path), Options(backend, gradient, "raise")
    task = task_for(equation, start(path.first_sample, SCOUTS).detach(), t_start, t_end, path, options, False)
    if task.t_end <= task.t_start:
        raise ValueError(f"t_end = {task.t_end:g} must be later than t_start = {task.t_start:g}.")
    scouted = _scouted(task, scheme, error, max_cost)
    assert scouted.scheme is not None
    assert scouted.accuracy is not None
    sampler, sound = Sampler(f, task, start, scouted.scheme, scouted.final), scouted.stats.steps
    probe = sampler.values(Job(sound, False, range(1)))[0]
    _require_one_problem(ranks, error, probe)
    with tqdm(unit="step", unit_scale=True, leave=False, disable=not progress or ranks.rank > 0) as bar:
        estimator = Estimator(sampler, ranks, sound, PILOT if equation.is_noisy or callable(u0) else 1, bar)
        estimator.run(error, max_cost)
    levels = estimator.levels
    value = torch.from_numpy(levels.value).to(probe.device, probe.dtype)
    if leaves := leaves_of(probe):
        value = Replayed.apply(value, (sampler, levels.summary, ranks, error), *leaves)
    errors, cost = (levels.bias(), levels.sampling_error), estimator.cost + scouted.accuracy.cost
    return Expectation(value, math.hypot(*errors), levels.summary, cost, *errors, scouted.scheme)
