"""The linear flow, the Galerkin cubic term and the exact pointwise flow."""

import numpy as np
import torch
from torch import Tensor

from ...model.fourier import abs2, cut, pad, to_grid, to_modes

GAUSS_NODES = (0.5 - 3**0.5 / 6, 0.5 + 3**0.5 / 6)


def flow_multiplier(k: np.ndarray, t: float | np.ndarray) -> np.ndarray:
    """The free flow E = exp(-i t k^2)."""
    return np.exp(-1j * t * k**2)


def flow_slope(k: np.ndarray, t: float) -> np.ndarray:
    """(E - 1) / t, with no cancellation at small t."""
    return np.expm1(-1j * t * k**2) / t


def reciprocal(k: np.ndarray) -> np.ndarray:
    """1 / k, and 0 at k = 0."""
    return np.divide(1.0, k, out=np.zeros(k.shape), where=k != 0)


def constant(table: np.ndarray, like: Tensor) -> Tensor:
    """A table computed in double precision, rounded once to the precision of the run."""
    dtype = like.dtype if np.iscomplexobj(table) else like.dtype.to_real()
    return torch.from_numpy(np.array(table)).to(like.device, dtype)


def apply_multiplier(multiplier: Tensor, u: Tensor) -> Tensor:
    return to_grid(multiplier * to_modes(u))


def refine(v: Tensor) -> Tensor:
    """Modes to values on the grid of 2n points, where products of three fields do not alias."""
    return to_grid(pad(v, 2 * v.shape[-1]))


def project(values: Tensor) -> Tensor:
    """Values on the grid of 2n points to the n modes."""
    return cut(to_modes(values), values.shape[-1] // 2)


def cayley(u: Tensor, w: Tensor) -> Tensor:
    """u / (1 + i w/2)."""
    return u / (1 + 0.5j * w)


def kick(u: Tensor, w: Tensor, source: Tensor | None, strength: Tensor | None = None) -> Tensor:
    """The pointwise flow of i u' = (w + strength |u|^2) u + source over unit time.

    It is exact for real `w` and no source. Negating every term inverts it exactly.
    """
    if source is not None:
        return kick(u - 0.5j * source, w, None, strength) - 0.5j * source
    if strength is not None:
        w = w + strength * abs2(u) * (w.imag.exp() if w.is_complex() else 1)  # |u|^2 halfway through
    return u * torch.exp(-1j * w)
