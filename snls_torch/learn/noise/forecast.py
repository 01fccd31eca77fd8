"""What an equation predicts for a batch of observations: without noise, on a seed's noise, or on given numbers.

Observations are compared by their modes, (batch, entries). Those of a real field are Hartley's, which are real.
"""

import itertools
import math
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ...equations.base import Equation
from ...model.fourier import to_grid, to_modes
from ...model.legendre import AREA_TO_MOMENT
from ...model.noise import Channels, channels_for
from ...model.paths import BrownianPath, RecordedPath
from ...schemes.base import Scheme
from ...solver.solve import solve
from ..base.data import Batch
from .observations import observed_in

STEPS_APART = 2**24  # between the seed's noise for one frame and for the next


class Stretch(NamedTuple):
    """Between two observations, for some rows of a batch."""

    rows: slice
    frame: int
    start: float
    end: float
    steps: int

    @property
    def dt(self) -> float:
        return (self.end - self.start) / self.steps


Paths = Callable[[Stretch], BrownianPath | RecordedPath]


def entries_of(modes: Tensor, is_complex: bool) -> Tensor:
    """From Fourier's modes of a field that is complex, or not."""
    return modes if is_complex else modes.real - modes.imag


def values_of(entries: Tensor, ndim: int) -> Tensor:
    u = to_grid(entries, ndim)
    return u if entries.is_complex() else u.real + u.imag


def white_like(modes: Tensor, seed: int) -> Tensor:
    """With a mean square of 1."""
    generator = torch.Generator().manual_seed(seed % 2**63)
    return torch.randn(modes.shape, dtype=modes.dtype, generator=generator, device="cpu").to(modes.device)


def frozen(equation: Equation) -> Equation:
    """With plain numbers in its linear flow, as a resonance scheme needs. They have no gradient."""
    for name in equation.linear:
        if isinstance(value := getattr(equation, name), Tensor) and value.ndim == 0:
            equation = equation.replaced(name, value.item())
    return equation


class Forecast(NamedTuple):
    equation: Equation
    scheme: Scheme
    dt: float  # the longest step
    steps: int = 0  # or their number, in every gap alike

    def stretches(self, batch: Batch) -> Iterator[list[Stretch]]:
        """For each group of rows that share their times."""
        for rows, times in observed_in(batch).times(self.equation):
            yield [
                Stretch(rows, frame, a, b, self.steps or math.ceil((b - a) / self.dt - 1e-6))
                for frame, (a, b) in enumerate(itertools.pairwise(times))
            ]

    def shown(self, batch: Batch, u: Tensor) -> Tensor:
        """What is observed of states."""
        return observed_in(batch).shown(self.equation, u)

    def entries(self, batch: Batch, values: Tensor) -> Tensor:
        """(batch, count, entries), from what is shown, (batch, count, frames, ...). A missing frame gives zeros."""
        modes = entries_of(to_modes(values, self.equation.grid.ndim), values.is_complex())
        return observed_in(batch).masked(modes.flatten(3)).flatten(2)

    def values(self, batch: Batch, entries: Tensor) -> Tensor:
        """The inverse of `entries`."""
        return values_of(entries.unflatten(-1, observed_in(batch).frames.shape[1:]), self.equation.grid.ndim)

    def measured(self, batch: Batch) -> Tensor:
        return self.entries(batch, observed_in(batch).frames[:, None])

    def errors(self, batch: Batch, like: Tensor, seed: int, first: int) -> Tensor:
        """White errors of measurement with unit variance, for entries like those of `noisy`, and addressed as those."""
        size, count = like.shape[-1], like.shape[:2].numel()
        draws = BrownianPath(seed ^ 1, None, first).draw(
            torch.arange(count), torch.zeros(1, dtype=torch.long), 1, 1.0, 1, Channels(size, two_sided=True), {}
        )
        white = (draws if like.is_complex() else 2**0.5 * draws.real).reshape(like.shape).to(like)
        return observed_in(batch).masked(white.unflatten(2, (observed_in(batch).frames.shape[1], -1))).flatten(2)

    def advance(self, u: Tensor, stretch: Stretch, path: Any, save_at: Any = ()) -> Any:
        equation = self.equation if self.scheme.solves(self.equation) else frozen(self.equation)
        return solve(equation, u, stretch.end, stretch.dt, self.scheme, path, stretch.start, save_at, watch=False)

    def _run(self, batch: Batch, count: int, paths: Paths) -> Tensor:
        groups = []
        for stretches in self.stretches(batch):
            u, frames = batch["before"][stretches[0].rows, None].expand(-1, count, *self.equation.shape), []
            for stretch in stretches:
                frames.append(self.shown(batch, u := self.advance(u, stretch, paths(stretch)).final))
            groups.append(torch.stack(frames, 2))
        return self.entries(batch, torch.cat(groups))

    def silence(self, stretch: Stretch) -> RecordedPath:
        """The equation keeps its noise, and so any drift that comes with that."""
        zeros = torch.zeros((), dtype=torch.complex128).expand(stretch.steps, len(self.spreads()))
        return RecordedPath(zeros, stretch.dt, zeros, higher=[zeros], t_start=stretch.start)

    def calm(self, batch: Batch) -> Tensor:
        """(batch, 1, entries)."""
        return self._run(batch, 1, self.silence)

    def residuals(self, batch: Batch) -> Tensor:
        """The data less the calm run, (batch, 1, entries)."""
        return self.measured(batch) - self.calm(batch)

    def noisy(self, batch: Batch, count: int, seed: int, first: int, split: int = 1) -> Tensor:
        """On the path's samples from `first` on. Runs whose steps differ by the factor `split` share their noise."""

        def path(stretch: Stretch) -> BrownianPath:
            resolution, sample = stretch.dt / split if split > 1 else None, first + count * stretch.rows.start
            return BrownianPath(seed, resolution, sample, t_start=stretch.start, first_step=STEPS_APART * stretch.frame)

        return self._run(batch, count, path)

    def deviations(self, batch: Batch, count: int, seed: int, first: int, split: int = 1) -> Tensor:
        """Simulated residuals: the `noisy` runs less the calm one."""
        return self.noisy(batch, count, seed, first, split) - self.calm(batch)

    def spreads(self) -> Tensor:
        """(channels, 2): the standard deviations of the two parts of each channel, over a unit of time."""
        parts = []
        for channels in channels_for(self.equation.noise, self.equation.grid, self.equation.fields):
            own = torch.full((channels.size, 2), 0.5**0.5, dtype=torch.float64)
            own[0] = own[0] if channels.two_sided else torch.tensor([1.0, 0.0])
            parts += [own] * channels.copies
        return torch.cat(parts)

    def response_shape(self, batch: Batch) -> torch.Size:
        """For one transition: its real entries, and the normals that drive it, (times, parts of channels)."""
        frames = observed_in(batch).frames
        size = frames[0].numel() * (1 + frames.is_complex())
        return torch.Size([size, 2 * self.steps * frames.shape[1], self.spreads().numel()])

    def driven(self, batch: Batch, normals: Tensor) -> Tensor:
        """By standard normals (batch, count, times, parts of channels), which are increments and areas in turn."""
        spreads, by_frame = self.spreads(), normals.unflatten(-1, (-1, 2)).unflatten(2, (-1, self.steps, 2))

        def path(stretch: Stretch) -> RecordedPath:
            own, scale = by_frame[stretch.rows, :, stretch.frame].unbind(3), stretch.dt**0.5 * spreads
            increments, areas = map(torch.view_as_complex, (own[0] * scale, own[1] * (scale / AREA_TO_MOMENT)))
            return RecordedPath(increments, stretch.dt, areas, t_start=stretch.start)

        return self._run(batch, normals.shape[1], path)
