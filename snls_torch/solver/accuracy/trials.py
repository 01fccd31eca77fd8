"""Comparing the runs of a trial."""

import functools
import itertools
import math

import numpy as np
import torch
from torch import Tensor

from ...model.checks import plain
from ...schemes.base import Scheme
from ...schemes.splitting import Splitting
from .convergence import Reading, Trial, round_off
from .runs import End, Runs
from .stability import Stability

OPENING, OPENING_GAP = 32, 0.02  # steps, and how far two runs may part in them
STEADY = 0.1  # how far their slopes may differ at the end
UNRELATED = 0.618  # times the steps
SURPRISE = 3.0  # a gap this many times that of a rehearsal is not explained by it


def differences(*states: Tensor) -> list[Tensor]:
    """Between neighbours of these (samples, *shape): flat, in double precision, and relative to the first."""
    flat = [u.flatten(1).to(torch.promote_types(u.dtype, torch.float64)) for u in states]
    sizes = torch.stack([torch.linalg.vector_norm(u, dim=1, keepdim=True) for u in flat])
    scale = torch.where(sizes[0] > 0, sizes[0], sizes.amax(0).clamp(min=1e-300))
    return [(a - b) / scale for a, b in itertools.pairwise(flat)]


def _dot(a: Tensor, b: Tensor) -> float:
    return float(plain(torch.linalg.vecdot(a, b).real).mean()) if len(a) else 0.0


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
        gaps, slopes = differences(*states), [self._stability.slope(u) for u in states]
        fine, coarse = (math.sqrt(_dot(gap, gap)) for gap in (gaps[0], gaps[-1]))
        if not math.isfinite(fine + coarse + sum(slopes)):
            return Trial(steps)
        steady = [*(math.isclose(*pair, rel_tol=STEADY) for pair in itertools.pairwise(slopes)), False].index(False)
        if len(ends) < 3:
            return Trial(steps, fine, steady_pairs=steady)
        alignment = min(1.0, _dot(*gaps) / (fine * coarse or 1.0))
        return Trial(steps, fine, coarse, alignment, steady, self._stability.is_calm(dt, slopes))

    @functools.cached_property
    def _stability(self) -> Stability:
        return Stability(self.task)

    def is_stable(self, scheme: Scheme, reading: Reading) -> bool:
        """Of the answer. What resonates with a step also does with its multiples, so all three runs may share a fault.

        The energy shows that. Where it has no law, a run at an unrelated step does, unless there is noise.
        """
        assert self.answer is not None
        final, u, steps = self.answer[0].final.detach(), self._finest.u, reading.steps
        if not self._stability.is_suspect(self.task.span / steps, u):
            return True
        if (verdict := self._stability.keeps_its_energy(final)) is not None:
            return verdict
        if self.task.equation.noise is not None or not isinstance(scheme, Splitting):
            return True
        other = self.end(scheme, round(UNRELATED * steps) | 1, 1, is_answer=False).u
        return other is not None and distance(u, other) <= 2 * max(reading.gap, reading.error)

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
