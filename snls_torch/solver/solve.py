"""`solve`."""

import dataclasses
from collections.abc import Sequence
from typing import Any

import torch

from ..equations.snls import SNLS
from ..model.checks import as_state, own_precision, require_finite
from ..model.paths import BrownianPath, RecordedPath
from ..schemes.base import Scheme
from ..schemes.midpoint import ResonanceMidpoint
from .estimates import halvable
from .integration import Options, integrate
from .problem import Problem
from .schedule import Observer, Schedule
from .solution import Solution

CHOICES = {
    "backend": ("auto", "torch", "fused"),
    "gradient": ("reversible", "stored", "unrolled"),
    "on_failure": ("raise", "flag"),
}
_MIDPOINT, _SEED_ZERO = ResonanceMidpoint(), BrownianPath()


def solve(
    equation: SNLS,
    u0: Any,
    t_end: float,
    dt: float,
    scheme: Scheme | None = None,
    path: BrownianPath | RecordedPath | None = None,
    t_start: float = 0.0,
    save_at: Any = None,
    backend: str = "auto",
    gradient: str = "reversible",
    *,
    observers: Sequence[Observer] = (),
    on_failure: str = "raise",
    estimate_error: bool = False,
) -> Solution:
    """Advance `u0` from `t_start` to `t_end`, which must be a whole number of steps `dt` apart.

    Args:
        u0: values on the grid, (*batch, n). Its precision and device are those of the run. Its batch axes
            broadcast with those of the equation's coefficients and of a recorded path.
        scheme: default `ResonanceMidpoint()`.
        path: default `BrownianPath(seed=0)`.
        save_at: times on steps, in any order. Default: the start and the end.
        backend: "auto" is "fused" wherever that applies, and "torch" elsewhere.
        gradient: "reversible" rebuilds the states backwards, "stored" keeps them, "unrolled" is plain autograd.
        on_failure: "flag" turns a failed sample to NaN, marks it in `stats.failed` and lets the others go on.
        estimate_error: also run at `dt / 2` on the same path, for `Solution.error`. A `BrownianPath` with no
            resolution is given the resolution `dt / 2`.

    Raises:
        ValueError: before the first step, for input that is not finite or does not fit together.
        ConvergenceError: if a step fails.
    """
    options = Options(backend, gradient, on_failure)
    # Under torch.compile a solve is one opaque call: it has its own kernels and its own backward pass.
    run = torch.compiler.disable(_solve) if torch.compiler.is_compiling() else _solve
    return run(equation, u0, (t_start, t_end, dt, save_at, observers), scheme, path, options, estimate_error)


def check_options(scheme: Any, path: Any, options: dict[str, str]) -> None:
    for name, value in options.items():
        if value not in CHOICES[name]:
            raise ValueError(f"{name} must be one of {', '.join(map(repr, CHOICES[name]))}, not {value!r}.")
    if scheme is not None and not isinstance(scheme, Scheme):
        raise TypeError(f"scheme must be an instance such as ResonanceMidpoint(), not {scheme!r}.")
    if path is not None and not isinstance(path, BrownianPath | RecordedPath):
        raise TypeError(f"path must be a BrownianPath or a RecordedPath, not {type(path).__name__}.")


def _solve(
    equation: SNLS, u0: Any, timing: tuple[Any, ...], scheme: Any, path: Any, options: Options, estimate: bool
) -> Solution:
    if not isinstance(equation, SNLS):
        raise TypeError(f"equation must be an SNLS, not {type(equation).__name__}.")
    check_options(scheme, path, options._asdict())
    scheme, path, schedule = scheme or _MIDPOINT, path or _SEED_ZERO, Schedule(*timing)
    u0 = as_state(u0, equation.grid.n, "u0")
    require_finite(u0, "u0")
    if estimate and equation.noise is not None:
        path = halvable(path, schedule.dt)
    with own_precision(u0.device):
        problem = Problem(equation, u0, scheme, path, schedule.t_start, schedule.dt, schedule.steps)
        solution = integrate(problem, schedule, options)
    if not estimate:
        return solution
    halved = schedule.t_start, solution.t_final, schedule.dt / 2, solution.t, ()
    finer = _solve(equation, u0, halved, scheme, path, options, estimate=False)
    return dataclasses.replace(solution, half_step=finer, order=scheme.order(noisy=equation.noise is not None))
