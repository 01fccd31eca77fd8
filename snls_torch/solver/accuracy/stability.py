"""Telling the instabilities of long steps from the dynamics. They feed short waves, so slopes show them first."""

import functools
import math

import torch
from torch import Tensor

from ...equations.maps.spectral import wave_vector
from ...equations.observables import invariants, mean_laws
from ...model.checks import plain
from ...model.fourier import abs2, squared, to_modes
from .runs import Task

DRIFT = 0.05  # of the energy
SPREAD = 4.0  # the root of the energy that noise gives a path may be this many times that of the mean


def mean(values: Tensor) -> float:
    """Without the samples that have failed."""
    return float(plain(values).nanmean()) if values.numel() else 0.0


class Stability:
    def __init__(self, task: Task) -> None:
        self.task, self.equation, self.u0 = task, task.equation, task.u0.detach()

    @functools.cached_property
    def _weights(self) -> Tensor:
        """1 + k^2, for a torus of length 2 pi."""
        grid, like = self.equation.grid, self.u0.new_empty(0, dtype=torch.float64)
        return 1 + squared(wave_vector(grid, like)) / min(axis.dk for axis in grid.axes) ** 2

    def slope(self, u: Tensor) -> float:
        """The mean of `_weights` over the mass."""
        power = abs2(to_modes(self.equation.amplitudes(u), self.equation.grid.ndim))
        return mean(self._weights * power) / (mean(power) or 1.0)

    @functools.cached_property
    def _first_slope(self) -> float:
        return self.slope(self.u0)

    @torch.no_grad()
    def _resolves_every_mode(self, dt: float) -> bool:
        """If none turns by more than pi in a step, the step resonates with none."""
        c = self.equation.against_states(self.equation.coefficients(self.u0))
        flow = self.equation.linear_flow(wave_vector(self.equation.grid, self.u0), dt / 2, c)
        return bool(plain((flow[0][0] if isinstance(flow, tuple) else flow).real >= 0).all())

    def is_calm(self, dt: float, slopes: list[float]) -> bool:
        """An instability ends in a flat spectrum. So may chaos, but it also does at steps that resolve every mode."""
        is_steep = max(slopes) <= mean(self._weights) / 4 or max(slopes) <= 2 * self._first_slope
        return max(slopes) <= 2 * min(slopes) and (is_steep or self._resolves_every_mode(dt))

    def is_suspect(self, dt: float, u: Tensor) -> bool:
        return self.slope(u) > (1 + DRIFT) * self._first_slope and not self._resolves_every_mode(dt)

    @torch.no_grad()
    def keeps_its_energy(self, final: Tensor) -> bool | None:
        """Or gains no more than its noise explains. None if the energy has no law."""
        task, u0 = self.task, self.u0.expand(final.shape)
        start, end = (invariants(u, self.equation, t) for u, t in ((u0, task.t_start), (final, task.t_end)))
        if (law := mean_laws(start, self.equation, start["mass"].new_tensor(task.span)).get("energy")) is None:
            return None
        size, gain = mean(start["energy"].abs()), SPREAD**2 * abs(mean(law - start["energy"]))
        return mean((end["energy"] - start["energy"]).abs()) <= DRIFT * size + 2 * math.sqrt(size * gain) + gain
