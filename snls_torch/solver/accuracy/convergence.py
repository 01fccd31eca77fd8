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


class Reading(NamedTuple):
    """Of a run with so many steps."""

    steps: int
    gap: float = math.inf  # from the run at twice the step
    error: float = math.inf
    order: float = math.nan
    is_regular: bool = False  # whether it tells of other steps. On rough data, more of them may do worse.

    def at(self, steps: int, order: float) -> "Reading":
        """As it would be with other steps."""
        factor = 1.0 if math.isnan(order) else (self.steps / steps) ** order
        return self._replace(steps=steps, gap=self.gap * factor, error=self.error * factor)

    def for_a_gap(self, gap: float, floor: float) -> "Reading":
        """That of other samples, whose error is in the same ratio to their gap."""
        return self._replace(gap=gap, error=max(floor, self.error * gap / max(self.gap, floor)))


class Trial(NamedTuple):
    """Distances are relative, in L2, and rms over the samples. A trial in which a run failed has infinite ones."""

    steps: int
    gap: float = math.inf  # between the runs at dt and 2 dt
    coarse_gap: float = math.inf  # between those at 2 dt and 4 dt
    alignment: float = 0.0  # the cosine of the angle between those two differences
    steady_pairs: int = 0  # how many, from the finest on, agree on their slopes, which an instability spoils first
    is_calm: bool = False  # whether none of the three looks unstable, however far they are apart
    is_as_expected: bool = False  # whether the third run was left out, because the first two are as rehearsed

    @property
    def order(self) -> float:
        """As observed, or NaN."""
        is_seen = 0 < self.gap < STALLED * self.coarse_gap and self.coarse_gap < APART
        return math.log2(self.coarse_gap / self.gap) if is_seen else math.nan

    def shows(self, order: float, is_noisy: bool) -> bool:
        """That order, with differences that repeat. Those of noise must have nothing to do with each other."""
        return abs(self.order - order) < 0.4 and (abs(self.alignment) < 0.2 if is_noisy else self.alignment > 0.9)

    def at_twice_the_step(self, first: Reading, floor: float) -> Reading:
        """Of the second run, from that of the first."""
        if self.steady_pairs < 2 or self.coarse_gap >= APART:
            return Reading(self.steps // 2)
        square = self.gap**2 + first.error**2 + 2 * max(self.alignment, 0.0) * self.gap * first.error
        error = first.error if max(self.gap, self.coarse_gap) <= 10 * floor else math.sqrt(square)
        return Reading(self.steps // 2, self.coarse_gap, error, self.order, first.is_regular)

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
