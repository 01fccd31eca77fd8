"""The residuals to first order in the noise. This gives a fit its start and its weights, never its result."""

import math

import torch
from torch import Tensor

from ...equations.maps.spectral import constant, flow_multiplier
from ...model.fourier import abs2, to_grid, to_modes
from ...model.grid import Grid, wavenumbers
from ...model.legendre import gauss_rule
from ..base.data import Batch

MOST_NODES = 16


def response(batch: Batch, observed: Tensor) -> Tensor:
    """A (batch, n, modes): phi_l^2 adds A_kl phi_l^2 to the variance of mode k. The Nyquist mode is left out."""
    n = observed.shape[-1]
    power = (abs2(to_modes(batch["before"])) + abs2(to_modes(batch["after"]) - observed)) / 2 * batch["gap"][:, None]
    k, modes = torch.arange(n)[:, None], torch.arange((n + 1) // 2)
    return power[:, (k - modes) % n] + power[:, (k + modes) % n] * (modes > 0)


def calm_path(batch: Batch, observed: Tensor, grid: Grid) -> tuple[Tensor, Tensor, Tensor]:
    """At the Gauss nodes of each transition: the noise-free states, the free flows to its end, and the weights.

    All are (batch, nodes, n or 1). The states are interpolated between the two ends, with the free flow taken out.
    """
    k, gap = wavenumbers(grid), batch["gap"].numpy()[:, None, None]
    nodes, weights = gauss_rule(min(MOST_NODES, 4 + math.ceil(gap.max() * (k**2).max() / 2)))
    so_far, to_come = (constant(flow_multiplier(k, gap * s[:, None]), observed) for s in (nodes, 1 - nodes))
    start, end, s = to_modes(batch["before"]), to_modes(batch["after"]) - observed, torch.from_numpy(nodes)[:, None]
    u = to_grid((1 - s) * so_far * start[:, None] + s * to_come.conj() * end[:, None])
    return u, to_come, constant(gap * weights[:, None], observed)


def first_spectrum(batch: Batch, observed: Tensor, floor: float) -> Tensor:
    """phi on the modes 0..n//2, by multiplicative updates of the Whittle likelihood of that response."""
    matrix, power, n = response(batch, observed).flatten(0, 1), abs2(observed), observed.shape[-1]
    squares = power.mean(0)[: matrix.shape[-1]] / matrix[:, 0].sum() * len(power) + 1e-30
    for _ in range(60):
        variance = matrix @ squares + floor + 1e-3 * power.mean(0).repeat(len(power))
        squares = squares * ((power.ravel() / variance**2) @ matrix / (1 / variance @ matrix)).clamp(min=0.5).sqrt()
    return torch.nn.functional.pad(squares.sqrt(), (0, 1 - n % 2))


def halfway(batch: Batch, observed: Tensor, grid: Grid) -> tuple[Tensor, Tensor, Tensor]:
    """The residual halfway through a transition, which is about -i w u; w; and the share of w that u lets show."""
    half = constant(flow_multiplier(wavenumbers(grid), batch["gap"].numpy()[:, None] / 2), observed)
    u, residual = to_grid(half * to_modes(batch["before"])), to_grid(half.conj() * observed)
    density = abs2(u) + 0.1 * abs2(u).mean()
    return residual, -(u.conj() * residual).imag / density, abs2(u) / density


def first_covariance(batch: Batch, observed: Tensor, grid: Grid) -> Tensor:
    """Of the smooth part of the noise."""
    _, w, weight = halfway(batch, observed, grid)
    w = w / batch["gap"][:, None].sqrt()
    return w.T @ w / (weight.T @ weight + 1e-30)
