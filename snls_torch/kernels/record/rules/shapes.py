"""Indexing, joining and views. Each runs torch's own function on the numbers of the entries."""

import functools
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor
from torch.utils._pytree import tree_leaves, tree_map_only

from ...errors import Untraceable
from .. import fields
from ..table import NAMESPACES, RULES, Function, Rule, found, name_of, rule
from ..tensor import Operand, Traced, lift, move
from .casts import clone

_VIEWS = "__getitem__ unbind chunk split select narrow expand view reshape squeeze unsqueeze flatten unflatten"
_JOINS = "cat concat concatenate stack"


def _constants(function: Function, args: Any, options: dict[str, Any]) -> Any:
    """The arguments that say where entries go, on the CPU."""
    for argument in tree_leaves((args, options)):
        if isinstance(argument, Traced):
            raise Untraceable(f"the operation {name_of(function)} with indices that depend on the state")
        if isinstance(argument, torch.dtype) or "out" in options:
            raise TypeError("a dtype, or out")
    return tree_map_only(Tensor, Tensor.cpu, (args, options))


def _view(function: Function, /, input: Operand, *args: Any, **options: Any) -> Any:
    args, options = _constants(function, args, options)
    how = fields.moved if fields.is_field(lift(input)) else move
    return how(lambda numbers: function(numbers, *args, **options), input)


def _permuted(function: Function, /, input: Traced, *args: Any, **options: Any) -> Any:
    if fields.is_field(input):
        raise Untraceable(f"the operation {name_of(function)} on a grid of several axes")
    return clone(_view(function, input, *args, **options))


def _joined(function: Function, /, tensors: Sequence[Operand], *args: Any, **options: Any) -> Any:
    args, options = _constants(function, args, options)
    how = fields.moved if any(fields.is_field(lift(x)) for x in tensors) else move
    return clone(how(lambda *numbers: function(numbers, *args, **options), *tensors))


def _enter(record: Function, names: str, within: Sequence[object] = NAMESPACES) -> None:
    for name in names.split():
        for function in found(name, within):
            RULES[function] = Rule(functools.partial(record, function))


_enter(_view, _VIEWS)
_enter(_joined, _JOINS)
_enter(_permuted, "flip roll")
_enter(_permuted, "fftshift ifftshift", [torch.fft])


@rule("expand_as")
def expand_as(self: Operand, other: Traced | Tensor) -> Traced:
    return _view(Tensor.expand, self, other.shape)


@rule("pad", within=[torch.nn.functional])
def pad(input: Traced, pad: Sequence[int], mode: str = "constant", value: float | None = None) -> Traced:
    if value or fields.is_field(input):
        raise Untraceable("padding with anything but zeros, or on several axes")
    if not any(pad):
        return clone(input)
    return clone(move(lambda numbers: torch.nn.functional.pad(numbers, pad, mode), input))


@rule("numel")
def numel(input: Traced) -> int:
    return input.shape.numel()


@rule("dim")
def dim(self: Traced) -> int:
    return self.ndim


@rule("size")
def size(self: Traced, dim: int | None = None) -> torch.Size | int:
    return self.shape if dim is None else self.shape[dim]
