"""Copies, changes of dtype, and new tensors that are filled with one number."""

import functools
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from ....model.precision import as_stored
from ...errors import Untraceable
from ...graph.nodes import current
from ...graph.values import Value
from .. import dtypes, fields, rows
from ..table import RULES, Function, Rule, elementwise, rule
from ..tensor import Traced, converted, lift, move, pointwise


def cast(x: Traced, dtype: torch.dtype) -> Traced:
    """It counts as a view, since torch makes no copy where the dtype stays."""
    drops_a_part = x.complex and dtype.is_floating_point
    drops_a_fraction = dtypes.is_floating(x.dtype) and dtype == torch.int64
    if drops_a_part or drops_a_fraction or dtypes.supported(dtype) != dtype:
        raise Untraceable(f"a conversion from {x.dtype} to {dtype}")
    widened = pointwise(lambda z: z.map(lambda part: part.to(current().bits)), x)
    result = converted(Traced(widened.cells, x.dtype), dtype)
    return Traced(result.cells, dtype, view_of=x if dtype == x.dtype else None)


def _to(method: Function, x: Traced | Tensor, /, *args: Any, **options: Any) -> Traced | Tensor:
    """Only the dtype matters. A kernel has one device, and one layout."""
    dtype = dtypes.result_dtype(method, (x, *args), options)
    if not isinstance(x, Traced):
        return x.to(dtype, copy=True)
    return clone(cast(x, dtype)) if options.get("copy") else cast(x, dtype)


for _name in ("to", "type_as", "bool", "long", "float", "double", "cfloat", "cdouble"):
    elementwise(_name, within=[Tensor])(functools.partial(_to, getattr(Tensor, _name)))


def _as_stored(x: Traced) -> Traced:
    def narrowed(y: Value) -> Value:
        was_narrow = y.node is not None and y.node.op == "copy" and y.node.attr is None and y.node.args[0].bits == 32
        return Value(y.node.args[0], y.scale) if y.node and was_narrow else y.to(32)

    return pointwise(lambda z: z.map(narrowed), x) if current().notes.get("narrows") else x


RULES[as_stored] = Rule(_as_stored)


@elementwise("clone")
def clone(input: Traced, *, memory_format: torch.memory_format | None = None) -> Traced:
    return Traced(input.cells, input.dtype)


@elementwise("positive", "__pos__", "contiguous", "resolve_conj", "resolve_neg")
def same(input: Traced, *, memory_format: torch.memory_format | None = None) -> Traced:
    """Torch may or may not make a copy, so neither tensor can be changed in place while the other lives."""
    return Traced(input.cells, input.dtype, view_of=input)


@elementwise("detach")
def detach(input: Traced) -> Traced:
    detached = pointwise(lambda z: z.map(lambda part: part.detach() if part.node else part), input)
    return Traced(detached.cells, input.dtype, view_of=input)


def _filled(value: float, shape: Sequence[int], dtype: torch.dtype) -> Traced:
    dtype = dtypes.supported(dtype)
    if isinstance(rows.split(shape)[1], rows.Points):
        return fields.filled(value, shape, dtype)
    entries = move(lambda index: index.expand(*shape) if value else index.new_zeros(*shape), lift(value))
    return Traced(entries.cells, dtype)


@rule("new_zeros")
def new_zeros(self: Traced, *size: Any, dtype: torch.dtype | None = None, device: object = None) -> Traced:
    return _filled(0, size if isinstance(size[0], int) else size[0], dtype or self.dtype)


@elementwise("zeros_like")
def zeros_like(input: Traced, *, dtype: torch.dtype | None = None, device: object = None) -> Traced:
    return _filled(0, input.shape, dtype or input.dtype)


@elementwise("ones_like")
def ones_like(input: Traced, *, dtype: torch.dtype | None = None, device: object = None) -> Traced:
    return _filled(1, input.shape, dtype or input.dtype)


@rule("is_complex")
def is_complex(input: Traced) -> bool:
    return input.complex


@rule("is_floating_point")
def is_floating_point(input: Traced) -> bool:
    return input.dtype.is_floating_point
