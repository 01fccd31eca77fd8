"""Double precision, where single precision is not enough."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor
from torch.overrides import handle_torch_function


def widened(x: Any) -> Any:
    return None if x is None else x.to(torch.complex128 if x.is_complex() else torch.float64)


def as_stored(x: Tensor) -> Tensor:
    """A kernel that keeps its states in single precision goes on from here in that, up to a `.to(dtype)`."""
    return x if isinstance(x, Tensor) else handle_torch_function(as_stored, (x,), x)


def require_double(device: torch.device) -> None:
    if device.type == "mps":
        raise ValueError(
            "Apple's MPS has no float64, which the noise, the time and the conservation of mass need even in a "
            'complex64 run. Move the state to the CPU, where the kernels are fast: u.to("cpu"), or --device cpu.'
        )


def in_full_precision(product: Callable[..., Tensor], *factors: Any) -> Tensor:
    """A matrix product that `torch.set_float32_matmul_precision` cannot round to TF32 or bfloat16."""
    if not all(isinstance(factor, Tensor) for factor in factors):  # a kernel is being recorded
        return product(*factors)
    return product(*map(widened, factors)).to(factors[0].dtype)


def superposed(weights: Tensor, functions: Tensor, ndim: int) -> Tensor:
    """Sums (..., count, *shape) of `functions` (..., rank, *shape) on `ndim` axes, by `weights` (..., count, rank)."""
    if not isinstance(weights, Tensor):
        return handle_torch_function(superposed, (weights,), weights, functions, ndim)
    return in_full_precision(torch.matmul, weights, functions.flatten(-ndim)).unflatten(-1, functions.shape[-ndim:])
