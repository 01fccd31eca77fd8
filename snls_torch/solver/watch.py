"""Noticing that a solution has outgrown its grid or its domain.

A share of the mass in the top modes, or at the edge, proves nothing: rough data and states that fill the torus have
one from the start. What counts is a share that was gained, and that the noise did not put there.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..equations.base import Equation
from ..model.checks import has_values
from ..model.grid import AXES, per_axis
from ..model.messages import ResolutionWarning, warn
from ..model.noise import Noise, SpectralNoise
from ..schemes.base import ImplicitScheme, Scheme
from .shares import Shares, edge_points, occupied, shares, top_modes

FLOOR = 1e-3  # a smaller share is never reported
RIM = 1e-7  # nor a spectrum whose last eighth of the modes holds less than this beyond twice its first share
GROWTH = 8.0  # nor one whose odds have grown less than this
MOST_FROM_NOISE = 0.05  # multiplicative noise excuses no more: beyond it, the noise itself needs a finer grid
PULSE = 0.4  # a state is a pulse if it occupies less than this much of the torus, and leaves the edge empty
FEWEST_STEPS = 4  # a shorter run is not looked at, until it has gone on for that long
MOST_LOOKS, MOST_ELEMENTS = 64, 2**22


def _noise_rates(noise: Noise, equation: Equation, like: Tensor) -> tuple[np.ndarray, float]:
    """The variance that the noise has in a unit of time: in the top modes of each axis, and in all."""
    grid = equation.grid
    with torch.no_grad():
        if isinstance(noise, SpectralNoise):
            power = noise.power(grid, like).numpy(force=True)
        elif noise.amplitude_axes == 2 and (basis := noise.amplitude(grid, like)).shape[-grid.ndim :] == grid.shape:
            power = (abs(np.fft.fftn(basis.numpy(force=True), axes=grid.dims, norm="forward")) ** 2).sum(
                equation.row_axis
            )
        else:
            return np.zeros(grid.ndim), 0.0
    power = power * (equation.fields if noise.additive else 1)
    tops = [power.swapaxes(axis, -1)[..., top_modes(power.shape[axis])].sum(grid.dims).max() for axis in grid.dims]
    return np.array(tops), power.sum(grid.dims).max()


def _limit(share: np.ndarray) -> np.ndarray:
    """The share with `GROWTH` times the odds, above the floor."""
    return FLOOR + GROWTH * share / (1 + (GROWTH - 1) * share)


def can_watch(u: Tensor) -> bool:
    return has_values(u) and u.numel() > 0 and not torch._C._are_functorch_transforms_active()


class Watch:
    """Warns once. `initial` is the states at `t_start`, or reads them; a healthy run seldom needs them."""

    def __init__(self, initial: Tensor | Callable[[], Tensor], t_start: float, first_sample: int = 0) -> None:
        self.initial, self.t_start, self.first_sample, self.warned = initial, t_start, first_sample, False
        self._unseen = 0
        self._start: tuple[Shares, tuple[np.ndarray, np.ndarray]] | None = None

    @classmethod
    def starting_from(cls, equation: Equation, u: Tensor, t_start: float) -> "Watch":
        """It keeps a copy of the states, or measures them at once if they are large."""
        if u.numel() <= MOST_ELEMENTS:
            return cls(u.detach().clone(), t_start)
        watch = cls(u.detach(), t_start)
        with np.errstate(all="ignore"):
            watch._start = watch._at_start(equation)
        watch.initial = u.new_empty(0)
        return watch

    def is_worth_a_look(self, steps: int) -> bool:
        """At the end of a run of this many steps."""
        self._unseen = 0 if self._unseen + steps >= FEWEST_STEPS else self._unseen + steps
        return self._unseen == 0

    def _at_start(self, equation: Equation) -> tuple[Shares, tuple[np.ndarray, np.ndarray]]:
        """The shares at the start, and the limits (batch, 1, axes) on the top's and the edge's."""
        u = self.initial() if callable(self.initial) else self.initial
        start = shares(equation, u)
        top, is_pulse = np.fmax(start.top, 0), start.edge < FLOOR
        is_pulse = is_pulse & (occupied(equation, u) < PULSE) if is_pulse.any() else is_pulse
        # One rough sample may start with little in its few top modes, by chance.
        typical = np.sort(top, 0)[len(top) // 2]
        limits = _limit(np.maximum(top, typical)), np.where(is_pulse, _limit(start.edge), 2)
        return start._replace(top=top), (limits[0][:, None], limits[1][:, None])

    def look(self, equation: Equation, states: Tensor, due: dict[int, float]) -> None:
        """At these columns of `states` (batch, columns, *shape), with their times. Zero and failed states pass."""
        first, last, times = min(due), max(due), list(due.values())
        with np.errstate(all="ignore"):
            now = shares(equation, states, slice(first, last + 1) if last - first < len(due) else list(due))
            if self.warned or not ((now.top > FLOOR) | (now.edge > FLOOR)).any():
                return
            (top, rim, edge, _), limits = self._start = self._start or self._at_start(equation)
            now = now._replace(top=np.where(now.rim > RIM + 2 * np.fmax(rim, 0)[:, None], now.top, 0))
            if not ((now.top > limits[0]) | (now.edge > limits[1])).any():
                return
            excused = self._from_noise(equation, states, abs(np.array(times) - self.t_start)[:, None], now.mean_square)
            over = np.array([share > limits[i] + excused[i] for i, share in enumerate((now.top, now.edge))])
        if over.any():
            time, kind, sample, axis = np.argwhere(over.transpose(2, 0, 1, 3))[0]
            who = f" of sample {self.first_sample + sample}" if len(states) > 1 or self.first_sample else ""
            share, before = ((now.top, top), (now.edge, edge))[kind]
            amount = f"{share[sample, time, axis]:.2g} of the mass{who}, up from {before[sample, axis]:.2g}"
            self.warned = True
            warn(_message(equation, kind == 1, int(axis), times[time], amount), ResolutionWarning)

    def _from_noise(self, equation: Equation, like: Tensor, elapsed: np.ndarray, mean_square: np.ndarray) -> list[Any]:
        scattered: Any = 0.0
        added: Any = [0.0, 0.0]
        for noise in equation.active_noises:
            top, whole = (GROWTH * rate * elapsed for rate in _noise_rates(noise, equation, like))
            if noise.additive:
                added = (
                    added[0] + top,
                    added[1] + whole * np.array([2 * edge_points(n) / n for n in equation.grid.shape]),
                )
            else:
                scattered = scattered + top
        return [added[0] / mean_square + np.minimum(scattered, MOST_FROM_NOISE), added[1] / mean_square]


def _message(equation: Equation, at_edge: bool, axis: int, t: float, amount: str) -> str:
    grid = equation.grid
    along, n = f" along {AXES[axis]}" * (grid.ndim > 1), per_axis([n << (j == axis) for j, n in enumerate(grid.shape)])
    if at_edge:
        lengths = ", ".join(f"{own.length * (1 + (j == axis)):.6g}" for j, own in enumerate(grid.axes))
        return (
            f"The domain is too short{along}: by t = {t:.6g} its outer eighth holds {amount}. What leaves at one end "
            f"comes back at the other. Use length = {lengths} and n = {n}, unless you mean a ring."
        )
    return (
        f"The grid is too coarse{along}: by t = {t:.6g} the top third of its modes holds {amount}. An estimate of the "
        f"step error does not see this. Use n = {n} or more; if that does not help, shorten dt."
    )


def interval(scheme: Scheme, steps: int, elements: int) -> int:
    """The steps between looks. A look costs as much as two explicit steps, and its states have to be kept."""
    looks = min(MOST_LOOKS, max(1, MOST_ELEMENTS // max(1, elements)))
    return max(40 if isinstance(scheme, ImplicitScheme) else 200, -(-steps // looks))
