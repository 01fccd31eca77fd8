"""Tensors on a grid of two or three axes. All of those make one row, which keeps its order and is never cut."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import torch

from ..errors import Untraceable
from ..graph.barriers import transform
from ..graph.nodes import current
from ..graph.values import Complex, Value
from . import rows
from .rows import Points, Row
from .tensor import Traced, each, joint_dtype, lift


def is_field(x: Any) -> bool:
    return isinstance(x, Traced) and isinstance(x.length, Points)


def transformed(x: Traced, dims: Sequence[int], sign: int, norm: str | None) -> Traced:
    points, rank = x.length, len(rows.shape_of(x.length))
    axes = sorted({dim % x.ndim - (x.ndim - rank) for dim in dims})
    if axes[0] < 0:
        raise Untraceable("a transform along another axis than those of the grid")
    rows.require_no_series("a transform")
    along, where = tuple((axis, x.shape[axis - rank]) for axis in axes), rows.natural(points)
    factor = scaling(math.prod(length for _, length in along), sign, norm)

    def one(row: Row) -> Row:
        z = transform(row.at(where), where.size, sign, False, False, *along)
        return rows.placed(points, [where], [z * factor]).of([row])

    return Traced(each(one, x.cells), x.dtype.to_complex())


def product_filter(factors: Sequence[Any], x: Traced) -> Traced:
    """The factors commute, so it begins on the axis on which the last such filter ended, and shares that pass."""
    notes, rank = current().notes, len(factors)
    axes = notes["order of axes"] = notes.get("order of axes", range(rank))[::-1]
    for axis in axes:
        x = transformed(factors[axis] * transformed(x, [axis - rank], -1, "forward"), [axis - rank], 1, "forward")
    return x


def scaling(count: int, sign: int, norm: str | None) -> float:
    """The factor that torch's `norm` puts on a transform of this many points."""
    return count**-0.5 if norm == "ortho" else 1 / count if (norm == "forward") == (sign < 0) else 1


def filled(value: float, shape: Sequence[int], dtype: torch.dtype) -> Traced:
    cells, points = rows.split(shape)
    return Traced(np.full(cells, Row(points, lambda _: Complex(Value.of(value)))), dtype)


def moved(function: Callable[..., Any], *args: Any) -> Any:
    """A torch function that rearranges whole fields. It is run on their numbers, and on blanks for its shapes."""
    operands, sources, numbered = [lift(x) for x in args], list[Row](), []
    for x in operands:
        numbered.append(len(sources) + torch.arange(x.cells.size).view(x.cells.shape))
        sources += x.cells.flat
    grid = rows.shape_of(rows.geometry().n)
    blanks = function(*[torch.empty((), dtype=torch.bool).expand(x.shape) for x in operands])
    single = isinstance(blanks, torch.Tensor)
    try:
        results = function(*numbered)
    except (RuntimeError, IndexError):
        results = blanks

    def finish(numbers: torch.Tensor, blank: torch.Tensor) -> Traced:
        if (
            not all(map(is_field, operands))
            or blank.shape[-len(grid) :] != grid
            or numbers.shape[-len(grid) :].numel() > 1
        ):
            raise Untraceable("a view or an index that cuts or moves the axes of the grid")
        cells = np.broadcast_to(each(sources.__getitem__, numbers.numpy()), rows.split(blank.shape)[0])
        return Traced(cells, joint_dtype(operands), operands[0])

    return finish(results, blanks) if single else tuple(map(finish, results, blanks))
