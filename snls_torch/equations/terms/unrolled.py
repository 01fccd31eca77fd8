"""A network on the last axes of its argument, written out unit by unit, so that a kernel can be made of it.

A value of shape (*state, *units) becomes an array `units` of objects, each of which has the shape of the state.
"""

import functools
import itertools
import math
import operator
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch.utils._pytree import tree_leaves, tree_map

MOVES = {
    *("getitem", "cat", "concat", "stack", "unbind", "chunk", "split", "select", "narrow", "flip", "roll"),
    *("expand", "view", "reshape", "squeeze", "unsqueeze", "flatten", "unflatten", "transpose", "permute", "repeat"),
    "expand_as",
}


class Refused(Exception):
    """The operation mixes points, or is not known not to."""


class Units(NamedTuple):
    entries: np.ndarray
    points: tuple[int, ...] = ()  # the axes before those of the units. Weights have none.

    @property
    def shape(self) -> tuple[int, ...]:
        return *self.points, *self.entries.shape


def objects(items: Sequence[Any], shape: Sequence[int]) -> np.ndarray:
    array = np.empty(len(items), object)
    for index, item in enumerate(items):  # NumPy would iterate over each
        array[index] = item
    return array.reshape(shape)


def _points_of(shape: Sequence[int], state: tuple[int, ...]) -> tuple[int, ...]:
    """The first axes, if they hold just the points."""
    for points in (state, *(tuple(shape[:count]) for count in range(1, len(shape) + 1))):
        if tuple(shape[: len(points)]) == points and math.prod(points) == math.prod(state):
            return points
    raise Refused


def _moved(function: Callable[..., Any], arguments: Any, state: tuple[int, ...]) -> list[Units]:
    """It is run on the numbers of the entries, to see where each one goes."""
    size, sources = math.prod(state), list[Any]()

    def numbered(x: Any) -> Any:
        if not isinstance(x, Units):
            return x
        if not x.points:
            raise Refused
        first = len(sources)
        sources.extend(x.entries.flat)
        return (torch.arange(size)[:, None] + size * torch.arange(first, len(sources))).reshape(x.shape)

    def finished(numbers: torch.Tensor) -> Units:
        points = _points_of(numbers.shape, state)
        if not ((rows := numbers.reshape(size, -1)) == rows[0] // size * size + torch.arange(size)[:, None]).all():
            raise Refused
        # The result may share memory with its sources. As views, neither can be changed in place.
        views = [sources[j].contiguous() for j in rows[0] // size]
        return Units(objects(views, numbers.shape[len(points) :]), points)

    args, options = tree_map(numbered, arguments, is_leaf=lambda x: isinstance(x, Units))
    result = function(*args, **options)
    return [*map(finished, result if isinstance(result, tuple | list) else [result])]


def _total(terms: Any) -> Any:
    """Starting from 0 counts masks, where adding them would be a logical or."""
    return functools.reduce(operator.add, terms, 0)


def _product(x: Units, matrix: np.ndarray) -> Units:
    if not (x.points and x.entries.ndim and 0 < matrix.ndim <= 2):
        raise Refused
    pairs = itertools.product(x.entries.reshape(-1, len(matrix)), matrix.reshape(len(matrix), -1).T)
    sums = [_total(map(operator.mul, row, column)) for row, column in pairs]
    return Units(objects(sums, (*x.entries.shape[:-1], *matrix.shape[1:])), x.points)


def _summed(x: Units, dim: Any = None, keepdim: bool = False, **unknown: object) -> Units:
    if unknown or not isinstance(dim, int) or (axis := dim % len(x.shape) - len(x.points)) < 0:
        raise Refused
    rows = np.moveaxis(x.entries, axis, -1)
    sums = objects([*map(_total, rows.reshape(-1, rows.shape[-1]))], rows.shape[:-1])
    return Units(np.expand_dims(sums, axis) if keepdim else sums, x.points)


def _as_units(x: Any) -> Any:
    """A mask or a table of integers has an entry for each unit, as weights have."""
    if not isinstance(x, torch.Tensor):
        return x
    return Units(objects(x.flatten().unbind(), x.shape))


def _each(call: Callable[..., Any], arguments: Any, shape: Sequence[int], state: tuple[int, ...]) -> Units:
    """An operation on each entry alone."""
    is_units, points = (lambda x: isinstance(x, Units)), _points_of(shape, state)
    units = tuple(shape[len(points) :])

    def spread(x: Units) -> Units:
        ones, own = x.entries.shape[: max(0, x.entries.ndim - len(units))], x.entries
        if (x.points and (x.points, own.ndim) != (points, len(units))) or math.prod(ones) > 1:
            raise Refused
        return Units(np.broadcast_to(own.reshape(own.shape[len(ones) :]), units))

    arguments = tree_map(_as_units, arguments, is_leaf=is_units)
    if np.broadcast_shapes(*[x.shape for x in tree_leaves(arguments, is_units) if is_units(x)]) != tuple(shape):
        raise Refused
    arguments, results = tree_map(lambda x: spread(x) if is_units(x) else x, arguments, is_leaf=is_units), []
    for index in np.ndindex(units):
        args, options = tree_map(lambda x, at=index: x.entries[at] if is_units(x) else x, arguments, is_leaf=is_units)
        results.append(call(*args, **options))
    return Units(objects(results, units), points)


def _linear(input: Any, weight: Any, bias: Any = None) -> tuple[Units, Any]:
    """The product, and what is still to be added."""
    if not isinstance(input, Units) or not isinstance(weight, Units) or weight.points:
        raise Refused
    return _product(input, weight.entries.T), bias


def applied(
    function: Callable[..., Any],
    on_entries: Callable[..., Any] | None,
    arguments: Any,
    shapes: Sequence[Sequence[int]],
    state: tuple[int, ...],
) -> list[Units]:
    """The results of a torch function, which have the first of these `shapes`.

    Args:
        on_entries: calls the function on single entries. None unless it is known to treat each alone.
    """
    name, (args, options) = function.__name__.removeprefix("__").removesuffix("__"), arguments
    if on_entries is not None:
        return [_each(on_entries, arguments, shapes[0], state)]
    if name in MOVES and "out" not in options:
        return _moved(function, arguments, state)
    if name == "linear":
        product, bias = _linear(*args, **options)
        return [product if bias is None else _each(operator.add, ((product, bias), {}), shapes[0], state)]
    if name == "matmul" and not options and isinstance(args[1], Units):
        transposed = args[1]._replace(entries=args[1].entries.T)
        return [_linear(args[0], transposed)[0]]
    if name in ("sum", "mean") and args:
        total = _summed(*args, **options)
        share = total.entries.size / args[0].entries.size
        return [total if name == "sum" else _each(operator.mul, ((total, share), {}), shapes[0], state)]
    raise Refused
