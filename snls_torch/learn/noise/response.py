"""The residuals to first order in the noise. This gives a fit its start and its weights, never its result."""

import torch
from torch import Tensor

from ...equations.maps.spectral import constant, flow_multiplier
from ...model.fourier import abs2, to_grid, to_modes
from ...model.grid import Grid, wavenumbers
from ..base.data import Batch


def response(batch: Batch, observed: Tensor) -> Tensor:
    """A (batch, n, modes): phi_l^2 adds A_kl phi_l^2 to the variance of mode k. The Nyquist mode is left out."""
    n = observed.shape[-1]
    power = (abs2(to_modes(batch["before"])) + abs2(to_modes(batch["after"]) - observed)) / 2 * batch["gap"][:, None]
    k, modes = torch.arange(n)[:, None], torch.arange((n + 1) // 2)
    return power[:, (k - modes) % n] + power[:, (k + modes) % n] * (modes > 0)


def first_spectrum(batch: Batch, observed: Tensor, floor: float) -> Tensor:
    """phi on the modes 0..n//2, by multiplicative updates of the Whittle likelihood of that response."""
    matrix, power, n = response(batch, observed).flatten(0, 1), abs2(observed), observed.shape[-1]
    squares = power.mean(0)[: matrix.shape[-1]] / matrix[:, 0].sum() * len(power) + 1e-30
    for _ in range(60):
        variance = matrix @ squares + floor + 1e-3 * power.mean(0).repeat(len(power))
        squares = squares * ((power.ravel() / variance**2) @ matrix / (1 / variance @ matrix)).clamp(min=0.5).sqrt()
    return torch.nn.functional.pad(squares.sqrt(), (0, 1 - n % 2))


def first_covariance(batch: Batch, observed: Tensor, grid: Grid) -> Tensor:
    """Halfway through a transition the residual is about -i w u, which shows the smooth part of w."""
    half = constant(flow_multiplier(wavenumbers(grid), batch["gap"].numpy()[:, None] / 2), observed)
    u, residual = to_grid(half * to_modes(batch["before"])), to_grid(half.conj() * observed)
    weight = abs2(u) / (abs2(u) + 0.1 * abs2(u).mean())
    w = (u.conj() * residual).imag / (abs2(u) + 0.1 * abs2(u).mean()) / batch["gap"][:, None].sqrt()
    return w.T @ w / (weight.T @ weight + 1e-30)
