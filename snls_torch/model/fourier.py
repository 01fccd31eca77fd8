"""Transforms between grid values and the modes v = fft(u) / n, and to and from the padded grid."""

import contextlib
import threading
from collections.abc import Iterator

import numpy as np
import torch
from torch import Tensor
from torch.overrides import handle_torch_function

_padding = threading.local()


def to_modes(u: Tensor) -> Tensor:
    """MKL refuses an empty batch, and in older releases of torch an expanded one."""
    return torch.fft.fft(u.contiguous(), norm="forward") if u.numel() else u + 0j


def to_grid(v: Tensor) -> Tensor:
    return torch.fft.ifft(v.contiguous(), norm="forward") if v.numel() else v


def real_filter(multiplier: Tensor, x: Tensor) -> Tensor:
    """Of a real field, by a multiplier whose mode -k is the conjugate of its mode k. A kernel skips half the modes."""
    if not isinstance(x, Tensor):
        return handle_torch_function(real_filter, (x,), multiplier, x)
    return to_grid(multiplier * to_modes(x)).real


@contextlib.contextmanager
def powers_of_two() -> Iterator[None]:
    """Pad to a power of two, which is all that the kernels transform quickly. Any padding gives the same products."""
    before, _padding.rounded = getattr(_padding, "rounded", False), True
    try:
        yield
    finally:
        _padding.rounded = before


def padded_size(n: int) -> int:
    """At least 2n points, on which products of three fields do not alias."""
    return 2 << (n - 1).bit_length() if getattr(_padding, "rounded", False) else 2 * n


def pad(v: Tensor, size: int) -> Tensor:
    """The same modes on a grid of `size` points."""
    n = v.shape[-1]
    return torch.cat([v[..., : (n + 1) // 2], v.new_zeros(*v.shape[:-1], size - n), v[..., (n + 1) // 2 :]], -1)


def cut(v: Tensor, n: int) -> Tensor:
    """The modes that a grid of `n` points has."""
    return torch.cat([v[..., : (n + 1) // 2], v[..., v.shape[-1] - n // 2 :]], -1)


def mirrored(v: Tensor) -> Tensor:
    """Mode -k in the place of mode k."""
    return v.flip(-1).roll(1, -1)


def interpolated(values: Tensor, size: int) -> Tensor:
    """The field with the same modes, on a finer grid of `size` points."""
    fine = to_grid(pad(to_modes(values), size))
    return fine if values.is_complex() else fine.real


def turn(count: np.ndarray, period: int) -> np.ndarray:
    """e^{2 pi i count / period} for whole numbers, reduced exactly and rounded once."""
    return np.exp(8j * np.arctan(np.longdouble(1)) * (count % period) / period).astype(complex)


def abs2(z: Tensor) -> Tensor:
    """|z|^2, smooth at zero."""
    return z.real**2 + z.imag**2 if z.is_complex() else z**2
