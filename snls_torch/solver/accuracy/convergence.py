"""What three runs on one path, at the steps dt, 2 dt and 4 dt, say of the error of the first."""

import math
from typing import NamedTuple

import torch

APART = 0.5  # runs at this relative distance have nothing to do with each other
STALLED = 0.9  # a gap that shrinks by less than this shows no order
UNSEEN = 100.0  # the error may then be this many times the gaps
SUDDEN = 3.0  # or this many times the last, if the runs have only just come together. Order 1/2 gives 2.4.


def round_off(dtype: torch.dtype, steps: float) -> float:
    """What that many steps gather, unless the dynamics amplify it.

    The rounding of the state is a random walk. That of the multipliers, which are always doubles, adds up.
    """
    return torch.finfo(dtype).eps * math.sqrt(steps) / 4 + 4e-16 * steps


class Trial(NamedTuple):
    """Distances are relative, in L2, and rms over the samples. A trial in which a run failed has infinite ones."""

    steps: int
    gap: float = math.inf  # between the runs at dt and 2 dt
    coarse_gap: float = math.inf  # between those at 2 dt and 4 dt
    alignment: float = 0.0  # the cosine of the angle between those two differences
    is_steady: bool = False  # whether the first two agree on the slopes, which a growing instability spoils first
    is_calm: bool = False  # whether none of the three looks unstable, however far they are apart

    @property
    def order(self) -> float:
        """As observed, or NaN."""
        is_seen = 0 < self.gap < STALLED * self.coarse_gap and self.coarse_gap < APART
        return math.log2(self.coarse_gap / self.gap) if is_seen else math.nan

    def at(self, steps: float, order: float) -> "Trial":
        """As it would be with other steps."""
        factor = (self.steps / steps) ** order
        return self._replace(steps=round(steps), gap=self.gap * factor, coarse_gap=self.coarse_gap * factor)

    def error(self, most_order: float, floor: float) -> float:
        """The sum of all the differences that are still to come, for a scheme of this order and round-off.

        Only the part of the last difference that repeats the one before has shown an order. The rest is new, as the
        error of noise or of rough data always is, and may have been hidden. It is credited with half the order, or
        with order 1, and its terms add in squares.
        """
        if (largest := max(self.gap, self.coarse_gap)) <= 10 * floor:
            return max(largest, floor)
        if math.isnan(self.order):
            return UNSEEN * largest if self.coarse_gap < APART else max(SUDDEN * self.gap, floor)
        ratio, cosine = 2 ** -min(self.order, most_order), max(self.alignment, 0.0)
        slow = max(ratio, min(math.sqrt(ratio), 0.5))
        old = ratio**2 / (1 - ratio**2) * (1 + cosine * ratio) / (1 - cosine * ratio)
        return math.hypot(self.gap * math.sqrt(cosine**2 * old + (1 - cosine**2) * slow**2 / (1 - slow**2)), floor)
