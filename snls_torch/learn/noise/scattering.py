"""The statistic for a multiplicative noise on a grid that is too fine for `Matched`.

To first order such a noise scatters the state: its mode l moves the state's mode m to m + l. So a residual's variance
is the spectrum convolved with that transition's own powers, whose changes from one transition to the next are what
tells neighbouring l apart. A fast mode of the noise reaches each entry at another frequency, and leaves the entries
independent. The slowest move them all together, which is a covariance of low rank.
"""

import numpy as np
import torch
from torch import Tensor

from ...equations.base import Equation
from ...model.fourier import abs2, to_grid, to_modes
from ...model.grid import Grid, on_cpu, squared_wavenumbers
from ...model.legendre import gauss_rule
from ...model.noise import SpectralNoise
from ..base.data import Batch
from .forecast import Forecast, entries_of, values_of
from .observations import States, observed_in
from .response import free_modes, pushed, reals
from .statistics import along
from .unknowns import main_noise

SLOW_MODES, NODES = 17, 12  # more of either gains under 3%
UNEXPLAINED = 0.05  # of each entry's variance, for what is beyond first order or between the nodes


def scatters(equation: Equation, batch: Batch) -> bool:
    """Whether this describes the residuals."""
    noise = main_noise(equation)
    return isinstance(noise, SpectralNoise) and not noise.additive and isinstance(observed_in(batch), States)


def spectrum_of(equation: Equation) -> Tensor:
    """(kappa phi)^2 of the main noise, at all modes in a row."""
    noise = main_noise(equation)
    assert isinstance(noise, SpectralNoise)
    return noise.power(equation.grid, on_cpu(equation.grid)).flatten().detach()


def _slowest(grid: Grid) -> Tensor:
    """Whole shells, so that -l comes with l."""
    k = squared_wavenumbers(grid).ravel()
    return torch.from_numpy(k < np.sort(np.append(k, np.inf))[min(SLOW_MODES, len(k))])


class Scattering:
    """The first-order response of a batch's transitions, by the linear flow to and from the ends of their calm runs.

    A kick nearly commutes with a local nonlinearity, so that is left to act before all kicks.

    Attributes:
        slow: which modes of the noise are.
        kicks: the residuals (batch, slow modes, draws of each, real entries) of their unit normals.
    """

    def __init__(self, forecast: Forecast, batch: Batch) -> None:
        self.equation, self.grid, self.slow = (
            forecast.equation,
            forecast.equation.grid,
            _slowest(forecast.equation.grid),
        )
        ends = to_modes(forecast.values(batch, forecast.calm(batch))[:, 0], self.grid.ndim)
        groups = [self._over(ends[rows], end - start) for ((rows, _, start, end, _),) in forecast.stretches(batch)]
        self.kicks, powers, self._reach = map(torch.cat, zip(*groups, strict=True))
        self._by_lag = to_grid(powers, self.grid.ndim)

    def _waves(self) -> Tensor:
        """A field (waves, 1, *grid.shape) for each real normal of the slow modes, in Hartley's basis."""
        units = torch.zeros(count := int(self.slow.sum()), self.grid.size, dtype=torch.float64)
        units[range(count), self.slow] = 1
        waves = values_of(units.unflatten(1, (1, *self.grid.shape)), self.grid.ndim)
        is_complex = getattr(main_noise(self.equation), "is_complex", False)
        return torch.stack([waves, 1j * waves], 1).flatten(0, 1) / 2**0.5 if is_complex else waves

    def _over(self, end: Tensor, gap: float) -> tuple[Tensor, Tensor, Tensor]:
        """The kicks; the powers (batch, fields, ...) that are scattered; and how much of each arrives in each row."""
        equation, shape, ndim, waves = self.equation, self.grid.shape, self.grid.ndim, self._waves()
        units = torch.eye(equation.fields, dtype=end.dtype)[..., *[None] * ndim].expand(-1, -1, *shape)
        kicks, powers, reach = [], [], []
        for node, weight in zip(*gauss_rule(NODES), strict=True):
            left = gap * (1 - node)
            v = (gap * weight) ** 0.5 * equation.amplitudes(free_modes(equation, end, -left))
            force = waves * (to_grid(v, ndim) if equation.is_complex else to_grid(v, ndim).real)
            change = free_modes(equation, to_modes(pushed(equation, force), ndim), left)
            kicks.append(reals(entries_of(change, equation.is_complex).flatten(2)))
            powers.append(abs2(v[:, 0]))
            reach.append(weight * abs2(free_modes(equation, pushed(equation, units), left)))
        return (
            torch.stack(kicks, 2).reshape(len(end), int(self.slow.sum()), -1, kicks[0].shape[-1]),
            torch.stack(powers).sum(0),
            torch.stack(reach).sum(0).reshape(equation.fields, -1, *shape).expand(len(end), -1, -1, *shape),
        )

    def variance(self, spectrum: Tensor) -> Tensor:
        """(batch, entries)."""
        by_lag = self._by_lag * to_grid(spectrum.reshape(self.grid.shape), self.grid.ndim)
        return (self._reach * to_modes(by_lag, self.grid.ndim).real.clamp(min=0)[:, :, None]).sum(1).flatten(1)

    def pulled_back(self, weights: Tensor) -> Tensor:
        """The transpose of `variance`, from (batch, count, entries) to (batch, count, modes)."""
        by_field = (self._reach[:, None] * weights.unflatten(2, (1, -1, *self.grid.shape))).sum(3)
        by_lag = self._by_lag[:, None].conj() * to_grid(by_field, self.grid.ndim)
        return to_modes(by_lag.sum(2), self.grid.ndim).real.flatten(2)


class Scattered:
    """The scores of the Gaussian law of a `Scattering`, whose covariance Woodbury's identity inverts.

    Args:
        gains: the derivatives (coordinates, modes) of the `spectrum`.
        rest, gains_of_the_rest: the variance (entries,) that has other causes, and its derivatives.
    """

    def __init__(
        self, law: Scattering, spectrum: Tensor, gains: Tensor, rest: Tensor, gains_of_the_rest: Tensor, shifts: Tensor
    ) -> None:
        self.law, self.gains, self.gains_of_the_rest, self.shifts = law, gains.T, gains_of_the_rest.T, shifts
        self.parts, self.kicks = 1 + law.equation.is_complex, law.kicks.flatten(1, 2)
        independent = law.variance(spectrum * (~law.slow + UNEXPLAINED)) + rest
        self.weights = (self.parts / independent).repeat_interleave(self.parts, -1)[:, None]
        root = spectrum[law.slow].sqrt().repeat_interleave(law.kicks.shape[2])
        inner = root[:, None] * (self.kicks * self.weights @ self.kicks.mT) * root + torch.eye(len(root))
        self.middle = root[:, None] * torch.cholesky_inverse(torch.linalg.cholesky(inner)) * root

    def _weighted(self, residuals: Tensor) -> Tensor:
        residuals = reals(residuals)
        return self.weights * (residuals - (self.weights * residuals) @ self.kicks.mT @ self.middle @ self.kicks)

    def linear(self, residuals: Tensor, shifts: Tensor) -> Tensor:
        return along(self._weighted(residuals), shifts)

    def __call__(self, residuals: Tensor) -> Tensor:
        weighted = self._weighted(residuals)
        by_entry = weighted.square().unflatten(-1, (-1, self.parts)).mean(-1)
        by_mode = self.law.pulled_back(by_entry)
        by_mode[..., self.law.slow] = (
            (weighted @ self.kicks.mT).square().unflatten(-1, self.law.kicks.shape[1:3]).sum(-1)
        )
        return (by_mode @ self.gains + by_entry @ self.gains_of_the_rest) / 2 + along(weighted, self.shifts)
