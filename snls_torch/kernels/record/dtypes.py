"""The dtype of a recorded tensor, which is the one that torch would give it.

Nodes hold only reals. A mask is 0 or 1 and an integer is a whole number, and the dtype says which a tensor is. Nothing
is computed in more than the graph's precision. What torch would keep in less is rounded to that.
"""

import functools
import numbers
from collections.abc import Hashable
from typing import Any, NamedTuple

import numpy as np
import torch

from ..errors import Untraceable
from ..graph.nodes import COMPARISONS, current
from ..graph.values import Value, select
from .table import Function

SINGLE = (torch.float32, torch.complex64)
DOUBLE = (torch.float64, torch.complex128)
_SUPPORTED = (torch.bool, torch.int64, *SINGLE, *DOUBLE)


def floating(is_complex: bool) -> torch.dtype:
    """In the graph's precision."""
    return (DOUBLE if current().bits == 64 else SINGLE)[is_complex]


def is_floating(dtype: torch.dtype) -> bool:
    return dtype.is_floating_point or dtype.is_complex


def is_narrow(dtype: torch.dtype) -> bool:
    return dtype in SINGLE and current().bits == 64


def capped(dtype: torch.dtype) -> torch.dtype:
    """With no more than the graph's precision."""
    return floating(dtype.is_complex) if dtype in DOUBLE else dtype


def supported(dtype: torch.dtype) -> torch.dtype:
    """The dtype that a kernel has for this result."""
    if dtype not in _SUPPORTED:
        raise Untraceable(f"a result in {dtype}")
    return capped(dtype)


def truth(x: Value) -> Value:
    """1 where `x` is not zero, and 0 elsewhere."""
    is_truth = x.node is not None and x.node.op in COMPARISONS and x.scale == 1
    return x if is_truth else select(x, 1, 0)


def rounded(x: Value) -> Value:
    """To the nearest number in single precision."""
    if x.node is None or x.node.op in COMPARISONS:
        return x
    return x.to(32).to(64)


def rounded_number(x: object) -> object:
    """As torch takes a number into an operation in single precision. Any other argument is left alone."""
    if isinstance(x, torch.Tensor) and x.dtype in DOUBLE and x.ndim == 0:
        return x.to(SINGLE[x.is_complex()])
    if isinstance(x, float):
        return float(np.float32(x))
    return complex(np.complex64(x)) if isinstance(x, complex) else x


class _Operand(NamedTuple):
    """All of a tensor that has a say in the dtype of a result."""

    dtype: torch.dtype
    has_axes: bool


def _described(argument: Any) -> Hashable:
    if isinstance(argument, bool):
        return bool, argument
    if isinstance(argument, numbers.Number):
        kind = int if isinstance(argument, numbers.Integral) else float
        return (kind if isinstance(argument, numbers.Real) else complex), 1
    if isinstance(argument, np.ndarray):
        argument = torch.as_tensor(argument)
    if hasattr(argument, "ndim"):
        return _Operand, (argument.dtype, argument.ndim > 0)
    return None, argument


def _example(description: Any) -> Any:
    kind, value = description
    if kind is _Operand:
        operand = _Operand(*value)
        return torch.ones([1] * operand.has_axes, dtype=operand.dtype, device="cpu")
    return value if kind is None else kind(value)


@functools.cache
def _asked(function: Function, args: tuple[Any, ...], options: tuple[Any, ...], default: torch.dtype) -> torch.dtype:
    """The answer depends on torch's `default` dtype too."""
    return function(*map(_example, args), **{name: _example(value) for name, value in options}).dtype


def result_dtype(function: Function, args: tuple[Any, ...], options: dict[str, Any]) -> torch.dtype:
    """Of an elementwise function, which is run on tensors of one entry. It raises what torch would."""
    named = tuple((name, _described(value)) for name, value in options.items())
    return _asked(function, tuple(map(_described, args)), named, torch.get_default_dtype())


def of_the_work(result: torch.dtype, arguments: list[Any]) -> torch.dtype:
    """The dtype in which torch computes such a result. A comparison is made in that of its operands' sum."""
    if result != torch.bool:
        return result
    operands = [x for x in arguments if isinstance(x, numbers.Number) or hasattr(x, "ndim")]
    return result_dtype(torch.add, tuple(operands), {}) if len(operands) == 2 else result
