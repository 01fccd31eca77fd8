"""`solve`."""

import copy
import dataclasses
import functools
import math
from collections.abc import Sequence
from typing import Any, Literal

import numpy as np
import torch

from ..equations.base import Equation
from ..model.checks import as_tensor, has_values, own_precision, require_finite, to_numpy
from ..model.memory import SMALL, require_memory
from ..model.messages import NoiseReuseWarning, ResolutionWarning, warn
from ..model.paths import BrownianPath, RecordedPath, path_step
from ..schemes.base import Scheme
from .accuracy.demand import Demand
from .accuracy.runs import task_for
from .accuracy.search import checked_error, cost_limit, search
from .accuracy.verdict import Accuracy
from .estimates import doubled, halvable
from .inputs import AMPLITUDE, of_kind
from .integration import Options, integrate
from .lineage import Draws, History, recent, sketch
from .problem import Problem
from .schedule import Observer, Schedule
from .solution import Solution
from .watch import Watch, can_watch

CHOICES = {
    "backend": ("auto", "torch", "fused"),
    "gradient": ("reversible", "stored", "unrolled"),
    "on_failure": ("raise", "flag"),
}
_SEED_ZERO = BrownianPath()


def solve(
    equation: Equation,
    u0: Any,
    t_end: float,
    dt: float | None = None,
    scheme: Scheme | None = None,
    path: BrownianPath | RecordedPath | None = None,
    t_start: float | None = None,
    save_at: Any = None,
    backend: str = "auto",
    gradient: str = "reversible",
    *,
    observers: Sequence[Observer] = (),
    on_failure: str = "raise",
    estimate_error: bool | Literal["space"] = False,
    watch: bool = True,
    error: float | None = None,
    max_cost: float | None = None,
) -> Solution:
    """Advance `u0` from `t_start` to `t_end`: in a whole number of steps `dt`, or to within an `error`.

    If `t_end` is the earlier, the scheme's inverse step retraces the path, so that there and back is the identity.

    Args:
        u0: values on the grid, (*batch, *equation.shape). Its precision and device are the run's. Its batch axes
            broadcast with those of the equation's coefficients and of a recorded path. Or a `Solution` to go on
            from, with new noise: its `t_final`, `scheme` and `path` are then the defaults.
        scheme: default `ResonanceMidpoint()` where it applies. Otherwise `ExponentialRK4()` with self-steepening,
            and `GaussSplitting()` without.
        path: default `BrownianPath(seed=0)`.
        t_start: default 0.
        save_at: times on steps, in any order. Default: the start and the end.
        backend: "auto" is "fused" wherever that applies, and "torch" elsewhere.
        gradient: "reversible" rebuilds the states backwards, "stored" keeps them, "unrolled" is plain autograd.
        on_failure: "flag" turns a failed sample to NaN, marks it in `stats.failed` and lets the others go on.
        estimate_error: also run at `dt / 2` on the same path, for `Solution.error`. A `BrownianPath` with no
            resolution is given the resolution `dt / 2`. "space" adds a run on 2n points, for `Solution.space_error`.
        watch: False skips the checks behind `ResolutionWarning` and `NoiseReuseWarning`.
        error: in place of `dt`, a bound on the relative L2 distance of `final` from the limit dt -> 0 on this path
            and grid, as an rms over the samples. Trial runs choose the step, and the scheme unless one is given here.
            The solution has them as `dt` and `scheme`, and its estimate in `accuracy`.
        max_cost: the most steps times samples that `error` may lead to. Default: 1e11 over the size of a state.

    Raises:
        ValueError: before the first step, for input that is not finite, does not fit together or cannot fit in memory.
        ConvergenceError: if a step fails. It is a `CollapseError` if a solution collapses.
        AccuracyError: if the `error` is out of reach, with the cause and one that is not.
    """
    if (dt is None) == (error is None):
        given = "neither was given" if dt is None else "both were given"
        raise ValueError(f"Give either a step, such as dt=1e-3, or an error, such as error=1e-6: {given}.")
    if max_cost is not None and error is None:
        raise ValueError("max_cost limits the search for an error. With dt it has no use: leave it out.")
    earlier = u0 if isinstance(u0, Solution) else None
    if earlier is not None:
        u0, scheme, path = earlier.final, scheme or (None if error else earlier.scheme), path or earlier.path
    timing = (
        (0.0 if earlier is None else earlier.t_final) if t_start is None else t_start,
        t_end,
        dt,
        save_at,
        observers,
    )
    options = Options(backend, gradient, on_failure)
    # Under torch.compile a solve is one opaque call: it has its own kernels and its own backward pass.
    run: Any = _solve if error is None else functools.partial(_solve_to, error, max_cost)
    run = torch.compiler.disable(run) if torch.compiler.is_compiling() else run
    return run(equation, u0, timing, scheme, path, options, estimate_error, watch, earlier)


def check_equation(equation: Any) -> None:
    if not isinstance(equation, Equation):
        raise TypeError(f"equation must be an Equation, such as SNLS(grid), not {type(equation).__name__}.")


def check_options(scheme: Any, path: Any, options: dict[str, str]) -> None:
    for name, value in options.items():
        if value not in CHOICES[name]:
            raise ValueError(f"{name} must be one of {', '.join(map(repr, CHOICES[name]))}, not {value!r}.")
    if scheme is not None and not isinstance(scheme, Scheme):
        raise TypeError(f"scheme must be an instance such as ResonanceMidpoint(), not {scheme!r}.")
    if path is not None and not isinstance(path, BrownianPath | RecordedPath):
        raise TypeError(f"path must be a BrownianPath or a RecordedPath, not {type(path).__name__}.")


def _solve(
    equation: Equation,
    u0: Any,
    timing: tuple[Any, ...],
    scheme: Any,
    path: Any,
    options: Options,
    estimate: bool | str = False,
    watching: bool = False,
    earlier: Solution | None = None,
) -> Solution:
    check_equation(equation)
    if isinstance(estimate, str) and estimate != "space":
        raise ValueError(f'estimate_error must be False, True or "space", not {estimate!r}.')
    check_options(scheme, path, options._asdict())
    given, schedule = path or _SEED_ZERO, Schedule(*timing)
    _require_room(equation, u0 := as_tensor(u0, "u0"), schedule)  # a view may be far larger than its memory
    u0 = equation.as_state(u0, "u0")
    require_finite(u0, "u0")
    if watching and getattr(equation, "_is_replica", False) and equation.noise and isinstance(given, BrownianPath):
        warn(
            "Under DataParallel every replica draws the same noise, unless each has a path of its own. "
            "DistributedDataParallel with an SNLSLayer sees to that.",
            NoiseReuseWarning,
        )
    path = halvable(given, schedule.dt) if estimate and equation.noise is not None else given
    with own_precision(u0.device):
        problem = Problem(equation, u0, scheme, path, schedule.t_start, schedule.dt, schedule.steps, schedule.direction)
        _require_room(equation, problem.u0, schedule)  # the coefficients may have made the batch larger
        if schedule.direction < 0:
            _warn_of_lost_digits(problem)
        watching = watching and schedule.steps > 0 and can_watch(problem.u0)
        watch = _watch(problem, earlier) if watching else None
        is_traced = watching and schedule.direction > 0 and (problem.noises or recent.count)
        descent = _descent(problem) if is_traced else None
        solution = integrate(problem, schedule, options, watch)
    if descent is not None:
        recent.remember(descent[0], sketch(solution.final, equation.grid.ndim), descent[1])
    if not estimate:
        return solution
    times = schedule.t_start, solution.t_final
    more: dict[str, Any] = {"order": problem.step.order}
    more["half_step"] = _solve(equation, u0, (*times, schedule.dt / 2, solution.t, ()), scheme, path, options)
    if isinstance(given, BrownianPath) and isinstance(solution.path, BrownianPath):  # it may go on at any step
        more["path"] = dataclasses.replace(solution.path, resolution=given.resolution)
    if estimate == "space":
        fine, start, path = doubled(equation, u0, path)
        more["double_grid"] = _solve(fine, start, (*times, schedule.dt, solution.t, ()), scheme, path, options)
    return dataclasses.replace(solution, **more)


def _solve_to(
    error: Any,
    max_cost: Any,
    equation: Equation,
    u0: Any,
    timing: tuple[Any, ...],
    scheme: Any,
    path: Any,
    options: Options,
    estimate: bool | str,
    watching: bool,
    earlier: Solution | None,
) -> Solution:
    """Observers see only the run that is returned, so for them, and for further estimates, it is taken again."""
    check_equation(equation)
    check_options(scheme, path, options._asdict())
    error, max_cost = checked_error(error), cost_limit(max_cost, math.prod(equation.shape))
    t_start, t_end, _, save_at, observers = timing
    is_last = not (observers or estimate)

    def solver(scheme: Scheme | None, dt: float, path: Any, last: bool = False) -> Solution:
        before = earlier and dataclasses.replace(earlier, _watch=copy.copy(earlier._watch))
        timing, more = (t_start, t_end, dt, save_at, observers if last else ()), last and estimate
        return _solve(equation, u0, timing, scheme, path, options, more, watching and (last or is_last), before)

    _require_room(equation, u0 := as_tensor(u0, "u0"), Schedule(0.0, 0.0, 1.0, None, ()))
    task = task_for(equation, u0, t_start, t_end, path or _SEED_ZERO, options, bool(estimate))
    if task.span == 0:
        solution = solver(scheme, path_step(task.path) or 1.0, path, last=True)
        return dataclasses.replace(solution, accuracy=Accuracy(error, 0.0, 0.0, math.nan, 0))
    solution, accuracy = search(task, scheme, Demand(error, task.counts(save_at), max_cost, task.u0.dtype), solver)
    solution = solution if is_last else solver(solution.scheme, solution.dt, path, last=True)
    return dataclasses.replace(solution, accuracy=accuracy)


def _require_room(equation: Equation, u0: torch.Tensor, schedule: Schedule) -> None:
    """For the saved states, the last one, and the least that a step works in. A GPU's own error is as clear."""
    widening = 2 if equation.is_complex and not u0.is_complex() else 1
    states = u0.numel() * u0.element_size() * widening * (len(schedule.saves) + 1)
    if (needed := states + 32 * math.prod(equation.shape)) > SMALL and u0.is_cpu and has_values(u0):
        what = f"A run of states {tuple(u0.shape)} that saves {len(schedule.saves)} times"
        require_memory(needed, what, "Use fewer points or samples, save less often, or take complex64.")


def _warn_of_lost_digits(problem: Problem) -> None:
    digits, eps = problem.steps * problem.amplification / math.log(10), torch.finfo(problem.dtype).eps
    if digits > -math.log10(eps) / 2:
        warn(
            f"Backwards in time, the damping multiplies round-off by up to 10^{digits:.0f}, and {problem.dtype} has "
            f"{-math.log10(eps):.0f} digits. What it had damped away cannot come back: go back less far.",
            ResolutionWarning,
        )


def _watch(problem: Problem, earlier: Solution | None) -> Watch:
    """A run that goes on is compared with the start of its first leg."""
    if earlier and earlier._watch and earlier.final.shape == (*problem.batch_shape, *problem.shape):
        return earlier._watch
    problem.equation.review(problem.u0)
    return Watch.starting_from(problem.equation, problem.u0, problem.t_start)


def _descent(problem: Problem) -> tuple[np.ndarray, History]:
    """The sketch of the initial states, and the history that the final ones will have."""
    path, amplitudes, start = (
        problem.path,
        of_kind(problem.steady, AMPLITUDE).values(),
        sketch(problem.u0, problem.grid.ndim),
    )
    history = recent.history_of(start)
    if not isinstance(path, BrownianPath) or not any(map(_is_on, amplitudes)):
        return start, history
    samples = range(path.first_sample, path.first_sample + problem.batch)
    steps = range(problem.first_step, problem.first_step + problem.steps * problem.stride)
    remedy = (
        "Pass the earlier Solution itself as u0, with a later t_end, or give this run another "
        "path=BrownianPath(seed). If you mean it, pass watch=False."
    )
    return start, history.then(Draws(path.seed, samples, steps), remedy)


def _is_on(amplitude: torch.Tensor) -> bool:
    return bool(np.count_nonzero(to_numpy(amplitude)) if amplitude.is_cpu else amplitude.any())
