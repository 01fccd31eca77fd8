"""A call to `solve`, checked and flattened to one batch axis, and the legs that it is run in."""

import math
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..equations.base import Equation
from ..equations.maps.spectral import combine, constant
from ..model.checks import batch_shape, unchecked
from ..model.legendre import basis, gauss_rule
from ..model.paths import BrownianPath, RecordedPath
from ..model.precision import require_double
from ..schemes.base import Scheme, iteration_limits
from ..schemes.choice import scheme_for
from .step import Inputs, Step

LEG_ELEMENTS = 2**21  # inputs that change from step to step are prepared this many numbers at a time
POTENTIAL_STEPS = 256  # and V(t, x) for at most this many steps


class Leg(NamedTuple):
    """A stretch of a run that an engine takes in one call."""

    start: int  # the number of steps before it
    marks: tuple[int, ...]  # the steps, counted from its start, after which states are kept: 0, ..., its length

    def with_marks(self, more: range) -> "Leg":
        return Leg(self.start, tuple(sorted({*self.marks, *more}))) if more else self


class Problem:
    """`u0` and `steady`, the inputs that are the same in every leg, have one batch axis. `dtype` is always complex."""

    def __init__(
        self,
        equation: Equation,
        u0: Tensor,
        scheme: Scheme | None,
        path: BrownianPath | RecordedPath,
        t_start: float,
        dt: float,
        steps: int,
    ) -> None:
        equation.check_noise()
        self.scheme = scheme = scheme_for(equation, scheme)
        self.equation, self.grid, self.noise, self.shape = equation, equation.grid, equation.noise, equation.shape
        self.path, self.t_start, self.dt, self.dtype, self.device = path, t_start, dt, u0.dtype.to_complex(), u0.device
        require_double(u0.device)
        self.tol, self.limit = iteration_limits(scheme, u0.dtype)
        scheme.check(self.noise)
        self.step = Step(scheme, equation.snapshot(), dt, self.noise, scheme.widens and self.dtype == torch.complex64)
        self.time_dependent, self.steps, self._blocks = equation.time_dependent, steps, dict[int, Tensor]()
        if self.time_dependent:
            per_step = equation.potential_values(self._row(u0), t_start + dt / 2).numel() * scheme.moments
            self._block_steps = max(1, min(POTENTIAL_STEPS, LEG_ELEMENTS // max(1, per_step)))
        named, amplitude, potential = coefficients = self._coefficients(u0)
        shapes: dict[str, tuple[int, ...]] = {"u0": u0.shape[: -len(self.shape)]}
        for name, tensor in named.items():
            shapes[name] = tensor.shape[: tensor.ndim - equation.coefficient_axes.get(name, 0)]
        self.first_step, self.ratio, self.recorded = 0, 1, None
        self.channels: Any = None
        self.path_tables: dict[range, Tensor] = {}
        if self.noise is not None:
            self.channels = self.noise.for_fields(self.noise.channels_of(amplitude, self.grid), equation.fields)
            shapes["the noise"] = amplitude.shape[: -self.noise.amplitude_axes]
            self.first_step, self.ratio = path.place(t_start, dt)
            if isinstance(path, RecordedPath):
                path.check(t_start, dt, steps, scheme.moments, self.channels, type(scheme).__name__)
                self.recorded, shapes["the recorded path"] = path, path.batch_shape
        if potential is not None:
            shapes["the potential"] = potential.shape[:-3]
        self.batch_shape = tuple(batch_shape(shapes))
        self.batch = math.prod(self.batch_shape)
        u0 = self._flat(u0, len(self.shape))
        self.u0 = u0 if u0.shape[0] == self.batch else u0.expand(self.batch, *self.shape)
        self.steady = self._flat_inputs(*coefficients)

    def _row(self, u: Tensor) -> Tensor:
        """One row of each state, which has the batch axes."""
        return u.select(-2, 0) if self.equation.components else u

    def _coefficients(self, like: Tensor) -> tuple[dict[str, Tensor], Any, Tensor | None]:
        return (
            self.equation.coefficients(like),
            None if self.noise is None else self.noise.amplitude(self.grid, like),
            None if self.equation.potential is None else self._potential(like, 0, 1),
        )

    def _flat_inputs(self, named: dict[str, Tensor], amplitude: Any, potential: Tensor | None) -> Inputs:
        return Inputs(
            *[self._flat(tensor, self.equation.coefficient_axes.get(name, 0)) for name, tensor in named.items()],
            None if self.noise is None else self._flat(amplitude, self.noise.amplitude_axes),
            None if potential is None else self._flat(potential, 3),
            None,
        )

    def read_again(self, like: Tensor) -> Inputs:
        """`steady` from the coefficients as they are now. They are not checked, so nothing waits for the device."""
        with unchecked():
            return self._flat_inputs(*self._coefficients(like))

    def _flat(self, tensor: Tensor, own_axes: int) -> Tensor:
        if tensor.ndim == own_axes:
            return tensor.unsqueeze(0)
        own = tensor.shape[tensor.ndim - own_axes :]
        if tensor.shape == (self.batch, *own):
            return tensor
        return tensor.expand(*self.batch_shape, *own).reshape(self.batch, *own)

    def _potential(self, like: Tensor, begin: int, end: int) -> Tensor:
        """(..., steps, moments, n). The blocks are the same for any legs, so that their rounding is too."""
        like = self._row(like)
        if not self.time_dependent:
            return self._padded(self.dt * self.equation.potential_values(like)[..., None, None, :])
        starts = range(begin - begin % self._block_steps, end, self._block_steps)
        self._blocks = {s: self._blocks[s] if s in self._blocks else self._block(like, s) for s in starts}
        batch = torch.broadcast_shapes(*[block.shape[:-3] for block in self._blocks.values()])
        blocks = [block.expand(*batch, -1, -1, -1) for block in self._blocks.values()]
        return torch.cat(blocks, -3)[..., begin - starts[0] : end - starts[0], :, :]

    def _block(self, like: Tensor, start: int) -> Tensor:
        """By the Gauss rule with as many nodes as the scheme has moments."""
        nodes, weights = gauss_rule(count := self.scheme.potential_moments)
        steps = np.arange(start, min(start + self._block_steps, max(1, self.steps)))
        times = self.t_start + self.dt * (steps[:, None] + nodes)
        values = self.equation.potential_series(like, times.ravel().tolist()).unflatten(-2, times.shape)
        return self._padded(combine(constant(self.dt * weights * basis(count, nodes).T, like), values))

    def _padded(self, moments: Tensor) -> Tensor:
        return torch.nn.functional.pad(moments, (0, 0, 0, self.scheme.moments - moments.shape[-2]))

    def path_after(self, steps: int, t: float) -> BrownianPath | RecordedPath:
        """The path, with its first unused step at `t`."""
        if self.noise is None or not isinstance(path := self.path, BrownianPath):
            return self.path
        return BrownianPath(
            path.seed, path.resolution, path.first_sample, path.truncate, t, self.first_step + steps * self.ratio
        )

    @property
    def longest_leg(self) -> float:
        if not (self.time_dependent or self.recorded):
            return math.inf
        per_step = (
            max(1, self.batch) * self.scheme.moments * math.prod(self.shape) * (self.ratio if self.recorded else 1)
        )
        return min(max(1, LEG_ELEMENTS // per_step), POTENTIAL_STEPS if self.time_dependent else math.inf)

    def inputs(self, like: Tensor, begin: int, end: int) -> Inputs:
        if not (self.time_dependent or self.recorded):
            return self.steady
        potential, recorded = self.steady.potential, None
        if self.time_dependent:
            potential = self._flat(self._potential(like, begin, end), 3)
        if self.recorded:
            first, width = self.first_step + begin * self.ratio, self.channels.size * self.channels.copies
            window = self.recorded.window(first, end - begin, self.ratio, self.scheme.moments, width)
            recorded = self._flat(self.by_copy(window), 3)
        return self.steady.with_steps(potential, recorded)

    def by_copy(self, draws: Tensor) -> Tensor:
        """A path's draws in the run's precision, with a row for each moment and copy."""
        draws, copies = draws.to(self.device, self.dtype), self.channels.copies
        return draws if copies == 1 else draws.unflatten(-1, (copies, -1)).flatten(-3, -2)
