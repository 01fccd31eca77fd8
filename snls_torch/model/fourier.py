"""Transforms between grid values and the modes v = fft(u) / n, and to and from the padded grid."""

import contextlib
import math
import threading
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.overrides import handle_torch_function

_padding = threading.local()


def to_modes(u: Tensor, ndim: int = 1) -> Tensor:
    """Over the last `ndim` axes. MKL refuses an empty batch, and in older releases of torch an expanded one."""
    if ndim > 1 and u.numel():
        return torch.fft.fftn(u.contiguous(), dim=tuple(range(-ndim, 0)), norm="forward")
    return torch.fft.fft(u.contiguous(), norm="forward") if u.numel() else u + 0j


def to_grid(v: Tensor, ndim: int = 1) -> Tensor:
    if ndim > 1 and v.numel():
        return torch.fft.ifftn(v.contiguous(), dim=tuple(range(-ndim, 0)), norm="forward")
    return torch.fft.ifft(v.contiguous(), norm="forward") if v.numel() else v


def each_axis(value: Any) -> tuple[Any, ...]:
    """From what is a tuple only in two or three dimensions, as a grid's `n` and `k` are."""
    return value if isinstance(value, tuple) else (value,)


def squared(k: Any) -> Any:
    """|k|^2, in any dimension."""
    first, *rest = (component**2 for component in each_axis(k))
    return sum(rest, first)


def product_filter(factors: Sequence[Tensor], u: Tensor) -> Tensor:
    """By a multiplier that has one factor for each axis. A kernel takes an axis at a time, in fewer passes."""
    if not isinstance(u, Tensor):
        return handle_torch_function(product_filter, (u,), factors, u)
    return to_grid(math.prod(factors[1:], start=factors[0]) * to_modes(u, len(factors)), len(factors))


def real_filter(multiplier: Tensor, x: Tensor) -> Tensor:
    """Of a real field along its last axis, by a multiplier whose mode -k is the conjugate of its mode k."""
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


def pad(v: Tensor, size: Any) -> Tensor:
    """The same modes on a grid of `size` points, which is a tuple for several axes."""
    for axis, count in enumerate(sizes := each_axis(size), -len(sizes)):
        n = v.shape[axis]
        zeros = v.new_zeros(*v.shape[:axis], count - n, *v.shape[v.ndim + axis + 1 :])
        v = torch.cat([v.narrow(axis, 0, (n + 1) // 2), zeros, v.narrow(axis, (n + 1) // 2, n // 2)], axis)
    return v


def cut(v: Tensor, n: int) -> Tensor:
    """The modes that a grid of `n` points has."""
    return torch.cat([v[..., : (n + 1) // 2], v[..., v.shape[-1] - n // 2 :]], -1)


def mirrored(v: Tensor, ndim: int = 1) -> Tensor:
    """Mode -k in the place of mode k."""
    for axis in range(-ndim, 0):
        v = v.flip(axis).roll(1, axis)
    return v


def interpolated(values: Tensor, size: Any) -> Tensor:
    """The field with the same modes, on a finer grid of `size` points."""
    ndim = len(each_axis(size))
    fine = to_grid(pad(to_modes(values, ndim), size), ndim)
    return fine if values.is_complex() else fine.real


def twice(n: Any) -> Any:
    """The `n` of a grid with twice the points on each axis."""
    return tuple(2 * size for size in n) if isinstance(n, tuple) else 2 * n


def thinned(values: Any, ndim: int) -> Any:
    """From a grid of `twice` the points, the values at those of the original."""
    return values[..., *[slice(None, None, 2)] * ndim]


def turn(count: np.ndarray, period: int) -> np.ndarray:
    """e^{2 pi i count / period} for whole numbers, reduced exactly and rounded once."""
    return np.exp(8j * np.arctan(np.longdouble(1)) * (count % period) / period).astype(complex)


def abs2(z: Tensor) -> Tensor:
    """|z|^2, smooth at zero."""
    return z.real**2 + z.imag**2 if z.is_complex() else z**2
