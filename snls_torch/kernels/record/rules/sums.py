"""Sums along axes, norms, products with constant matrices, and series."""

import functools
import operator
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import torch
from numpy.lib.array_utils import normalize_axis_tuple
from torch import Tensor

from ....model.precision import superposed
from ....model.series import sum_terms
from ...errors import Untraceable
from ...graph import barriers
from ...graph.nodes import current
from ...graph.values import Complex
from .. import dtypes, rows
from ..table import RULES, Rule, rule
from ..tensor import Traced, converted, each, lift, pointwise
from .arithmetic import mul
from .casts import cast

Axes = int | Sequence[int] | None


def _axes(x: Traced, dim: Axes) -> tuple[int, ...]:
    """To torch, no axes are all of them."""
    return (() if dim is None else normalize_axis_tuple(dim, x.ndim)) or tuple(range(x.ndim))


@rule("sum")
def total(input: Traced, dim: Axes = None, keepdim: bool = False, *, dtype: torch.dtype | None = None) -> Traced:
    if dtype is not None:
        input = cast(input, dtype)
    elif dtypes.is_floating(input.dtype):
        dtype = input.dtype
    axes = _axes(input, dim)
    of_the_grid = {*range(input.ndim - len(rows.shape_of(input.length)), input.ndim)}
    if 0 < len(of_the_grid.intersection(axes)) < len(of_the_grid):
        raise Untraceable("a sum over only some axes of the grid")
    cells = each(rows.total, input.cells) if input.ndim - 1 in axes else input.cells
    add = np.frompyfunc(functools.partial(rows.pointwise, operator.add), 2, 1, identity=None)
    cells = add.reduce(cells, axes, keepdims=True)
    result = Traced(cells if keepdim else cells.squeeze(axes), dtypes.floating(input.complex))
    return converted(result, dtype or torch.int64)


@rule("mean")
def mean(input: Traced, dim: Axes = None, keepdim: bool = False, *, dtype: torch.dtype | None = None) -> Traced:
    result: Any = total(input, dim, keepdim, dtype=dtype)
    if not dtypes.is_floating(result.dtype):
        raise TypeError(f"a mean in {result.dtype}")
    return result / (input.shape.numel() // result.shape.numel())


def _euclidean(x: Traced, is_euclidean: bool, dim: Axes, keepdim: bool, dtype: torch.dtype | None) -> Traced:
    """The root of the sum of the squares."""
    x = x if dtype is None else cast(x, dtype)
    if not is_euclidean or not dtypes.is_floating(x.dtype):
        raise Untraceable("a norm other than that of L2")
    squares = total(pointwise(lambda z: Complex(z.abs2()), x, is_complex=False), dim, keepdim)
    return converted(pointwise(lambda z: Complex(z.real.sqrt("modulus")), squares, singular=True), x.dtype.to_real())


@rule("vector_norm", within=[torch.linalg])
def vector_norm(
    x: Traced, ord: float = 2, dim: Axes = None, keepdim: bool = False, *, dtype: torch.dtype | None = None
) -> Traced:
    return _euclidean(x, ord == 2, dim, keepdim, dtype)


@rule("norm", within=[torch.linalg])
def linalg_norm(
    input: Traced, ord: Any = None, dim: Axes = None, keepdim: bool = False, *, dtype: torch.dtype | None = None
) -> Traced:
    """Over two axes, the order 2 is the largest singular value."""
    euclidean_order = 2 if len(_axes(input, dim)) == 1 else "fro"
    return _euclidean(input, ord in (None, euclidean_order), dim, keepdim, dtype)


@rule("norm", within=[torch])
def norm(
    input: Traced,
    p: Any = "fro",
    dim: Axes = None,
    keepdim: bool = False,
    out: None = None,
    dtype: torch.dtype | None = None,
) -> Traced:
    if out is not None:
        raise TypeError("out")
    return _euclidean(input, p in (None, 2, "fro"), dim, keepdim, dtype)


@rule("norm", within=[Tensor])
def norm_method(
    self: Traced, p: Any = "fro", dim: Axes = None, keepdim: bool = False, dtype: torch.dtype | None = None
) -> Traced:
    return norm(self, p, dim, keepdim, dtype=dtype)


def summed(count: int, terms: Callable[[int], Sequence[Traced]]) -> list[Traced]:
    """Sums of `count` terms, in a loop. `terms(scope)` is one of each."""
    if current().notes.setdefault("in a series", False):
        raise Untraceable("a series within a series")
    current().notes["in a series"] = True
    scope = current().new_scope(count)
    tensors = terms(scope)
    cells = [row for x in tensors for row in x.cells.flat]
    sums = iter(barriers.series(scope, [y for row in cells for z in rows.values(row) for y in z]))
    current().notes["in a series"] = False
    return [Traced(each(lambda row: rows.like(row, sums), x.cells), x.dtype) for x in tensors]


def _sum_terms(term: Callable[..., Sequence[Traced]], like: Traced, *tables: Tensor) -> list[Traced]:
    return summed(len(tables[0]), lambda scope: term(*[lift(table, scope) for table in tables]))


def _through(x: Traced, first: Tensor, second: Any) -> Traced:
    """x @ first @ second, in a loop over the inner axis. `second` is a constant, or a `Matrix`."""

    def term(scope: int) -> list[Traced]:
        row = second.row(scope) if hasattr(second, "row") else lift(second, scope)
        weight: Any = total(mul(x, lift(first.T, scope)), -1, keepdim=True)
        return [mul(weight[(..., *[None] * (len(rows.shape_of(row.length)) - 1))], row)]

    (product,) = summed(first.shape[1], term)
    return converted(product, x.dtype) if dtypes.is_narrow(x.dtype) else product


def _require_matrices(x: Any, *matrices: Any) -> None:
    for matrix in matrices:
        is_constant = isinstance(matrix, Tensor) and matrix.ndim == 2
        if not is_constant and not hasattr(matrix, "row"):
            raise Untraceable("the operation matmul, other than with a constant matrix on the right")
        if x.shape[-1] != matrix.shape[-2]:
            raise TypeError(f"shapes {tuple(x.shape)} and {tuple(matrix.shape)}")
        x = matrix


@rule("multi_dot", within=[torch.linalg])
def multi_dot(tensors: Sequence[Any]) -> Traced:
    _require_matrices(*tensors)
    return matmul(*tensors) if len(tensors) == 2 else _through(*tensors)


@rule("matmul", "__matmul__", within=[torch, Tensor, torch.linalg])
def matmul(input: Traced, other: Any) -> Traced:
    _require_matrices(input, other)
    return _through(input, torch.eye(other.shape[-2]), other)


def _superposed(weights: Traced, functions: Any, ndim: int) -> Traced:
    return _through(weights, torch.eye(functions.shape[-1 - ndim]), functions)


RULES[sum_terms] = Rule(_sum_terms)
RULES[superposed] = Rule(_superposed)
