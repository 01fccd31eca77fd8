"""Functionals of a state (..., n). All are differentiable, taken in float64, and returned in the precision of `u`."""

import functools
from collections.abc import Callable
from typing import Any, Concatenate, ParamSpec

import numpy as np
import torch
from torch import Tensor

from ..model.checks import as_complex, as_real, as_state, coefficient
from ..model.fourier import abs2, interpolated, to_modes
from ..model.grid import Grid, wavenumbers
from ..model.noise import RealNoise
from ..model.precision import require_double, widened
from .maps.spectral import constant
from .snls import SNLS

Rest = ParamSpec("Rest")


def _in_double(functional: Callable[Concatenate[Any, Rest], Tensor]) -> Callable[Concatenate[Any, Rest], Tensor]:
    @functools.wraps(functional)
    def rounded(u: Any, *args: Rest.args, **options: Rest.kwargs) -> Tensor:
        require_double((u := as_complex(u, "u")).device)
        return functional(widened(u), *args, **options).to(u.dtype.to_real())

    return rounded


@_in_double
def mass(u: Any, grid: Grid) -> Tensor:
    """int |u|^2 dx."""
    return grid.dx * abs2(as_state(u, grid.n)).sum(-1)


@_in_double
def spectrum(u: Any, grid: Grid) -> Tensor:
    """|v_k|^2 in the order of `grid.k`. It sums to the mean of |u|^2."""
    return abs2(to_modes(as_state(u, grid.n)))


def _weighted(u: Tensor, grid: Grid, weight: np.ndarray) -> Tensor:
    return grid.length * (constant(weight, u) * spectrum(u, grid)).sum(-1)


@_in_double
def momentum(u: Any, grid: Grid) -> Tensor:
    """Im int conj(u) u_x dx. The Nyquist mode is a standing wave, and has none."""
    return _weighted(u, grid, wavenumbers(grid) * (2 * np.arange(grid.n) != grid.n))


@_in_double
def sobolev_norm(u: Any, grid: Grid, s: float = 1.0) -> Tensor:
    """The H^s norm, sqrt(L sum (1 + k^2)^s |v_k|^2). `s = 0` gives the L2 norm."""
    v, k = to_modes(as_state(u, grid.n)), constant(wavenumbers(grid), u)
    return torch.linalg.vector_norm((grid.length * (1 + k**2) ** s).sqrt() * v, dim=-1)


@_in_double
def energy(u: Any, equation: SNLS, t: Any = None) -> Tensor:
    """1/2 int |u_x|^2 + lam/4 int |u|^4 + 1/2 int V |u|^2, and that of any further terms.

    The quartic term is taken on the padded grid.

    Args:
        t: one time, or `solution.t` for states (*batch, times, n). A potential V(t, x) needs it. Without it,
            per-sample coefficients are matched to the axes before a time axis wherever they fit there.
    """
    grid = equation.grid
    u = as_state(u, grid.n)
    times = None if t is None else as_real(t, "t")

    def aligned(values: Tensor, own_axes: int) -> Tensor:
        batch = values.shape[: values.ndim - own_axes]
        fits = len(batch) <= u.ndim - 2 and all(b in (1, s) for b, s in zip(batch[::-1], u.shape[-3::-1], strict=False))
        has_time_axis = fits if times is None else times.ndim == 1
        return values.unsqueeze(len(batch)) if batch and has_time_axis else values

    quartic = grid.dx / 2 * (abs2(interpolated(u, 2 * grid.n)) ** 2).sum(-1)
    total = (
        _weighted(u, grid, wavenumbers(grid) ** 2) / 2 + aligned(coefficient(equation.lam, "lam", u), 0) / 4 * quartic
    )
    for term in equation.terms:
        total = total + grid.dx * term.energy_density(abs2(u)).sum(-1)
    if equation.potential is None:
        return total
    if not equation.time_dependent:
        potential = aligned(equation.potential_values(u), 1)
    elif times is None:
        raise ValueError("The potential depends on time, so the energy needs one: energy(u, equation, t).")
    elif times.ndim == 0:
        potential = equation.potential_values(u, float(times))
    else:
        potential = equation.potential_series(u, times.tolist())
    return total + grid.dx / 2 * (potential * abs2(u)).sum(-1)


@_in_double
def energy_growth_rate(u: Any, equation: SNLS) -> Tensor:
    """dE[H]/dt = kappa^2/2 M sum k^2 phi_k^2: exact for `RealNoise` or no noise, and a potential V(x)."""
    grid, noise = equation.grid, equation.noise
    m = mass(u, grid)
    if equation.time_dependent or not (noise is None or isinstance(noise, RealNoise)):
        raise ValueError("The mean energy grows at a constant rate only under RealNoise and a steady potential.")
    if noise is None:
        return torch.zeros_like(m)
    k = constant(wavenumbers(grid)[: grid.n // 2 + 1], m)
    return m * ((k * noise.amplitude(grid, m)) ** 2).sum(-1)
