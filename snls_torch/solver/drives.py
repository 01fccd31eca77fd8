"""A potential, a source or a lam(t) as its Legendre moments over each step."""

import numpy as np
import torch
from torch import Tensor

from ..equations.maps.spectral import combine, constant
from ..equations.profiles import Profile
from ..model.legendre import basis, gauss_rule
from ..schemes.base import Scheme

LEG_ELEMENTS = 2**21  # inputs that change from step to step are prepared this many numbers at a time
FIELD_STEPS, NUMBER_STEPS = 256, 4096  # and for at most this many steps


class Drive:
    """Step number j is the j-th from `t_start` in the `direction` of the run. Moments are always forwards in time."""

    def __init__(
        self, profile: Profile, like: Tensor, scheme: Scheme, t_start: float, dt: float, steps: int, direction: int
    ) -> None:
        self.profile, self.scheme, self.t_start, self.dt, self.steps = profile, scheme, t_start, dt, steps
        self.direction, self.time_dependent, self._blocks = direction, profile.time_dependent, dict[int, Tensor]()
        if self.time_dependent:
            per_step = profile.at(like, t_start + direction * dt / 2).numel() * scheme.moments
            self.block = max(1, min(NUMBER_STEPS if profile.uniform else FIELD_STEPS, LEG_ELEMENTS // max(1, per_step)))

    def moments(self, like: Tensor, begin: int, end: int) -> Tensor:
        """(..., 1 or steps, moments, *shape). The blocks are the same for any legs, so that their rounding is too."""
        shape = self.profile.shape
        if not self.time_dependent:
            values = self.dt * self.profile.at(like).flatten(-len(shape))[..., None, None, :]
        else:
            starts = range(begin - begin % self.block, end, self.block)
            self._blocks = {s: self._blocks[s] if s in self._blocks else self._block(like, s) for s in starts}
            batch = torch.broadcast_shapes(*[block.shape[:-3] for block in self._blocks.values()])
            blocks = [block.expand(*batch, -1, -1, -1) for block in self._blocks.values()]
            values = torch.cat(blocks, -3)[..., begin - starts[0] : end - starts[0], :, :]
        if missing := self.scheme.moments - values.shape[-2]:
            values = torch.nn.functional.pad(values, (0, 0, 0, missing))
        return values.unflatten(-1, shape)

    def _block(self, like: Tensor, start: int) -> Tensor:
        """By the Gauss rule with as many nodes as the scheme has moments."""
        nodes, weights = gauss_rule(count := self.scheme.potential_moments)
        steps = np.arange(start, min(start + self.block, max(1, self.steps)))
        before = round(self.t_start / self.dt)  # counted from 0 if it can be, so that any legs give the same times
        origin, before = (0.0, before) if before * self.dt == self.t_start else (self.t_start, 0)
        times = origin + self.dt * (before + (steps if self.direction > 0 else -1 - steps)[:, None] + nodes)
        values = self.profile.series(like, times.ravel().tolist()).flatten(-len(self.profile.shape))
        return combine(constant(self.dt * weights * basis(count, nodes).T, like), values.unflatten(-2, times.shape))
