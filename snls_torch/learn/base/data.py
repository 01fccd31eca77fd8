"""Data modules of transitions, pairs of consecutive states.

A training batch is a pure function of the seed and the trainer's step, and ranks take consecutive slices of it. So
a resumed run sees what it would have seen, and several processes see what one would.
"""

import functools
import math
import warnings
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import pytorch_lightning as pl
import torch
from torch import Tensor

from ...io.reading.trajectories import Trajectories
from ...model.checks import whole_number

Batch = dict[str, Any]
LEAST_TRANSITIONS = 32


@functools.lru_cache(maxsize=4)
def _order(seed: int, epoch: int, count: int) -> np.ndarray:
    return np.random.default_rng([seed, epoch]).permutation(count)


class TransitionData(pl.LightningDataModule):
    """Batches hold `before` and `after`, (batch, ...). `batch_size` is the total over all ranks."""

    def __init__(self, count: int, batch_size: int, seed: int) -> None:
        super().__init__()
        self.count, self.batch_size, self.seed = count, whole_number(batch_size, "batch_size", least=1), seed

    def choose(self, number: int) -> np.ndarray:
        """The transitions of a batch: each once in every pass over the data."""
        draws = range(number * self.batch_size, (number + 1) * self.batch_size)
        return np.array([_order(self.seed, draw // self.count, self.count)[draw % self.count] for draw in draws])

    def transitions(self, indices: np.ndarray) -> Batch:
        raise NotImplementedError

    def batch(self, number: int, rank: int = 0, ranks: int = 1) -> Batch:
        """`first` counts the transitions drawn before these, for a model to take fresh noise by."""
        share, left_over = divmod(self.batch_size, ranks)
        if left_over:
            raise ValueError(f"batch_size = {self.batch_size} cannot be shared evenly among {ranks} processes.")
        indices = self.choose(number)[rank * share : (rank + 1) * share]
        return {**self.transitions(indices), "first": number * self.batch_size + rank * share}

    def train_dataloader(self) -> "_Batches":
        return _Batches(self)


class _Batches:
    def __init__(self, data: TransitionData) -> None:
        self.data = data

    def __len__(self) -> int:
        return math.ceil(self.data.count / self.data.batch_size)

    def __iter__(self) -> Iterator[Batch]:
        trainer = self.data.trainer
        start = trainer.global_step * trainer.accumulate_grad_batches if trainer else 0
        place = (trainer.global_rank, trainer.world_size) if trainer else (0, 1)
        for number in range(start, start + len(self)):
            yield self.data.batch(number, *place)


def _usable(u: Tensor) -> Tensor:
    """Of snapshots (sample, time, ...)."""
    return u.flatten(2).isfinite().all(-1) & (u.flatten(2) != 0).any(-1)


def _require_enough(count: int, what: str, usable: Tensor) -> None:
    spoilt = f"{int((~usable).sum())} snapshots hold NaN or infinity, or are zero"
    if count < LEAST_TRANSITIONS:
        cause = "" if usable.all() else f" ({spoilt})"
        raise ValueError(f"Too little data: {count} {what}{cause}, and at least {LEAST_TRANSITIONS} are needed.")
    if not usable.all():
        warnings.warn(f"{spoilt}. They are left out, which leaves {count} {what}.", stacklevel=3)


class ObservedData(TransitionData):
    """Observations whose noise is unknown, in independent parts."""

    def __init__(self, trajectories: Trajectories, count: int, batch_size: int, seed: int) -> None:
        if not (trajectories.t.diff() > 0).all():
            raise ValueError("The times must ascend. `read_trajectories` sorts those of a file.")
        super().__init__(count, batch_size, seed)
        self.trajectories = trajectories

    def choose(self, number: int) -> np.ndarray:
        return np.sort(super().choose(number))

    def spread(self, most: int) -> np.ndarray:
        """At most this many, from all over the data."""
        return np.sort(_order(self.seed, 0, self.count)[:most])

    def pieces(self, size: int) -> Iterator[np.ndarray]:
        """All of them, in random groups of at most this size."""
        return map(np.sort, np.array_split(_order(self.seed, 0, self.count), math.ceil(self.count / size)))


def _require_times(trajectories: Trajectories) -> None:
    if trajectories.u.ndim < 3 or trajectories.u.shape[1:2] != trajectories.t.shape:
        shapes = f"u has shape {tuple(trajectories.u.shape)} and t {tuple(trajectories.t.shape)}"
        raise ValueError(f"{shapes}, but u must be (sample, time, ...), with a time for each snapshot.")


class SnapshotData(ObservedData):
    """Whole states. Batches also hold `gap`, the time between the two, in ascending order, and `start`."""

    def __init__(self, trajectories: Trajectories, batch_size: int = 128, seed: int = 0) -> None:
        _require_times(trajectories)
        usable, gaps = _usable(trajectories.u), np.diff(trajectories.t.numpy())
        sample, time = (usable[:, :-1] & usable[:, 1:]).nonzero().T
        super().__init__(trajectories, len(sample), batch_size, seed)
        _require_enough(self.count, "transitions", usable)
        _, kinds = np.unique([float(f"{gap:.4g}") for gap in gaps], return_inverse=True)  # the times may be rounded
        gaps = (np.bincount(kinds, gaps) / np.bincount(kinds))[kinds]
        order = np.lexsort((time.numpy(), gaps[time.numpy()]))
        self.sample, self.time, self.gaps = sample[order], time[order], torch.from_numpy(gaps)

    def transitions(self, indices: np.ndarray) -> Batch:
        u, t = self.trajectories.u, self.trajectories.t
        sample, time = self.sample[indices], self.time[indices]
        return {"before": u[sample, time], "after": u[sample, time + 1], "gap": self.gaps[time], "start": t[time]}

    def earlier(self, indices: np.ndarray, samples: int, times: int) -> np.ndarray:
        """The transitions that lie this many samples and times before these, or -1 where there is none."""
        table = np.full(np.add(self.trajectories.u.shape[:2], (samples, times)), -1)
        table[self.sample.numpy() + samples, self.time.numpy() + times] = np.arange(self.count)
        return table[self.sample[indices].numpy(), self.time[indices].numpy()]

    def neighbours(self, indices: np.ndarray, samples: int, times: int) -> tuple[Batch, Callable[[Tensor], Tensor]]:
        """The `earlier` ones, and a function that takes a row for each of those to one for each of these, or zeros."""
        earlier = self.earlier(indices, samples, times)
        distinct, place = np.unique(earlier.clip(0), return_inverse=True)
        exists = torch.from_numpy(earlier >= 0)
        return self.transitions(distinct), lambda rows: rows[place] * exists.reshape(-1, *[1] * (rows.ndim - 1))


class IntensityData(ObservedData):
    """Only the first state of a trajectory is known, so its transition is the whole of it.

    `after` holds the intensities (batch, frames, *grid.shape) at `times[1:]`, and `seen` says which are there.
    """

    def __init__(self, trajectories: Trajectories, batch_size: int = 32, seed: int = 0) -> None:
        _require_times(trajectories)
        frames, t, initial = trajectories.u, trajectories.t, trajectories.initial
        if initial is None or frames.is_complex() or t[0] < 0:
            raise ValueError("Intensities must be real, and need the `initial` state at t = 0, before all of them.")
        self.frames, self.times = frames[:, t > 0], torch.cat([t.new_zeros(1), t[t > 0]]).double()
        self.seen = _usable(self.frames)
        self.sample = self.seen.any(1).nonzero()[:, 0]
        super().__init__(trajectories, len(self.sample), batch_size, seed)
        _require_enough(self.count, "trajectories", self.seen)
        if len(initial) != len(frames):
            raise ValueError(f"There are {len(initial)} initial states for {len(frames)} trajectories.")
        self.initial = initial

    def transitions(self, indices: np.ndarray) -> Batch:
        sample = self.sample[indices]
        after = self.frames[sample].nan_to_num(0, 0, 0)
        return {"before": self.initial[sample], "after": after, "seen": self.seen[sample], "times": self.times}
