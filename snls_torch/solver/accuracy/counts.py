"""The numbers of steps into which a run can be cut."""

import bisect
import math
from fractions import Fraction
from typing import Any

import numpy as np
import torch

from ...model.checks import as_real, finite_number
from ...model.times import DOUBLE, SINGLE, is_single, whole_steps

MOST_FOR_SAVING = 10**7  # steps. Times that need more to fall on them have no common step.
DIGITS = 4  # binary ones in a count. So few that rounding does not move a choice, and that like problems share kernels.


def _denominator(share: float, slack: float) -> int:
    """The least of any fraction within `slack` of `share`."""
    exact, most = Fraction(share), 1
    while abs((near := exact.limit_denominator(most)) - exact) > slack:
        most *= 2
    return near.denominator


def _unit(start: float, end: float, save_at: Any) -> int:
    """The fewest steps that have every time on one."""
    times, unit = as_real(save_at, "save_at").flatten(), 1
    for t in (finite_number(t, "Each time in save_at") for t in times.tolist()):
        eps = SINGLE if is_single(t) else max(DOUBLE, torch.finfo(times.dtype).eps)
        share, slack = (t - start) / (end - start), 4 * eps * max(abs(start), abs(end)) / abs(end - start)
        if not -slack <= share <= 1 + slack:
            raise ValueError(f"save_at has t = {t:g}, outside the run from {start:g} to {end:g}.")
        if abs(share * unit - round(share * unit)) > slack * unit:
            unit = math.lcm(unit, _denominator(share, slack))
        if unit > MOST_FOR_SAVING:
            raise ValueError(
                f"No step divides the run from {start:g} to {end:g} and its times in save_at, such as {t:.15g}. "
                "Nothing is interpolated: save at simple fractions of the run, as linspace gives them."
            )
    return unit


class Counts:
    """Each is a multiple of `unit`, so that saved times fall on steps. With a `fine_dt`, each step is made of those."""

    def __init__(
        self, start: float, end: float, save_at: Any = None, fine_dt: float | None = None, unit: int = 1
    ) -> None:
        self.all = None
        self.unit = unit if save_at is None else math.lcm(unit, _unit(start, end, save_at))
        if fine_dt is not None:
            if not (most := whole_steps(0.0, abs(end - start), fine_dt)) or most % self.unit:
                raise ValueError(
                    f"The run from {start:g} to {end:g} must be cut into a multiple of {self.unit} steps, each a "
                    f"multiple of the path's step {fine_dt:g}, and cannot be. Move its end or the times that it saves."
                )
            low = np.arange(1, math.isqrt(most) + 1)
            low = low[most % low == 0]
            self.all = [count for count in np.union1d(low, most // low).tolist() if count % self.unit == 0]

    @property
    def most(self) -> float:
        return math.inf if self.all is None else self.all[-1]

    def at_least(self, steps: float) -> int:
        """Or else the largest there is."""
        if self.all is not None:
            return self.all[min(bisect.bisect_left(self.all, steps), len(self.all) - 1)]
        units = math.ceil(steps / self.unit)
        grain = 2 ** max(0, units.bit_length() - DIGITS)
        return self.unit * grain * -(-units // grain)

    def at_most(self, steps: float) -> int:
        """Or else 0."""
        if self.all is not None:
            return [0, *self.all][bisect.bisect_right(self.all, steps)]
        return int(steps) // self.unit * self.unit
