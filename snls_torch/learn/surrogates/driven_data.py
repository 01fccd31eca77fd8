"""Trajectories with the noise that drove them, from a data set on the disk or simulated on the fly."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import torch

from ...equations.snls import require_cubic
from ...io.base.facts import report
from ...io.stored.run import Run
from ...io.stored.settings import Settings
from ...io.stored.setup import equation_of, grid_of, physics_of
from ...model.times import count_steps
from ...runs.resolve import resolve
from ...runs.simulation import Job, Simulation
from ..base.data import Batch, TransitionData

MOST_HELD_OUT = 64  # trajectories in each of the validation and test sets


class DrivenData(TransitionData):
    """Batches also hold `increments` and `areas`, (batch, steps, channels). Whole trajectories are held out.

    Attributes:
        physics: the run's settings and arrays as plain values, which is what a surrogate is built from.
        splits: the numbers of the "test", "validation" and "train" trajectories.
    """

    def __init__(
        self, settings: Settings, constants: dict[str, np.ndarray], steps: int, batch_size: int, seed: int
    ) -> None:
        require_cubic(equation_of(settings, constants, grid_of(settings)), "Training a surrogate", plain=True)
        samples, self.every = settings.samples or 0, settings.save_every or 1
        self.frames, held = steps // self.every, min(MOST_HELD_OUT, max(1, samples // 10))
        if samples < 3 or not self.frames:
            raise ValueError(
                f"Too little data: {samples} trajectories of {self.frames} transitions. Splitting needs 3."
            )
        self.splits = {"test": range(held), "validation": range(held, 2 * held), "train": range(2 * held, samples)}
        self.physics = physics_of(settings, constants)
        super().__init__(len(self.splits["train"]) * self.frames, batch_size, seed)

    def trajectories(self, numbers: range) -> Batch:
        """`u` (trajectories, frames + 1, n), with `increments` and `areas` (trajectories, frames, steps, channels)."""
        raise NotImplementedError

    def _by_frame(self, u: np.ndarray, *noise: Any) -> Batch:
        increments, areas = (torch.as_tensor(part).unflatten(1, (self.frames, -1)) for part in noise)
        return {"u": torch.from_numpy(u), "increments": increments, "areas": areas}

    def pairs(self, numbers: range) -> Batch:
        """Every transition of these trajectories."""
        whole = self.trajectories(numbers)
        u = whole.pop("u")
        return {key: part.flatten(0, 1) for key, part in {"before": u[:, :-1], "after": u[:, 1:], **whole}.items()}

    def val_dataloader(self) -> "_HeldOut":
        return _HeldOut(self)


class _HeldOut:
    """The validation trajectories, a few at a time. Every rank sees them all."""

    def __init__(self, data: DrivenData) -> None:
        self.data, numbers, count = data, data.splits["validation"], max(1, 4 * data.batch_size // data.frames)
        self.groups = [numbers[first : first + count] for first in range(0, len(numbers), count)]

    def __len__(self) -> int:
        return len(self.groups)

    def __iter__(self) -> Iterator[Batch]:
        return map(self.data.pairs, self.groups)


class StoredData(DrivenData):
    """Reads what `snls dataset` wrote, a batch at a time."""

    def __init__(self, path: Path | str, batch_size: int = 32, seed: int = 0) -> None:
        self.path = path
        with Run(path) as run:
            if not run.settings.record_noise:
                raise ValueError(f"{run.path} lacks the noise that drove it. Write training data with `snls dataset`.")
            if np.isfinite(run.read("failure_time")).any():
                raise ValueError(f"Some trajectories of {run.path} failed, and are NaN.")
            report(run.path, run.description)
            super().__init__(run.settings, run.constants, run.steps, batch_size, seed)

    def trajectories(self, numbers: range) -> Batch:
        rows, steps = slice(numbers.start, numbers.stop), slice(self.frames * self.every)
        with Run(self.path) as run:
            noise = [run.read(name, (rows, steps)) for name in ("increments", "areas")]
            return self._by_frame(run.read("u", (rows, slice(self.frames + 1))), *noise)

    def transitions(self, indices: np.ndarray) -> Batch:
        places = [(self.splits["train"][index // self.frames], index % self.frames) for index in indices]
        with Run(self.path) as run:

            def read(name: str, stride: int, count: int) -> torch.Tensor:
                array = run.snapshot.mapped(name)
                return torch.from_numpy(np.array([array[row, stride * at : stride * at + count] for row, at in places]))

            before, after = read("u", 1, 2).unbind(1)
            noise = {name: read(name, self.every, self.every) for name in ("increments", "areas")}
        return {"before": before, "after": after, **noise}


class SimulatedData(DrivenData):
    """Simulates each batch when it is needed. The settings are those of `snls dataset`, which gives the same data."""

    def __init__(self, settings: dict[str, Any], batch_size: int = 32, seed: int = 0) -> None:
        self.resolved = resolve({"samples": 10**6, **settings, "record_noise": True})
        given, constants, *_ = self.resolved
        self.simulation = Simulation(given, constants, self.resolved.grid)
        super().__init__(given, constants, count_steps(0.0, given.t_end, given.dt), batch_size, seed)

    def trajectories(self, numbers: range) -> Batch:
        simulation, steps = self.simulation, self.every * np.arange(self.frames + 1)
        u0 = self.resolved.initial(numbers.start, len(numbers)).numpy()
        states = simulation.advance(Job(u0, numbers.start, steps)).states
        noise = simulation.record(numbers.start, len(numbers), 0, steps[-1])
        return self._by_frame(np.concatenate([u0[:, None], states], 1), *noise.values())

    def choose(self, number: int) -> np.ndarray:
        return (number * self.batch_size) % max(1, self.count - self.batch_size + 1) + np.arange(self.batch_size)

    def transitions(self, indices: np.ndarray) -> Batch:
        first, skipped = divmod(int(indices[0]), self.frames)
        numbers = self.splits["train"][first : indices[-1] // self.frames + 1]
        return {key: part[skipped : skipped + len(indices)] for key, part in self.pairs(numbers).items()}
