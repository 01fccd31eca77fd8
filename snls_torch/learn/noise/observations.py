"""What a batch has observed of its trajectories: whole states, or intensities."""

import itertools
from abc import ABC, abstractmethod
from collections.abc import Iterator

from torch import Tensor

from ...equations.base import Equation
from ..base.data import Batch


def mean_density(equation: Equation, u: Tensor) -> Tensor:
    return equation.density(u).mean(equation.grid.dims)


class Observations(ABC):
    def __init__(self, batch: Batch) -> None:
        self.batch = batch

    @property
    @abstractmethod
    def frames(self) -> Tensor:
        """(batch, frames, ...), all after the state that is known."""

    @property
    @abstractmethod
    def longest_gap(self) -> float:
        """From one observation to the next."""

    @abstractmethod
    def times(self, equation: Equation) -> Iterator[tuple[slice, list[float]]]:
        """The rows that can be solved together, with the times of their known state and of each frame."""

    @abstractmethod
    def shown(self, equation: Equation, u: Tensor) -> Tensor:
        """The frames that states would give."""

    @abstractmethod
    def masked(self, entries: Tensor) -> Tensor:
        """(batch, count, frames, entries), with zeros for a frame that is missing."""

    @abstractmethod
    def floors_by_mass(self, equation: Equation) -> Tensor:
        """What white errors of measurement add to a residual's mode, by each frame's change of a conserved mass."""

    @abstractmethod
    def power(self, equation: Equation) -> float:
        """The mean square of a frame, if the mass were spread evenly."""


class States(Observations):
    """The batches of `SnapshotData`, whose one frame is the next state."""

    @property
    def frames(self) -> Tensor:
        return self.batch["after"][:, None]

    @property
    def longest_gap(self) -> float:
        return float(self.batch["gap"].max())

    def times(self, equation: Equation) -> Iterator[tuple[slice, list[float]]]:
        gaps, first = self.batch["gap"], 0
        starts = self.batch["start"] if equation.time_dependent else 0 * gaps
        for (start, gap), same in itertools.groupby(zip(starts.tolist(), gaps.tolist(), strict=True)):
            yield slice(first, first := first + len([*same])), [start, start + gap]

    def shown(self, equation: Equation, u: Tensor) -> Tensor:
        return u

    def masked(self, entries: Tensor) -> Tensor:
        return entries

    def floors_by_mass(self, equation: Equation) -> Tensor:
        before, after = (mean_density(equation, self.batch[key]) for key in ("before", "after"))
        return (after - before) ** 2 / (after + before)

    def power(self, equation: Equation) -> float:
        return float(mean_density(equation, self.batch["before"]).mean())


class Intensities(Observations):
    """The batches of `IntensityData`."""

    @property
    def frames(self) -> Tensor:
        return self.batch["after"]

    @property
    def longest_gap(self) -> float:
        return float(self.batch["times"].diff().max())

    def times(self, equation: Equation) -> Iterator[tuple[slice, list[float]]]:
        yield slice(0, len(self.frames)), self.batch["times"].tolist()

    def shown(self, equation: Equation, u: Tensor) -> Tensor:
        return equation.density(u)

    def masked(self, entries: Tensor) -> Tensor:
        return entries * self.batch["seen"][:, None, :, None]

    def floors_by_mass(self, equation: Equation) -> Tensor:
        change = self.frames.mean(equation.grid.dims) - mean_density(equation, self.batch["before"])[:, None]
        return change[self.batch["seen"]].square()

    def power(self, equation: Equation) -> float:
        return float(mean_density(equation, self.batch["before"]).mean()) ** 2


def observed_in(batch: Batch) -> Observations:
    """A batch is a plain dict, because Lightning moves it and a user may make it."""
    return Intensities(batch) if "seen" in batch else States(batch)
