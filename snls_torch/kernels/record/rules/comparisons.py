"""Masks, and the choices that are made with them. At a tie, each has the slope that torch gives it."""

import operator
from collections.abc import Callable

import torch
from torch import Tensor

from ...errors import Untraceable
from ...graph.values import Complex, Value, select
from ..dtypes import truth
from ..table import elementwise
from ..tensor import Operand, Traced, lift, pointwise


def of_reals(function: Callable[..., Value], *operands: Operand, singular: bool = False) -> Traced:
    if any(lift(x).complex for x in operands):
        raise Untraceable("complex numbers in an operation that a kernel has only for real ones")
    return pointwise(lambda *z: Complex(function(*[x.real for x in z])), *operands, singular=singular)


def _equal(a: Value, b: Value) -> Value:
    return select(a <= b, b <= a, 0)


@elementwise("lt", "less", "__lt__")
def less(input: Operand, other: Operand) -> Traced:
    return of_reals(operator.lt, input, other)


@elementwise("le", "less_equal", "__le__")
def less_equal(input: Operand, other: Operand) -> Traced:
    return of_reals(operator.le, input, other)


@elementwise("gt", "greater", "__gt__")
def greater(input: Operand, other: Operand) -> Traced:
    return less(other, input)


@elementwise("ge", "greater_equal", "__ge__")
def greater_equal(input: Operand, other: Operand) -> Traced:
    return less_equal(other, input)


@elementwise("eq", "__eq__")
def equal(input: Operand, other: Operand) -> Traced:
    return of_reals(_equal, input, other)


@elementwise("ne", "not_equal", "__ne__")
def not_equal(input: Operand, other: Operand) -> Traced:
    return of_reals(lambda a, b: select(_equal(a, b), 0, 1), input, other)


def _of_masks(function: Callable[..., Value], *masks: Operand) -> Traced:
    if not all(isinstance(mask, bool) or lift(mask).dtype == torch.bool for mask in masks):
        raise Untraceable("logic on anything but masks")
    return of_reals(function, *masks)


@elementwise("logical_and", "bitwise_and", "__and__")
def both(input: Operand, other: Operand) -> Traced:
    return _of_masks(lambda a, b: select(a, truth(b), 0), input, other)


@elementwise("logical_or", "bitwise_or", "__or__")
def either(input: Operand, other: Operand) -> Traced:
    return _of_masks(lambda a, b: select(a, 1, truth(b)), input, other)


@elementwise("logical_not", "bitwise_not", "__invert__")
def negation(input: Traced) -> Traced:
    return _of_masks(lambda a: select(a, 0, 1), input)


@elementwise("where", within=[torch])
def where(condition: Operand, input: Operand, other: Operand) -> Traced:
    def chosen(mask: Complex, a: Complex, b: Complex) -> Complex:
        return Complex(select(mask.real, a.real, b.real), select(mask.real, a.imag, b.imag))

    return pointwise(chosen, condition, input, other)


@elementwise("where", within=[Tensor])
def where_method(self: Operand, condition: Operand, other: Operand) -> Traced:
    return where(condition, self, other)


@elementwise("maximum")
def maximum(input: Operand, other: Operand) -> Traced:
    """The mean shares the gradient at a tie, and passes on a NaN."""
    return of_reals(lambda a, b: select(a < b, b, select(b < a, a, 0.5 * (a + b))), input, other)


@elementwise("minimum")
def minimum(input: Operand, other: Operand) -> Traced:
    return of_reals(lambda a, b: select(a < b, a, select(b < a, b, 0.5 * (a + b))), input, other)


def _bounded(x: Value, is_beyond: Value, bound: Value) -> Value:
    """A bound that is NaN makes the result NaN."""
    if bound.node is not None and not bound.node.constant:
        is_beyond = select(bound <= bound, is_beyond, 1)
    return select(is_beyond, bound, x)


@elementwise("clamp_min")
def clamp_min(input: Operand, min: Operand) -> Traced:
    return of_reals(lambda x, bound: _bounded(x, x < bound, bound), input, min)


@elementwise("clamp_max")
def clamp_max(input: Operand, max: Operand) -> Traced:
    return of_reals(lambda x, bound: _bounded(x, bound < x, bound), input, max)


@elementwise("clamp", "clip")
def clamp(input: Operand, min: Operand | None = None, max: Operand | None = None) -> Operand:
    if isinstance(min, Traced) and max is not None:  # where the bounds meet, torch gives the lower one no gradient
        min = of_reals(lambda low, high: select(low < high, low, low.detach()), min, max)
    if min is not None:
        input = clamp_min(input, min)
    return input if max is None else clamp_max(input, max)
