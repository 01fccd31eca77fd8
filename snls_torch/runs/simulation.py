"""The equation, scheme and path of a run, and how any of its samples advance over any of its steps."""

import dataclasses
import functools
import os
from typing import Any, NamedTuple

import numpy as np
import torch

from ..equations.base import Equation
from ..equations.observables import energy
from ..io.stored.functions import harmonic, is_harmonic, is_named_spectrum, named_spectrum
from ..io.stored.layout import REPORT
from ..io.stored.settings import Settings
from ..io.stored.setup import equation_of, path_of, scheme_of, state_dtype
from ..model.fourier import twice
from ..model.grid import Grid
from ..model.noise import SpectralNoise, listed
from ..model.paths import BrownianPath
from ..model.precision import require_double
from ..solver.estimates import halvable
from ..solver.solve import solve
from ..solver.step import Step
from .threads import one_thread_each


class Job(NamedTuple):
    u: np.ndarray  # (samples, *shape); NaN where a sample has failed
    first_sample: int
    steps: np.ndarray  # the step of `u`, then those whose states are wanted
    refinement: float = 1  # substeps in each step. With 1/2 the steps are even, and a failure is only flagged.
    doubled: bool = False  # whether `u` has twice the points


class Outcome(NamedTuple):
    states: np.ndarray  # (samples, len(steps) - 1, *shape)
    report: np.ndarray  # (samples, the columns of REPORT)


def join(outcomes: list[Outcome]) -> Outcome:
    return outcomes[0] if len(outcomes) == 1 else Outcome(*map(np.concatenate, zip(*outcomes, strict=True)))


def part_of(job: Job, begin: int, end: int) -> Job:
    return job._replace(u=job.u[begin:end], first_sample=job.first_sample + begin)


def merge_reports(earlier: np.ndarray, later: np.ndarray) -> np.ndarray:
    rules = (np.add, np.maximum, np.maximum, np.minimum)
    return np.stack([rule(a, b) for rule, a, b in zip(rules, earlier.T, later.T, strict=True)], 1)


def make_device(name: str) -> torch.device:
    try:
        device = torch.device(
            f"cuda:{os.environ['LOCAL_RANK']}" if name == "cuda" and "LOCAL_RANK" in os.environ else name
        )
        require_double(device)
        torch.zeros(1, device=device).item()
    except (RuntimeError, AssertionError, ImportError) as error:
        raise ValueError(f"device {name!r} cannot be used: {str(error).splitlines()[0][:160]}") from None
    return device


class Simulation:
    """The fused kernels treat every sample alike, but torch rounds differently in other batches and thread counts.

    So on the CPU torch gets the same groups of `grain` samples, on one thread each, and processes share whole groups.
    """

    def __init__(self, settings: Settings, constants: dict[str, np.ndarray], grid: Grid) -> None:
        self.settings, self.device = settings, make_device(settings.device)
        self.equation = equation_of(settings, constants, grid)
        self.scheme, self.path = scheme_of(settings), path_of(settings)
        self.options: dict[str, Any] = {
            "scheme": self.scheme,
            "backend": settings.backend,
            "on_failure": settings.on_failure,
            "watch": False,  # a call sees only a stretch of the run
        }
        probe = torch.zeros(self.equation.shape, dtype=getattr(torch, state_dtype(settings)), device=self.device)
        self.backend = solve(self.equation, probe, 0.0, settings.dt, path=self.path, **self.options).stats.backend
        self.in_groups = self.backend == "torch" and probe.is_cpu
        self.grain = max(1, 2**13 // probe.numel()) if self.in_groups else 1

    @functools.cached_property
    def doubled(self) -> Equation:
        """The equation on twice the points. A named spectrum or potential goes on to the new modes or points."""
        fine = self.equation.refined(twice(self.equation.grid.n))
        if is_harmonic(source := self.settings.potential):
            fine = fine.replaced("potential", harmonic(str(source), fine.grid))
        main, *others = listed(fine.noise) or [None]
        if (
            isinstance(main, SpectralNoise)
            and self.settings.noise != "none"
            and is_named_spectrum(self.settings.spectrum)
        ):
            main = main.replaced("phi", named_spectrum(self.settings.spectrum))
            fine.noise = torch.nn.ModuleList([main, *others]) if others else main
        return fine

    @property
    def order(self) -> int:
        noises = tuple(self.equation.active_noises)
        return Step(self.scheme, self.equation, self.settings.dt, noises, self.scheme.inside(bool(noises))).order

    def energy(self, u: torch.Tensor) -> torch.Tensor:
        return energy(u, self.equation)

    def path_from(self, first_sample: int) -> BrownianPath:
        return dataclasses.replace(self.path, first_sample=first_sample)

    def record(self, first_sample: int, count: int, begin: int, end: int) -> dict[str, np.ndarray]:
        """The noise of these samples between these steps."""
        dt, path, equation = self.settings.dt, self.path_from(first_sample), self.equation
        options: dict[str, Any] = {"moments": 2, "noise": equation.noise, "fields": equation.fields}
        record = path.record(equation.grid, end * dt, dt, count, t_start=begin * dt, **options)
        return {name: getattr(record, name).numpy().astype(self.settings.dtype) for name in ("increments", "areas")}

    def advance(self, job: Job) -> Outcome:
        if not self.in_groups:
            return self._advance(job)
        groups = [part_of(job, begin, begin + self.grain) for begin in range(0, len(job.u), self.grain)]
        with one_thread_each() as pool:
            return join(list(pool.map(self._advance, groups)))

    def _advance(self, job: Job) -> Outcome:
        failed = np.isnan(job.u.reshape(len(job.u), -1)[:, 0])
        u = torch.from_numpy(np.where(np.isnan(job.u), 0, job.u) if failed.any() else job.u).to(self.device)
        dt, steps = self.settings.dt / job.refinement, job.refinement * job.steps
        options = {**self.options, "path": self.path_from(job.first_sample)}
        if job.refinement < 1:
            options |= {"path": halvable(options["path"], dt), "on_failure": "flag"}
        equation = self.doubled if job.doubled else self.equation
        solution = solve(equation, u, steps[-1] * dt, dt, t_start=steps[0] * dt, save_at=steps * dt, **options)
        report = np.stack([getattr(solution.stats, name).double().numpy() for name in REPORT], 1)
        outcome = Outcome(solution.u.numpy(force=True)[:, 1:], report)  # without the start, `solve` would copy the rest
        outcome.states[failed], outcome.report[failed, :3] = complex(np.nan, np.nan) if u.is_complex() else np.nan, 0
        return outcome
