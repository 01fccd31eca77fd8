"""Brownian paths: drawn from a seed, or recorded."""

import functools
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from . import philox
from .checks import as_complex, finite_number, positive_number, require_finite, whole_number
from .grid import Grid
from .legendre import AREA_TO_MOMENT, basis, gauss_rule, merge_weights
from .noise import Channels, RealNoise, channels_for
from .precision import in_full_precision
from .times import fitted, whole_steps

DRAWS_AT_ONCE = 2**17  # keeps the generator's temporaries in cache


def _merge(fine: Tensor, ratio: int, pieces: range, tables: dict[range, Tensor]) -> Tensor:
    """(..., steps, pieces, moments, channels) -> (..., steps, moments, channels)."""
    if ratio == 1:
        return fine.squeeze(-3)
    if fine.shape[-2] == 1:
        return fine.sum(-3)
    if pieces not in tables:
        tables[pieces] = torch.from_numpy(merge_weights(fine.shape[-2], ratio, pieces)).to(fine.device, fine.dtype)
    return in_full_precision(functools.partial(torch.einsum, "jml,...jlc->...mc"), tables[pieces], fine)


def scaled_moments(
    real: Tensor, imaginary: Tensor, is_real: Tensor | None, spread: Any, bound: Any, scale: Any
) -> Tensor:
    """A step's moments, from sums of normals with this `spread`. A mode that `is_real` has all its variance there."""
    real, imaginary = ((part / spread).clamp(-bound, bound) for part in (real, imaginary))
    if is_real is not None:
        real, imaginary = torch.where(is_real, math.sqrt(2) * real, real), torch.where(is_real, 0, imaginary)
    return torch.complex(real, imaginary) * scale


def _place(t_start: float, dt: float, origin: float, fine_dt: float, what: str) -> tuple[int, int]:
    """The index of the first fine step of a run, and the number of fine steps in each of its steps."""
    ratio, first = whole_steps(0, dt, fine_dt), whole_steps(origin, t_start, fine_dt)
    if not ratio:
        raise ValueError(f"dt = {dt:g} must be a whole multiple of {what}, {fine_dt:g}.")
    if first is None:
        raise ValueError(f"t_start = {t_start:g} falls between two steps of {what}, {fine_dt:g}.")
    return first, ratio


@dataclass(frozen=True)
class BrownianPath:
    """Independent Brownian motions for every sample and mode, as a pure function of the seed.

    A draw is addressed by seed, sample, mode and step number, so a sample sees the same noise in any batch, on any
    grid that has the mode, and on any back end or device. Sample `i` of a flattened batch is `first_sample + i`.

    Args:
        resolution: the finest step. Any multiple of it sees the same path; without it, each `dt` has its own.
        truncate: the `q` of Milstein, Repin and Tretyakov. Each standard normal of a step is clipped to
            `sqrt(2 q max(1, |log dt|))`, which bounds the noise; `q >= 2` keeps strong order 1.
        t_start, first_step: the step with this number begins at this time. `Solution.path` sets them to its end, so
            that a run which goes on from there draws new numbers at any `dt`.
    """

    seed: int = 0
    resolution: float | None = None
    first_sample: int = 0
    truncate: float | None = None
    t_start: float = 0.0
    first_step: int = 0

    def __post_init__(self) -> None:
        for name, limit in (("seed", 2**64), ("first_sample", philox.MAX_SAMPLE)):
            object.__setattr__(self, name, whole_number(getattr(self, name), name))
            if getattr(self, name) >= limit:
                raise ValueError(f"{name} must be below 2**{limit.bit_length() - 1}, not {getattr(self, name)}.")
        for name in ("resolution", "truncate"):
            if getattr(self, name) is not None:
                object.__setattr__(self, name, positive_number(getattr(self, name), name))
        object.__setattr__(self, "t_start", finite_number(self.t_start, "t_start"))
        object.__setattr__(self, "first_step", whole_number(self.first_step, "first_step", least=-(2**63)))

    def place(self, t_start: float, dt: float) -> tuple[int, int]:
        """The number of the first fine step of a run, and the fine steps in each of its steps."""
        if self.resolution is not None:
            first, ratio = _place(t_start, dt, self.t_start, self.resolution, "the path's resolution")
            return self.first_step + first, ratio
        steps = whole_steps(self.t_start, t_start, dt)
        return self.first_step + (math.floor((t_start - self.t_start) / dt) if steps is None else steps), 1

    def bound(self, dt: float) -> float:
        """The largest standard normal in a step of `dt`."""
        return math.inf if self.truncate is None else math.sqrt(2 * self.truncate * max(1, abs(math.log(dt))))

    def draw(
        self,
        samples: Tensor,
        firsts: Tensor,
        ratio: int,
        dt: float,
        moments: int,
        channels: Channels,
        tables: dict[range, Tensor],
        index: int = 0,
    ) -> Tensor:
        """Legendre moments (samples, steps, moments, copies * channels) in complex128, on the device of `samples`.

        Step `s` is made of the `ratio` fine steps from number `firsts[s]`.
        `tables` keeps a run's constants on the device. Each of several noises has an `index`, and numbers of its own.
        """
        device, count = samples.device, channels.size
        modes = [torch.arange(n, device=device) for n in channels.shape]
        if channels.two_sided:
            modes = [(m + len(m) // 2) % len(m) - len(m) // 2 for m in modes]
        if len(modes) > 1:
            modes = [m.flatten() for m in torch.meshgrid(modes, indexing="ij")]
        first, width = index * philox.NOISE_STREAMS, channels.width
        streams = torch.arange(first, first + moments, device=device)[:, None]
        if channels.copies > 1:
            streams = streams + philox.STREAMS * (torch.arange(width, device=device) // count)
            modes = [m.repeat(channels.copies) for m in modes]
        sample = (self.first_sample + samples)[:, None, None, None, None]
        stride = max(1, DRAWS_AT_ONCE // max(1, len(samples) * len(firsts) * moments * width))
        total: Any = 0
        for start in range(0, ratio, stride):
            pieces = range(start, min(start + stride, ratio))
            steps = firsts[:, None] + torch.arange(pieces.start, pieces.stop, device=device)
            fine = philox.normals(self.seed, sample, steps[..., None, None], streams, *modes)
            total = total + _merge(fine.flatten(-2), ratio, pieces, tables)
        numbers = math.sqrt(ratio), self.bound(dt), math.sqrt(dt / 2)
        real, imaginary = total.unflatten(-1, (width, 2)).unbind(-1)
        return scaled_moments(real, imaginary, None if channels.two_sided else modes[0] == 0, *numbers)

    def record(
        self,
        grid: Grid,
        t_end: float,
        dt: float,
        samples: int | tuple[int, ...] | None = None,
        *,
        t_start: float = 0.0,
        moments: int = 3,
        noise: Any = None,
        fields: int = 1,
    ) -> "RecordedPath":
        """Store the steps from `t_start` to `t_end`, on the CPU.

        Args:
            samples: the batch size or shape; None gives one path with no batch axis.
            moments: 1 keeps the increments, 2 the areas too, more the higher moments. 3 serves every shipped scheme.
            noise: the noise that the record will drive, if it needs other channels than the modes 0..n//2. Those of
                several noises follow each other.
            fields: `equation.fields`, each of which has its own additive noise.
        """
        times = finite_number(t_start, "t_start"), finite_number(t_end, "t_end"), positive_number(dt, "dt")
        (t_start, _, dt, steps), moments = fitted(*times), whole_number(moments, "moments", least=1)
        batch = () if samples is None else tuple(whole_number(size, "samples") for size in np.atleast_1d(samples))
        fields = whole_number(fields, "fields", least=1)
        channels = channels_for(noise, grid, fields) or [RealNoise().channels(grid)._replace(copies=fields)]
        width = sum(own.width for own in channels)
        first, ratio = self.place(t_start, dt)
        ids = torch.arange(math.prod(batch), device="cpu")
        out = ids.new_empty(moments, len(ids), steps, width, dtype=torch.complex128)
        stride = max(1, DRAWS_AT_ONCE // max(1, len(ids) * moments * width))
        for start in range(0, steps, stride):
            firsts = first + ratio * torch.arange(start, min(start + stride, steps), device="cpu")
            draws = [self.draw(ids, firsts, ratio, dt, moments, own, {}, index) for index, own in enumerate(channels)]
            out[:, :, start : start + stride] = torch.cat(draws, -1).movedim(2, 0)
        out = out.reshape(moments, *batch, steps, width)
        areas = out[1].div_(AREA_TO_MOMENT) if moments > 1 else None
        return RecordedPath(out[0], dt, areas, higher=list(out[2:]), t_start=t_start)


class RecordedPath:
    """A path held in memory, which may require gradients. Any multiple of its `dt` can use it.

    Args:
        increments: dW_k before phi and kappa; complex, (*batch, steps, n//2 + 1). Noise with a complex W takes n
            channels in FFT order instead, and so does every `SpectralNoise` on several axes, flattened. Additive noise
            takes those of each field, one after the other.
        areas: the space-time Levy areas `int (1/2 - s/dt) dW_k`, of the same shape.
        higher: the Legendre moments from the second on, each of the same shape.
        t_start: the time at which the first step begins.
    """

    def __init__(
        self, increments: Any, dt: float, areas: Any = None, *, higher: Any = (), t_start: float = 0.0
    ) -> None:
        self.increments = as_complex(increments, "increments")
        self.areas = None if areas is None else as_complex(areas, "areas")
        self.higher = [as_complex(moment, "higher") for moment in higher]
        self.dt, self.t_start = positive_number(dt, "dt"), finite_number(t_start, "t_start")
        shape = tuple(self.increments.shape)
        if len(shape) < 2:
            raise ValueError(f"increments must have shape (*batch, steps, n//2 + 1), not {shape}.")
        if self.higher and self.areas is None:
            raise ValueError("A path with higher moments needs its areas too.")
        for name, moment in self._moments():
            if moment.shape != shape:
                raise ValueError(f"{name} has shape {tuple(moment.shape)}, but increments has {shape}.")

    def _moments(self) -> list[tuple[str, Tensor]]:
        areas = [] if self.areas is None else [("areas", self.areas)]
        return [("increments", self.increments), *areas, *[("higher", moment) for moment in self.higher]]

    def mapped(self, function: Callable[[Tensor], Tensor]) -> "RecordedPath":
        """With `function` applied to each moment."""
        increments, *rest = (function(moment) for _, moment in self._moments())
        return RecordedPath(increments, self.dt, *rest[:1], higher=rest[1:], t_start=self.t_start)

    @property
    def batch_shape(self) -> torch.Size:
        return self.increments.shape[:-2]

    def moment(self, m: int) -> Tensor:
        """`int s^m dW_k` over each step, with `s` counted from the start of the step."""
        if whole_number(m, "m") >= len(self._moments()):
            raise ValueError(f"This record lacks int s^{m} dW: record it with moments={m + 1}.")
        nodes, weights = gauss_rule(m + 1)
        expansion = torch.from_numpy((weights * nodes**m) @ basis(m + 1, nodes)).to(self.increments)
        legendre = self.window(0, self.increments.shape[-2], 1, m + 1, self.increments.shape[-1])
        return self.dt**m * (expansion[:, None] * legendre).sum(-2)

    def place(self, t_start: float, dt: float) -> tuple[int, int]:
        """The index of the first recorded step of a run, and the recorded steps in each of its steps."""
        return _place(t_start, dt, self.t_start, self.dt, "the recorded path's dt")

    def check(
        self,
        t_start: float,
        dt: float,
        steps: int,
        moments: int,
        channels: Sequence[Channels],
        user: str,
        ndim: int = 1,
    ) -> None:
        """Refuse a run that this record cannot drive."""
        first, ratio = self.place(t_start, dt)
        length, count = self.increments.shape[-2:]
        if first < 0 or first + steps * ratio > length:
            raise ValueError(
                f"The recorded path covers t = {self.t_start:g} to {self.t_start + length * self.dt:g} ({length} "
                f"steps), but the run needs {t_start:g} to {t_start + steps * dt:g}. Record more, or set its t_start."
            )
        width, copies = sum(own.width for own in channels), max(own.copies for own in channels)
        if count < width or (count > width and (channels[0].two_sided or max(copies, len(channels), ndim) > 1)):
            fields = f", fields={copies}" * (copies > 1)
            raise ValueError(
                f"The recorded path has {count} modes, but this noise on this grid needs {width}. "
                f"Record it with path.record(grid, ..., noise=equation.noise{fields})."
            )
        if len(self._moments()) < moments:
            lacking = "areas" if self.areas is None else "higher moments"
            raise ValueError(
                f"The recorded path lacks the {lacking} that {user} needs. Record it with moments={moments}, "
                "or use a scheme that needs only increments, such as ResonanceMidpoint."
            )
        for name, moment in self._moments()[:moments]:
            require_finite(moment[..., first : first + steps * ratio, :], f"The recorded path ({name})")

    def window(self, first: int, steps: int, ratio: int, moments: int, count: int) -> Tensor:
        """Legendre moments (*batch, steps, moments, count) of steps that are `ratio` recorded steps long."""
        parts = [moment[..., first : first + steps * ratio, :count] for _, moment in self._moments()[:moments]]
        if moments > 1:
            parts[1] = parts[1] * AREA_TO_MOMENT
        fine = torch.stack(parts, -2) if moments > 1 else parts[0].unsqueeze(-2)
        return _merge(fine.unflatten(-3, (steps, ratio)), ratio, range(ratio), {})


def path_step(path: BrownianPath | RecordedPath) -> float | None:
    """The finest step that it has, if there is one."""
    return path.dt if isinstance(path, RecordedPath) else path.resolution
