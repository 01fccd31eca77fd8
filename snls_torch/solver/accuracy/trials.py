"""Comparing the runs of a trial."""

import functools
import itertools
import math

import numpy as np
import torch
from torch import Tensor

from ...equations.maps.spectral import wave_vector
from ...model.checks import plain
from ...model.fourier import abs2, squared, to_modes
from ...schemes.base import Scheme
from .convergence import Trial, round_off
from .runs import End, Runs

OPENING, OPENING_GAP = 32, 0.02  # steps, and how far two runs may part in them
STEADY = 0.1  # how far their slopes may differ at the end
SURPRISE = 3.0  # a gap this many times that of a rehearsal is not explained by it


def _mean(values: Tensor) -> float:
    return float(plain(values).mean()) if values.numel() else 0.0


def differences(*states: Tensor) -> list[Tensor]:
    """Between neighbours of these (samples, *shape): flat, in double precision, and relative to the first."""
    flat = [u.flatten(1).to(torch.promote_types(u.dtype, torch.float64)) for u in states]
    sizes = torch.stack([torch.linalg.vector_norm(u, dim=1, keepdim=True) for u in flat])
    scale = torch.where(sizes[0] > 0, sizes[0], sizes.amax(0).clamp(min=1e-300))
    return [(a - b) / scale for a, b in itertools.pairwise(flat)]


def _dot(a: Tensor, b: Tensor) -> float:
    return _mean(torch.linalg.vecdot(a, b).real)


def distance(u: Tensor, v: Tensor) -> float:
    """Relative, in L2, and rms over the samples. One that has failed in either counts as zero."""
    gap = differences(u, v)[0].nan_to_num()
    return math.sqrt(_dot(gap, gap))


class Trials(Runs):
    def run(self, scheme: Scheme, steps: int, expected: float | None = None) -> Trial:
        """The coarsest run is left out if the gap between the other two is not far above the `expected` one."""
        ends = [self.end(scheme, steps, size) for size in ((4, 2, 1) if expected is None else (2, 1))][::-1]
        self._finest = ends[0]
        if expected is not None:
            trial = self._compared(steps, ends)
            if trial.steady_pairs and trial.gap <= SURPRISE * expected + round_off(self.task.u0.dtype, steps):
                return trial._replace(is_as_expected=True)
            ends.append(self.end(scheme, steps, 4))
        return self._compared(steps, ends)

    def _survivors(self, dt: float, ends: list[End]) -> list[Tensor] | None:
        """A failure that does not move with the step is the problem's own, as a collapse is. Any other gives None."""
        failed = np.array(np.broadcast_arrays(*[end.failed for end in ends]))
        with np.errstate(invalid="ignore"):
            is_own = (failed.min(0) > 64 * dt) & (np.ptp(failed, axis=0) < 0.05 * failed.min(0))
        is_own &= len(ends) > 2
        if ends[0].error is not None and is_own.all():
            raise ends[0].error
        if (np.isfinite(failed).any(0) & ~is_own).any():
            return None
        return [end.u[torch.from_numpy(~is_own)] if is_own.any() else end.u for end in ends]

    def _compared(self, steps: int, ends: list[End]) -> Trial:
        if (states := self._survivors(dt := self.task.span / steps, ends)) is None:
            return Trial(steps) if len(ends) < 3 else self._compared(steps, ends[:2])
        gaps, slopes = differences(*states), [self._slope(u) for u in states]
        fine, coarse = (math.sqrt(_dot(gap, gap)) for gap in (gaps[0], gaps[-1]))
        if not math.isfinite(fine + coarse + sum(slopes)):
            return Trial(steps)
        steady = len(
            [*itertools.takewhile(lambda pair: math.isclose(*pair, rel_tol=STEADY), itertools.pairwise(slopes))]
        )
        if len(ends) < 3:
            return Trial(steps, fine, steady_pairs=steady)
        alignment = min(1.0, _dot(*gaps) / (fine * coarse or 1.0))
        return Trial(steps, fine, coarse, alignment, steady, self._is_calm(dt, slopes))

    @functools.cached_property
    def _weights(self) -> Tensor:
        """1 + k^2, for a torus of length 2 pi."""
        grid, like = self.task.equation.grid, self.task.u0.new_empty(0, dtype=torch.float64)
        return 1 + squared(wave_vector(grid, like)) / min(axis.dk for axis in grid.axes) ** 2

    @functools.cached_property
    def _first_slope(self) -> float:
        return self._slope(self.task.u0.detach())

    def _slope(self, u: Tensor) -> float:
        """The mean of `_weights` over the mass."""
        equation = self.task.equation
        power = abs2(to_modes(equation.amplitudes(u), equation.grid.ndim))
        return _mean(self._weights * power) / (_mean(power) or 1.0)

    def _is_calm(self, dt: float, slopes: list[float]) -> bool:
        """An instability ends in a flat spectrum. So may chaos, but it also does at steps that resolve every mode."""
        like, equation = self.task.u0, self.task.equation
        if max(slopes) > 2 * min(slopes):
            return False
        if max(slopes) <= _mean(self._weights) / 4 or max(slopes) <= 2 * self._first_slope:
            return True
        with torch.no_grad():
            c = equation.against_states(equation.coefficients(like))
            flow = equation.linear_flow(wave_vector(equation.grid, like), dt / 2, c)
        return bool(plain((flow[0][0] if isinstance(flow, tuple) else flow).real >= 0).all())

    def opens_well(self, scheme: Scheme, steps: int, error: float) -> bool:
        """Whether two runs keep together at first. Under damping, both may go astray and end in one wrong state."""
        if steps <= OPENING or (self.task.equation.reversible and "decay" not in self.task.equation.roles):
            return True
        return distance(*[self.advance(scheme, steps, size, OPENING).u for size in (1, 2)]) <= max(OPENING_GAP, error)

    def sensitivity(self, scheme: Scheme, steps: int) -> float:
        """How far the end of the latest trial moves if its start does by the round-off of a run."""
        u = self.start(scheme, steps)
        pattern = 1 + torch.arange(math.prod(u.shape[1:]), dtype=torch.float64, device=u.device).square().cos()
        size = max(round_off(u.dtype, steps), torch.finfo(u.dtype).eps)
        moved = (u * (1 + size * pattern.view(u.shape[1:]))).to(u.dtype)
        return distance(self._finest.u, self.advance(scheme, steps, 1, u=moved).u)
