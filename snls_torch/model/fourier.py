"""Transforms between grid values and the modes v = fft(u) / n, and to and from the padded grid."""

import torch
from torch import Tensor


def to_modes(u: Tensor) -> Tensor:
    return torch.fft.fft(u, norm="forward") if u.numel() else u  # MKL refuses an empty batch


def to_grid(v: Tensor) -> Tensor:
    return torch.fft.ifft(v, norm="forward") if v.numel() else v


def pad(v: Tensor, size: int) -> Tensor:
    """The same modes on a grid of `size` points."""
    n = v.shape[-1]
    return torch.cat([v[..., : (n + 1) // 2], v.new_zeros(*v.shape[:-1], size - n), v[..., (n + 1) // 2 :]], -1)


def cut(v: Tensor, n: int) -> Tensor:
    """The modes that a grid of `n` points has."""
    return torch.cat([v[..., : (n + 1) // 2], v[..., v.shape[-1] - n // 2 :]], -1)


def abs2(z: Tensor) -> Tensor:
    """|z|^2, smooth at zero."""
    return z.real**2 + z.imag**2
