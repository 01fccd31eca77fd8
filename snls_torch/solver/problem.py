"""A call to `solve`, checked and flattened to one batch axis, and the legs that it is run in."""

import functools
import math
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from ..equations.base import Equation
from ..equations.flows import decay_rates
from ..equations.maps.spectral import wave_vector
from ..model.checks import batch_shape, extremes, unchecked
from ..model.fourier import each_axis
from ..model.grid import per_axis
from ..model.noise import Channels, listed
from ..model.paths import BrownianPath, RecordedPath
from ..model.precision import require_double
from ..schemes.base import Scheme, iteration_limits
from ..schemes.choice import scheme_for
from .drives import LEG_ELEMENTS, Drive
from .inputs import AMPLITUDE, COEFFICIENT, DRAWS, DRIVE, TABLE, Inputs, of_kind
from .step import Step

REACH = 4.0  # the adjoint undoes steps until they have multiplied round-off by e to this power
MOST_SETBACK = 8.0  # a scheme's backward flow may multiply a damped mode by e to this power


class StepTooLongError(ValueError):
    """The scheme takes this equation, but only with a shorter step."""


class Leg(NamedTuple):
    """A stretch of a run that an engine takes in one call."""

    start: int  # the number of steps before it
    marks: tuple[int, ...]  # the steps, counted from its start, after which states are kept: 0, ..., its length

    def with_marks(self, more: range) -> "Leg":
        return Leg(self.start, tuple(sorted({*self.marks, *more}))) if more else self


class Problem:
    """`u0` and `steady`, the inputs of its first step, have one batch axis. `dtype` is always complex.

    Attributes:
        first_step: the number of the path's first fine step within the first step of the run.
        stride: what each step adds to that. It is negative backwards in time.
    """

    def __init__(
        self,
        equation: Equation,
        u0: Tensor,
        scheme: Scheme | None,
        path: BrownianPath | RecordedPath,
        t_start: float,
        dt: float,
        steps: int,
        direction: int = 1,
    ) -> None:
        equation.check_noise()
        self.scheme = scheme = scheme_for(equation, scheme)
        self.equation, self.grid, self.noises, self.shape = (
            equation,
            equation.grid,
            listed(equation.noise),
            equation.shape,
        )
        self.path, self.t_start, self.dt, self.dtype, self.device = path, t_start, dt, u0.dtype.to_complex(), u0.device
        self.steps, self.direction = steps, direction
        require_double(u0.device)
        self.tol, self.limit = iteration_limits(scheme, u0.dtype)
        for noise in self.noises or [None]:
            scheme.check(noise)
        if direction < 0 and type(scheme).unstep is Scheme.unstep:
            raise ValueError(f"t_end is before t_start, but {type(scheme).__name__} has no unstep to go back with.")
        inside, wide = scheme.inside(equation.is_noisy), scheme.widens and self.dtype == torch.complex64
        self.step = Step(scheme, equation.snapshot(u0), dt, self.noises, inside, wide, direction < 0)
        timing = scheme, t_start, dt, steps, direction
        self.drives = {DRIVE + name: Drive(x, equation.one_row(u0), *timing) for name, x in equation.drives.items()}
        self.timed = {name: drive for name, drive in self.drives.items() if drive.time_dependent}
        given = self._given(u0)
        shapes = {_label(name): x.shape[: x.ndim - axes] for name, (x, axes) in given.items()}
        self.first_step, self.stride, self.recorded, self.channels = 0, direction, None, list[Channels]()
        self.path_tables: dict[range, Tensor] = {}
        for j, noise in enumerate(self.noises):
            self.channels.append(
                noise.for_fields(noise.channels_of(given[f"{AMPLITUDE}{j}"][0], self.grid), equation.fields)
            )
        if self.noises:
            first, ratio = path.place(t_start, dt)
            self.first_step, self.stride = first - ratio * (direction < 0), direction * ratio
            if isinstance(path, RecordedPath):
                earliest = t_start - steps * dt * (direction < 0)
                path.check(earliest, dt, steps, scheme.moments, self.channels, type(scheme).__name__, self.grid.ndim)
                self.recorded, shapes["the recorded path"] = path, path.batch_shape
        self.batch_shape = tuple(batch_shape({"u0": u0.shape[: -len(self.shape)], **shapes}))
        self.batch = math.prod(self.batch_shape)
        u0 = self._flat(u0, len(self.shape))
        self.u0 = u0 if u0.shape[0] == self.batch else u0.expand(self.batch, *self.shape)
        self.steady = {name: self._flat(*pair) for name, pair in given.items()}
        if scheme.setback and (growth := scheme.setback * self.amplification) > MOST_SETBACK:
            raise StepTooLongError(
                f"{type(scheme).__name__} runs backwards for part of each step, where this damping would multiply "
                f"the fastest modes by exp({growth:.3g}). Use dt <= {0.9 * dt * MOST_SETBACK / growth:.2g}, or a "
                "scheme that only goes forwards, such as GaussSplitting() or ExponentialRK4()."
            )

    def _given(self, like: Tensor) -> dict[str, tuple[Tensor, int]]:
        """The inputs of the first step, each with the number of its axes that follow its batch axes."""
        equation = self.equation
        named, axes = equation.coefficients(like), len(self.shape)
        given = {COEFFICIENT + name: (x, equation.axes_of(name)) for name, x in named.items()}
        if self.scheme.wants_tables(equation):
            wide = like.new_empty(0, dtype=torch.complex128)
            c = equation.against_states(named if self.dtype == wide.dtype else equation.coefficients(wide))
            k = per_axis([x[(None,) * (axes - x.ndim)] for x in each_axis(wave_vector(self.grid, wide))])
            for name, x in self.scheme.tables(self.step.equation, self.dt, k, c, self.dtype).items():
                given[TABLE + name] = x.to(x.dtype.to_complex() if self.step.wide else self.dtype), axes
        for j, noise in enumerate(self.noises):
            given[f"{AMPLITUDE}{j}"] = noise.amplitude(self.grid, like), noise.axes_on(self.grid)
        return given | {name: self._moments(drive, like, 0, 1) for name, drive in self.drives.items()}

    def _moments(self, drive: Drive, like: Tensor, begin: int, end: int) -> tuple[Tensor, int]:
        return drive.moments(self.equation.one_row(like), begin, end), 2 + len(drive.profile.shape)

    def read_again(self, like: Tensor) -> Inputs:
        """`steady` from the coefficients as they are now. They are not checked, so nothing waits for the device."""
        with unchecked():
            return {name: self._flat(*pair) for name, pair in self._given(like).items()}

    def _flat(self, tensor: Tensor, own_axes: int) -> Tensor:
        if tensor.ndim == own_axes:
            return tensor.unsqueeze(0)
        own = tensor.shape[tensor.ndim - own_axes :]
        if tensor.shape == (self.batch, *own):
            return tensor
        return tensor.expand(*self.batch_shape, *own).reshape(self.batch, *own)

    def time(self, step: float) -> float:
        return self.t_start + self.direction * step * self.dt

    def path_after(self, steps: int, t: float) -> BrownianPath | RecordedPath:
        """The path, with the step that begins at `t` as its first."""
        if not self.noises or not isinstance(path := self.path, BrownianPath):
            return self.path
        first = self.first_step + (steps - (self.direction < 0)) * self.stride
        return BrownianPath(path.seed, path.resolution, path.first_sample, path.truncate, t, first)

    @functools.cached_property
    def amplification(self) -> float:
        """The logarithm of the factor by which undoing a step multiplies round-off, relative to the state.

        A state that nothing drives shrinks with its slowest mode, so only the differences of the rates count.
        """
        equation, like = self.step.equation, self.u0.new_empty(0, dtype=torch.float64)
        if equation.reversible and "decay" not in equation.roles:
            return 0.0
        c = equation.against_states({name: x.detach() for name, x in of_kind(self.steady, COEFFICIENT).items()})
        least, most = extremes(decay_rates(equation, c, wave_vector(self.grid, like), self.dt), "The decay")
        is_driven = "source" in equation.roles or any(noise.additive for noise in equation.active_noises)
        return self.dt * (max(most, 0) - min(least, 0) if is_driven else most - least)

    @property
    def reach(self) -> float:
        """How many steps the adjoint may undo from a kept state. With 1 it undoes none."""
        if not self.step.invertible:
            return 1
        return max(1, REACH // self.amplification) if self.amplification > 0 else math.inf

    @property
    def longest_leg(self) -> float:
        if not (self.timed or self.recorded):
            return math.inf
        sizes = [math.prod(self.shape) * abs(self.stride)] if self.recorded else []
        sizes += [math.prod(drive.profile.shape) for drive in self.timed.values()]
        longest = max(1, LEG_ELEMENTS // (max(1, self.batch) * self.scheme.moments * max(sizes)))
        return min([longest, *[drive.block for drive in self.timed.values()]])

    def inputs(self, like: Tensor, begin: int, end: int) -> Inputs:
        if not (self.timed or self.recorded):
            return self.steady
        inputs = self.steady | {name: self._flat(*self._moments(x, like, begin, end)) for name, x in self.timed.items()}
        if self.recorded:
            first = self.first_step + self.stride * (begin if self.direction > 0 else end - 1)
            widths, moments = [own.width for own in self.channels], self.scheme.moments
            window = self.recorded.window(first, end - begin, abs(self.stride), moments, sum(widths))
            draws = self.named_draws((window if self.direction > 0 else window.flip(-3)).split(widths, -1))
            inputs |= {name: self._flat(x, x.ndim - len(self.recorded.batch_shape)) for name, x in draws.items()}
        return inputs

    def named_draws(self, draws: Sequence[Tensor]) -> Inputs:
        """A path's draws for each noise, in the run's precision, with a row for each moment and copy."""
        named = {}
        for j, (x, channels) in enumerate(zip(draws, self.channels, strict=True)):
            x, copies = x.to(self.device, self.dtype), channels.copies
            x = x if copies == 1 else x.unflatten(-1, (copies, -1)).flatten(-3, -2)
            named[f"{DRAWS}{j}"] = x.unflatten(-1, channels.axes) if channels.axes else x
        return named


def _label(name: str) -> str:
    key = name.partition(" ")[2]
    if name.startswith(AMPLITUDE):
        return "the noise" if key == "0" else f"noise {key}"
    return (
        "the linear flow"
        if name.startswith(TABLE)
        else {"potential": "the potential", "omega": "the dispersion"}.get(key, key)
    )
