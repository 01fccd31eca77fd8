"""Noticing that a solution has outgrown its grid or its domain.

A share of the mass in the top modes, or at the edge, proves nothing: rough data and states that fill the torus have
one from the start. What counts is a share that was gained, and that the noise did not put there.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..equations.base import Equation
from ..model.checks import has_values, to_numpy
from ..model.messages import ResolutionWarning, warn
from ..model.noise import Noise, SpectralNoise
from ..schemes.base import ImplicitScheme, Scheme

FLOOR = 1e-3  # a smaller share is never reported
RIM = 1e-7  # nor a spectrum whose last eighth of the modes holds less than this beyond twice its first share
GROWTH = 8.0  # nor one whose odds have grown less than this
MOST_FROM_NOISE = 0.05  # multiplicative noise excuses no more: beyond it, the noise itself needs a finer grid
PULSE = 0.4  # a state is a pulse if it occupies less than this much of the torus, and leaves the edge empty
FEWEST_STEPS = 4  # a shorter run is not looked at, until it has gone on for that long
MOST_LOOKS, MOST_ELEMENTS, IN_CACHE = 64, 2**22, 2**15


class Shares(NamedTuple):
    """Of states (..., *shape), as NumPy arrays (...)."""

    top: np.ndarray  # in the top third of the modes
    rim: np.ndarray  # in the last few of them
    edge: np.ndarray  # in the first and last sixteenth of the points
    mean_square: np.ndarray


def _top(n: int) -> slice:
    return slice(n // 3 + 1, n - n // 3)


def _band(n: int) -> int:
    return max(1, n // 16)


def shares(equation: Equation, u: Tensor, columns: slice | list[int] = slice(None)) -> Shares:
    """NumPy dispatches faster than torch, and leaves no threads spinning beside those of the kernels."""
    n, band, library = u.shape[-1], _band(u.shape[-1]), np if u.is_cpu else torch
    values = equation.amplitudes(to_numpy(u) if u.is_cpu else u.detach())

    def squares(block: Any) -> Any:
        modes, last = library.fft.fft(block), slice(max(0, n // 2 - max(band, 6)), n // 2 + max(band, 6) + 1)
        parts = modes[..., _top(n)], modes[..., last], block[..., :band], block[..., -band:], block
        sums: Any = [(np.vecdot if u.is_cpu else torch.linalg.vecdot)(part, part) for part in parts]
        return np.array(sums).real.sum(-1) if u.is_cpu else torch.stack(sums).real.sum(-1).numpy(force=True)

    rows = max(1, IN_CACHE * len(u) // u.numel()) if u.is_cpu else len(u)
    blocks = [squares(values[first : first + rows, columns]) for first in range(0, len(u), rows)]
    top, rim, left, right, total = blocks[0] if len(blocks) == 1 else np.concatenate(blocks, 1)
    return Shares(top / (n * total), rim / (n * total), (left + right) / total, total / n)


def _occupied(equation: Equation, u: Tensor) -> np.ndarray:
    """The participation ratio: 1 for a flat state, and 1/4 for one that fills a quarter of the torus."""
    density = (abs(equation.amplitudes(u.numpy(force=True))).astype(float) ** 2).sum(-2)
    return density.mean(-1) ** 2 / (density**2).mean(-1)


def _noise_rates(noise: Noise, equation: Equation, like: Tensor) -> tuple[float, float]:
    """The variance that the noise has in a unit of time: in its top modes, and in all."""
    with torch.no_grad():
        amplitude, n = noise.amplitude(equation.grid, like).numpy(force=True), equation.grid.n
    if isinstance(noise, SpectralNoise):
        power = amplitude[..., np.minimum(np.arange(n), n - np.arange(n))] ** 2
    elif noise.amplitude_axes == 2 and amplitude.shape[-1] == n:
        power = (abs(np.fft.fft(amplitude, norm="forward")) ** 2).sum(-2)
    else:
        return 0.0, 0.0
    power = power * (equation.fields if noise.additive else 1)
    return power[..., _top(n)].sum(-1).max(), power.sum(-1).max()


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

    def is_worth_a_look(self, steps: int) -> bool:
        """At the end of a run of this many steps."""
        self._unseen = 0 if self._unseen + steps >= FEWEST_STEPS else self._unseen + steps
        return self._unseen == 0

    def _at_start(self, equation: Equation) -> tuple[Shares, tuple[np.ndarray, np.ndarray]]:
        """The shares at the start, and the limits (batch, 1) on the top's and the edge's."""
        u = self.initial() if callable(self.initial) else self.initial
        start = shares(equation, u)
        top, is_pulse = np.fmax(start.top, 0), start.edge < FLOOR
        is_pulse = is_pulse & (_occupied(equation, u) < PULSE) if is_pulse.any() else is_pulse
        typical = np.sort(top)[len(top) // 2]  # one rough sample may start with little in its few top modes, by chance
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
            excused = self._from_noise(equation, states, abs(np.array(times) - self.t_start), now.mean_square)
            over = np.array([share > limits[i] + excused[i] for i, share in enumerate((now.top, now.edge))])
        if over.any():
            time, kind, sample = np.argwhere(over.transpose(2, 0, 1))[0]
            who = f" of sample {self.first_sample + sample}" if len(states) > 1 or self.first_sample else ""
            share, before = ((now.top, top), (now.edge, edge))[kind]
            amount = f"{share[sample, time]:.2g} of the mass{who}, up from {before[sample]:.2g}"
            self.warned = True
            warn(_message(equation, kind == 1, times[time], amount), ResolutionWarning)

    def _from_noise(self, equation: Equation, like: Tensor, elapsed: np.ndarray, mean_square: np.ndarray) -> list[Any]:
        scattered: Any = 0.0
        added: Any = [0.0, 0.0]
        for noise in equation.active_noises:
            top, whole = (GROWTH * rate * elapsed for rate in _noise_rates(noise, equation, like))
            if noise.additive:
                added = added[0] + top, added[1] + whole * 2 * _band(equation.grid.n) / equation.grid.n
            else:
                scattered = scattered + top
        return [added[0] / mean_square + np.minimum(scattered, MOST_FROM_NOISE), added[1] / mean_square]


def _message(equation: Equation, at_edge: bool, t: float, amount: str) -> str:
    grid = equation.grid
    if at_edge:
        return (
            f"The domain is too short: by t = {t:.6g} its outer eighth holds {amount}. What leaves at one end comes "
            f"back at the other. Use length = {2 * grid.length:.6g} and n = {2 * grid.n}, unless you mean a ring."
        )
    return (
        f"The grid is too coarse: by t = {t:.6g} the top third of its modes holds {amount}. An estimate of the step "
        f"error does not see this. Use n = {2 * grid.n} or more; if that does not help, shorten dt."
    )


def interval(scheme: Scheme, steps: int, elements: int) -> int:
    """The steps between looks. A look costs as much as two explicit steps, and its states have to be kept."""
    looks = min(MOST_LOOKS, max(1, MOST_ELEMENTS // max(1, elements)))
    return max(40 if isinstance(scheme, ImplicitScheme) else 200, -(-steps // looks))
