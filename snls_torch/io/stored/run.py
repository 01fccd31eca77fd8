"""Reading a stored run, finished or not."""

import contextlib
import dataclasses
import functools
import json
import math
from pathlib import Path
from typing import Any, NamedTuple, Self

import h5py
import numpy as np
import torch

from ...equations.base import Equation
from ...equations.observables import RELATIVE, invariant_names, mean_laws
from ...model.fourier import abs2
from ...model.memory import require_memory
from ...model.messages import warn
from ...solver import report as reports
from ...solver.accuracy.convergence import Reading, round_off
from ...solver.accuracy.trials import differences
from ...solver.accuracy.verdict import Accuracy
from ...solver.lineage import SAMPLES, Draws, History, recent, sketch
from ...solver.solution import Solution, Stats
from ..base.errors import blame
from ..base.facts import torus_facts
from ..base.files import open_hdf5
from .layout import CONSTANTS, FORMAT, FORMAT_VERSION, REPORT, RUN
from .settings import Settings
from .setup import equation_of, grid_of, path_of, scheme_of
from .snapshot import Snapshot


class Series(NamedTuple):
    """Statistics of the ensemble at some frames, in float64. Failed samples are left out."""

    t: np.ndarray
    mean_mass: np.ndarray
    mass_drift: np.ndarray  # the largest relative change of any sample
    mean_energy: np.ndarray
    energy_drift: np.ndarray
    energy_error: np.ndarray  # the standard error of the mean change
    energy_law: np.ndarray  # the exact mean; NaN where none is known


class Course(NamedTuple):
    """Of one invariant."""

    mean: np.ndarray
    change: np.ndarray  # the largest of any sample, relative if the invariant is in `RELATIVE`


class Choice(NamedTuple):
    """What the trials found, for a run that was asked for an error. The rest are as in `Accuracy`."""

    named: bool  # whether the scheme was given
    gap: float
    estimate: float
    order: float
    cost: int


def is_run(path: Path) -> bool:
    """Whether this is a `run.h5`, or the folder of one."""
    path = path / RUN if path.is_dir() else path
    if not (path.is_file() and h5py.is_hdf5(path)):
        return False
    with open_hdf5(path) as file:
        return str(file.attrs.get("format")) == FORMAT


class Run:
    """A `run.h5` as it was when opened. `read` takes arrays in pieces, and `file` is its `h5py.File`."""

    def __init__(self, path: Path | str) -> None:
        self.path = Path(path) / RUN if Path(path).is_dir() else Path(path)
        with blame(self.path), contextlib.ExitStack() as stack:
            self.path.stat()
            if not is_run(self.path):
                raise ValueError("This is not a run written by snls_torch, or it is damaged.")
            with open_hdf5(self.path) as file:
                if (version := file.attrs["format_version"]) > FORMAT_VERSION:
                    raise ValueError(f"It has format {version}, from a newer snls_torch. Upgrade to open it.")
            self.snapshot = Snapshot(self.path)
            stack.callback(self.close)
            self.file = self.snapshot.file
            self.attributes = dict(self.file.attrs)
            self.settings = Settings.stored(json.loads(self.attributes["settings"]))
            self.steps, self.finished = int(self.attributes["steps_done"]), not self.file["t"].is_virtual
            self.t_final = self.settings.t_end if self.finished else self.steps * self.settings.dt
            self.samples, self.frames = self.file["mass"].shape
            self.grid = grid_of(self.settings)
            stack.pop_all()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *error: object) -> None:
        self.close()

    def close(self) -> None:
        self.snapshot.close()

    def read(self, name: str, box: Any = ()) -> np.ndarray:
        with blame(self.path):
            if not self.file:
                raise ValueError("It has been closed.")
            if name not in self.file:
                raise ValueError(f"It has no {name}" + (": it kept statistics only." if name == "u" else "."))
            if isinstance(box, tuple) and not box:
                require_memory(2 * self.file[name].nbytes, f"Reading {name}", "Read it in pieces, with h5py or xarray.")
            return np.array(self.snapshot.mapped(name)[box])[()]

    def initial(self, samples: slice) -> np.ndarray:
        return self.read("initial", samples) if self.settings.stats_only else self.read("u", (samples, 0))

    @property
    def description(self) -> str:
        torus = torus_facts(self.grid.n, self.grid.length, self.grid.origin, self.samples)
        return f"a run to t = {self.t_final:g}; {self.frames} times; {torus}"

    @property
    def constants(self) -> dict[str, np.ndarray]:
        """The arrays that its equation needs beside the settings."""
        return {name: self.read(name) for name in CONSTANTS if name in self.file}

    @functools.cached_property
    def equation(self) -> Equation:
        return equation_of(self.settings, self.constants, self.grid)

    @property
    def is_noisy(self) -> bool:
        return self.equation.is_noisy

    @property
    def conserves_mass(self) -> bool:
        return "mass" in self.equation.conserved

    @functools.cached_property
    def further_invariants(self) -> list[str]:
        """The names of those beside the mass and the energy."""
        return invariant_names(self.equation)[2:]

    @property
    def ancestors(self) -> dict[int, int]:
        """For each seed, how many steps of its noise had gone into the initial states."""
        return dict(json.loads(self.attributes.get("ancestors", "[]")))

    @property
    def choice(self) -> Choice | None:
        return Choice(**json.loads(self.attributes["choice"])) if "choice" in self.attributes else None

    def accuracy(self) -> Accuracy | None:
        """Of a finished run that was asked for an error, over all samples that have not failed. It warns of a miss."""
        if not (self.finished and (choice := self.choice) and (asked := self.settings.error)):
            return None
        squares, count = 0.0, 0
        for block in self.sample_blocks(math.prod(self.equation.shape)):
            alive = np.isinf(self.read("failure_time", block))
            ends = (torch.from_numpy(self.read(name, block)[alive]) for name in ("final", "coarse_final"))
            gaps = differences(*ends)[0]
            squares, count = squares + float(abs2(gaps).sum()), count + len(gaps)
        gap = math.inf if math.isnan(squares) else math.sqrt(squares / max(1, count))
        floor = round_off(getattr(torch, self.settings.dtype), self.steps)
        estimate = Reading(self.steps, choice.gap, choice.estimate).for_a_gap(gap, floor).error
        if estimate > asked * (1 + 1e-6):
            warn(
                f"This run has missed its error of {asked:g}: the estimate is {estimate:.2g}. The trials that chose "
                "its step saw fewer samples or an earlier end. Start it again with --config and a smaller error."
            )
        return Accuracy(asked, estimate, gap, choice.order, choice.cost + 3 * self.steps // 2 * self.samples)

    def noise_used(self) -> dict[int, int]:
        """`ancestors`, for the last states."""
        used, (first, ratio) = self.ancestors, path_of(self.settings).place(0.0, self.settings.dt)
        if self.is_noisy and self.steps:
            used[self.settings.seed] = max(first + self.steps * ratio, used.get(self.settings.seed, 0))
        return used

    def remember(self, final: torch.Tensor) -> None:
        """Let `solve` notice if it goes on from these states with the noise that made them."""
        draws = tuple(Draws(seed, range(self.samples), range(steps)) for seed, steps in self.noise_used().items())
        start, end = (sketch(u, self.grid.ndim) for u in (torch.from_numpy(self.initial(slice(SAMPLES))), final))
        recent.remember(start, end, History(draws))

    def law(self, name: str, t: np.ndarray) -> np.ndarray:
        """The exact mean of an invariant, or NaN if none is known."""
        names = "mass", "energy", *self.further_invariants
        start = {key: torch.from_numpy(self.read(key, (slice(None), 0))).mean() for key in names}
        laws = mean_laws(start, self.equation, torch.from_numpy(np.array(t, float)))
        return laws[name].numpy() if name in laws else np.full(np.shape(t), np.nan)

    def mass_law(self, t: np.ndarray) -> np.ndarray:
        return self.law("mass", t)

    def spread_frames(self, most: int) -> slice:
        return slice(0, self.frames, math.ceil(self.frames / most))

    def sample_blocks(self, frames: int) -> list[slice]:
        height = max(1, 2**18 // max(1, frames))
        return [slice(first, first + height) for first in range(0, self.samples, height)]

    def series(self, frames: slice) -> Series:
        t = self.read("t", frames)
        sums, drifts = np.zeros((5, len(t))), np.zeros((2, len(t)))
        for block in self.sample_blocks(len(t)):
            now, first = (
                np.array([self.read(name, (block, at)) for name in ("mass", "energy")]) for at in (frames, slice(1))
            )
            change = now - first
            sums += np.nansum([np.isfinite(now[0]), *now, change[1], change[1] ** 2], axis=1)
            drifts = np.fmax(drifts, np.fmax.reduce(abs(change) / np.where(first == 0, 1, abs(first)), axis=1))
        with np.errstate(invalid="ignore", divide="ignore"):
            mass, energy, change, square = sums[1:] / sums[0]
            error = np.sqrt(np.maximum(square - change**2, 0) / (sums[0] - 1))
        return Series(t, mass, drifts[0], energy, drifts[1], error, self.law("energy", t))

    def course(self, name: str, frames: slice) -> Course:
        """For an invariant that is `exponential`, the change is the relative distance from that law."""
        t, is_exponential = self.read("t", frames), name in self.equation.exponential
        sums, change = np.zeros((2, len(t))), np.full(len(t), np.nan if is_exponential else 0.0)
        growth = float(self.equation.growth(torch.from_numpy(t))) if is_exponential else 0.0
        for block in self.sample_blocks(len(t)):
            now, first = (self.read(name, (block, at)) for at in (frames, slice(1)))
            expected = first * np.exp(growth * t)
            scale = np.where(first == 0, 1, abs(expected)) if is_exponential or name in RELATIVE else 1.0
            sums += np.nansum([np.isfinite(now), now], axis=1)
            # What has decayed to the edge of the numbers has no relative error to speak of.
            scale = np.where(scale > np.finfo(self.settings.dtype).tiny ** 0.9, scale, np.nan)
            change = np.fmax(change, np.fmax.reduce(abs(now - expected) / scale, axis=0))
        return Course(sums[1] / np.where(sums[0], sums[0], np.nan), change)


def load_run(path: Path | str) -> Solution:
    """The `Solution` of a run's folder or `run.h5`, as far as it has got. With statistics only, `u` holds the ends."""
    with Run(path) as run:
        dt, final, t_final = run.settings.dt, torch.from_numpy(run.read("final")), run.t_final
        if run.settings.stats_only:
            t, u = np.array([0, t_final]), np.stack([run.read("initial"), final.numpy()], 1)
        else:
            t, u = run.read("t"), run.read("u")
        report = reports.blank(run.samples)
        report[:, : len(REPORT)] = np.transpose([run.read(name) for name in REPORT])
        report[:, reports.FAILED_STEP] = np.rint(report[:, reports.FAILED_STEP] / dt)
        stats = Stats(run.attributes["backend"], None, run.steps, not run.finished, 0.0, dt, report)
        run.remember(final)
        unused = run.noise_used().get(run.settings.seed, 0)
        path = dataclasses.replace(
            path_of(run.settings), resolution=run.settings.resolution, t_start=t_final, first_step=unused
        )
        more: dict[str, Any] = {"scheme": scheme_of(run.settings), "path": path, "accuracy": run.accuracy()}
        return Solution(torch.from_numpy(t), torch.from_numpy(u), final, t_final, stats, **more)
