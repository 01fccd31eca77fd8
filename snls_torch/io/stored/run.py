"""Reading a stored run, finished or not."""

import json
import math
from pathlib import Path
from typing import Any, NamedTuple, Self

import h5py
import numpy as np
import torch

from ...model.grid import Grid
from ...solver import report as reports
from ...solver.solution import Solution, Stats
from ..base.errors import blame
from ..base.limits import require_memory
from .layout import FORMAT, FORMAT_VERSION, PART, REPORT, RUN
from .settings import Settings


class Series(NamedTuple):
    """Statistics of the ensemble at some frames, in float64. Failed samples are left out."""

    t: np.ndarray
    mean_mass: np.ndarray
    mass_drift: np.ndarray  # the largest relative change of any sample
    mean_energy: np.ndarray
    energy_drift: np.ndarray
    energy_error: np.ndarray  # the standard error of the mean change
    energy_law: np.ndarray  # the exact mean; NaN where none is known


def is_run(path: Path) -> bool:
    """Whether this is a `run.h5`, or the folder of one."""
    path = path / RUN if path.is_dir() else path
    if not (path.is_file() and h5py.is_hdf5(path)):
        return False
    with h5py.File(path, "r") as file:
        return str(file.attrs.get("format")) == FORMAT


class Run:
    """An open `run.h5`. `file` is its `h5py.File`, from which arrays can be read in pieces."""

    def __init__(self, path: Path | str) -> None:
        self.path = Path(path) / RUN if Path(path).is_dir() else Path(path)
        with blame(self.path):
            self.path.stat()
            if not is_run(self.path):
                raise ValueError("This is not a run written by snls_torch, or it is damaged.")
            self.file = h5py.File(self.path, "r")
            self.attributes = dict(self.file.attrs)
            if (version := self.attributes["format_version"]) > FORMAT_VERSION:
                raise ValueError(f"It has format {version}, from a newer snls_torch. Upgrade to open it.")
            self.settings = Settings.parse(json.loads(self.attributes["settings"]))
            self.steps, self.finished = int(self.attributes["steps_done"]), not self.file["t"].is_virtual
            self.samples, self.frames = self.file["mass"].shape
            self._t = self.file["t"]  # while this is held, the part stays open even if the run ends and renames it
            if not np.isfinite(self._t[-1]):
                raise ValueError(f"This run is unfinished, and its states are in {PART}, which is not beside it.")
            self.grid = Grid(len(self.file["x"]), float(self.attributes["length"]))

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *error: object) -> None:
        self.file.close()

    def read(self, name: str, box: Any = ()) -> np.ndarray:
        with blame(self.path):
            if name not in self.file:
                raise ValueError(f"It has no {name}" + (": it kept statistics only." if name == "u" else "."))
            if box == ():
                require_memory(2 * self.file[name].nbytes, f"Reading {name}", "Read it in pieces, with h5py or xarray.")
            return self.file[name][box]

    def spread_frames(self, most: int) -> slice:
        return slice(0, self.frames, math.ceil(self.frames / most))

    def sample_blocks(self, frames: int) -> list[slice]:
        height = max(1, 2**18 // max(1, frames))
        return [slice(first, first + height) for first in range(0, self.samples, height)]

    def series(self, frames: slice) -> Series:
        t = self.read("t", frames)
        sums, drifts, start = np.zeros((5, len(t))), np.zeros((2, len(t))), np.zeros(2)
        for block in self.sample_blocks(len(t)):
            now, first = (
                np.array([self.read(name, (block, at)) for name in ("mass", "energy")]) for at in (frames, slice(1))
            )
            change = now - first
            sums += np.nansum([np.isfinite(now[0]), *now, change[1], change[1] ** 2], axis=1)
            drifts = np.fmax(drifts, np.fmax.reduce(abs(change) / np.where(first == 0, 1, abs(first)), axis=1))
            start += first.sum((1, 2)) / self.samples
        with np.errstate(invalid="ignore", divide="ignore"):
            mass, energy, change, square = sums[1:] / sums[0]
            error = np.sqrt(np.maximum(square - change**2, 0) / (sums[0] - 1))
        law = start[1] + t * start[0] * self.attributes["energy_rate_per_mass"]
        return Series(t, mass, drifts[0], energy, drifts[1], error, law)


def load_run(path: Path | str) -> Solution:
    """The `Solution` of a run's folder or `run.h5`, as far as it has got. With statistics only, `u` holds the ends."""
    with Run(path) as run:
        dt, final = run.settings.dt, run.read("final")
        t_final = run.settings.t_end if run.finished else run.steps * dt
        if run.settings.stats_only:
            t, u = np.array([0, t_final]), np.stack([run.read("initial"), final], 1)
        else:
            t, u = run.read("t"), run.read("u")
        report = reports.blank(run.samples)
        report[:, : len(REPORT)] = np.transpose([run.read(name) for name in REPORT])
        report[:, reports.FAILED_STEP] = np.rint(report[:, reports.FAILED_STEP] / dt)
        stats = Stats(run.attributes["backend"], None, run.steps, not run.finished, 0.0, dt, report)
        return Solution(torch.from_numpy(t), torch.from_numpy(u), torch.from_numpy(final), t_final, stats)
