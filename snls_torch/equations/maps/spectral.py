"""The linear flow, the Galerkin cubic term and the exact pointwise flow."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ...model.fourier import abs2, cut, pad, padded_size, to_grid, to_modes
from ...model.grid import Grid, mesh, per_axis, wavenumbers

GAUSS_NODES = (0.5 - 3**0.5 / 6, 0.5 + 3**0.5 / 6)


def flow_multiplier(k: Any, t: float | np.ndarray) -> Any:
    """The free flow E = exp(-i t k^2), for an array or a tensor."""
    return (torch if isinstance(k, Tensor) else np).exp(-1j * t * k**2)


def flow_slope(k: np.ndarray, t: float) -> np.ndarray:
    """(E - 1) / t, with no cancellation at small t."""
    return np.expm1(-1j * t * k**2) / t


def phi_functions(z: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """phi_j(z) = sum_m z^m / (m + j)! for j = 1, 2, 3. Near 0 their closed forms would cancel."""
    is_small = z.abs() < 1
    small, large = torch.where(is_small, z, 0), torch.where(is_small, 1, z)
    series, closed = [torch.zeros_like(z)], [large.exp()]
    for j in range(19, 0, -1):
        series.append(small * series[-1] + 1 / math.factorial(j))
    for j in range(3):
        closed.append((closed[-1] - 1 / math.factorial(j)) / large)
    first, second, third = (torch.where(is_small, series[-j], closed[j]) for j in (1, 2, 3))
    return first, second, third


def _near_zero(x: Tensor, taylor: Sequence[float], above: Callable[[Tensor], Tensor]) -> Tensor:
    """above(x) / x, or its Taylor series where that would cancel."""
    is_small = x * x < 1e-3
    small, large, series = torch.where(is_small, x, 0), torch.where(is_small, 1, x), taylor[-1]
    for coefficient in reversed(taylor[:-1]):
        series = series * small + coefficient  # type: ignore[assignment]
    return torch.where(is_small, series, above(large) / large)


def exp_and_mean(x: Tensor) -> tuple[Tensor, Tensor]:
    """exp(x) and (exp(x) - 1) / x for real x, from one exponential."""
    growth = x.exp()
    return growth, _near_zero(x, [1 / math.factorial(j) for j in range(1, 9)], lambda _: growth - 1)


def log_slope(x: Tensor) -> Tensor:
    """log(1 + x) / x for real x."""
    return _near_zero(x, [(-1) ** j / (j + 1) for j in range(10)], lambda large: (1 + large).log())


def added(*values: Any) -> Any:
    """The sum of those that are not None, or None."""
    present = [x for x in values if x is not None]
    return sum(present[1:], present[0]) if present else None


def reciprocal(k: np.ndarray) -> np.ndarray:
    """1 / k, and 0 at k = 0."""
    return np.divide(1.0, k, out=np.zeros(k.shape), where=k != 0)


def constant(table: np.ndarray, like: Tensor) -> Tensor:
    """A table computed in double precision, rounded once to the precision of the run."""
    dtype = like.dtype if np.iscomplexobj(table) else like.dtype.to_real()
    return torch.from_numpy(np.array(table)).to(like.device, dtype)


def wave_vector(grid: Grid, like: Tensor) -> Any:
    """`grid.k` in the precision and on the device of `like`."""
    return per_axis([constant(k, like) for k in mesh(grid, wavenumbers)])


def apply_multiplier(multiplier: Tensor, u: Tensor, ndim: int = 1) -> Tensor:
    return to_grid(multiplier * to_modes(u, ndim), ndim)


def refine(v: Tensor) -> Tensor:
    """Modes to values on the padded grid."""
    return to_grid(pad(v, padded_size(v.shape[-1])))


def project(values: Tensor, n: int) -> Tensor:
    """Values on the padded grid to the n modes."""
    return cut(to_modes(values), n)


def combine(matrix: Tensor, fields: Tensor) -> Tensor:
    """`matrix @ fields` for a small real matrix, whether the fields (..., count, n) are real or complex."""
    return (matrix.unsqueeze(-1) * fields.unsqueeze(-3)).sum(-2)


def positive_root(square: Tensor, other: Tensor | float = 0.0) -> Tensor:
    """sqrt(square + other), kept from zero so that sin(t root) / root and its gradient are finite there."""
    return (square + 1e-200 + other).sqrt()


def cayley(u: Tensor, w: Tensor) -> Tensor:
    """u / (1 + i w/2)."""
    return u / (1 + 0.5j * w)


def kick(
    u: Tensor,
    w: Tensor,
    source: Tensor | None,
    strength: Tensor | None = None,
    felt: Callable[[Tensor], Tensor] = lambda density: density,
) -> Tensor:
    """The pointwise flow of i u' = (w + strength felt(|u|^2)) u + source over unit time.

    It is exact for real `w` and no source. Negating every term inverts it exactly.
    """
    if source is not None:
        return kick(u - 0.5j * source, w, None, strength, felt) - 0.5j * source
    if strength is not None:
        w = w + strength * felt(abs2(u) * w.imag.exp() if w.is_complex() else abs2(u))  # |u|^2 halfway through
    return u * torch.exp(-1j * w)
