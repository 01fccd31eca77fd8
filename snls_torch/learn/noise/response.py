"""The residuals to first order in the noise. This gives a fit its weights, never its result."""

import torch
from torch import Tensor

from ...equations.base import Equation
from ...equations.flows import multiplied
from ...equations.maps.spectral import wave_vector
from ...model.fourier import to_grid, to_modes
from ...model.grid import on_cpu
from ...model.noise import BasisNoise, Noise, RealNoise, SpectralNoise, channels_for, listed
from ..base.data import Batch
from .forecast import Forecast
from .unknowns import covariance_model, main_noise, with_main_noise


def reals(entries: Tensor) -> Tensor:
    return torch.view_as_real(entries.resolve_conj()).flatten(-2) if entries.is_complex() else entries


def probing(equation: Equation) -> Equation:
    """With white noise in place of that whose covariance is learned."""
    if covariance_model(equation) is None:
        return equation
    noise = main_noise(equation)
    return with_main_noise(equation, noise.replaced("phi", 1.0) if isinstance(noise, SpectralNoise) else RealNoise(1.0))


def strengths(equation: Equation) -> Tensor:
    """The variances of the parts of all channels. If a basis is learned, their matrix of covariances."""
    grid, like, parts = equation.grid, on_cpu(equation.grid), []
    learned = main_noise(equation) if covariance_model(equation) else None

    def of_channels(noise: Noise, size: int) -> Tensor:
        if isinstance(noise, SpectralNoise):
            return noise.power(grid, like).flatten()[:size]
        return noise.amplitude(grid, like).square().sum().expand(size)

    for noise, channels in zip(
        listed(equation.noise), channels_for(equation.noise, grid, equation.fields), strict=True
    ):
        if noise is learned and isinstance(noise, BasisNoise):
            modes = torch.fft.rfft(noise.amplitude(grid, like), norm="forward")
            root = reals(torch.cat([modes[:, :1], 2**0.5 * modes[:, 1:]], 1))
            parts.append(root.T @ root)
        else:
            parts.append(of_channels(noise, channels.size).repeat(channels.copies).repeat_interleave(2))
    if all(part.ndim == 1 for part in parts):
        return torch.cat(parts).detach()
    return torch.block_diag(*[part if part.ndim == 2 else part.diag() for part in parts]).detach()


def jacobian(probe: Forecast, batch: Batch) -> Tensor:
    """Of the real entries, in the normals that `driven` takes: (batch, *response_shape)."""
    shape = len(batch["before"]), *probe.response_shape(batch)
    learned = [p for p in probe.equation.parameters() if p.requires_grad]
    try:
        with torch.enable_grad():
            for parameter in learned:  # their gradients would cost time
                parameter.requires_grad_(False)
            normals = torch.zeros(shape, dtype=torch.float64, requires_grad=True)
            return torch.autograd.grad(reals(probe.driven(batch, normals)).diagonal(0, 1, 2).sum(), normals)[0]
    finally:
        for parameter in learned:
            parameter.requires_grad_()


def free_modes(equation: Equation, v: Tensor, t: float) -> Tensor:
    """The linear flow. Backwards, a loss acts again, and is not undone."""
    k, c = wave_vector(equation.grid, v), equation.against_states(equation.coefficients(v))
    if isinstance(multiplier := equation.linear_flow(k, abs(t), c), tuple):
        multiplier = equation.linear_flow(k, t, c)
    elif t < 0:
        multiplier = multiplier.conj()
    return multiplied(multiplier, v, equation.row_axis)


def halfway(forecast: Forecast, batch: Batch, residuals: Tensor) -> tuple[Tensor, Tensor]:
    """The states (batch, 1, ...) and residuals (batch, count, ...) halfway through transitions, by the linear flow."""
    equation, ndim = forecast.equation, forecast.equation.grid.ndim

    def moved(u: Tensor, sign: int) -> Tensor:
        spans = [(rows, sign * (end - start) / 2) for ((rows, _, start, end, _),) in forecast.stretches(batch)]
        u = to_grid(torch.cat([free_modes(equation, to_modes(u[rows], ndim), t) for rows, t in spans]), ndim)
        return u if equation.is_complex else u.real

    return moved(batch["before"][:, None], 1), moved(forecast.values(batch, residuals)[:, :, 0], -1)


def pushed(equation: Equation, force: Tensor) -> Tensor:
    """The change of a state by a force (..., fields, *grid.shape)."""
    zeros = force.new_zeros(*force.shape[: equation.row_axis], *equation.shape)
    return equation.forced(zeros, force if equation.components else force.squeeze(equation.row_axis))


def felt_potential(equation: Equation, u: Tensor, residual: Tensor) -> tuple[Tensor, Tensor]:
    """The real w whose kick is nearest to a residual halfway, and the share of w that the state lets show."""
    kick = pushed(equation, equation.amplitudes(u))
    overlap, density = (kick.conj() * residual).real, equation.density(u)
    damped = density + 0.1 * density.mean()
    return (overlap.sum(equation.row_axis) if equation.components else overlap) / damped, density / damped
