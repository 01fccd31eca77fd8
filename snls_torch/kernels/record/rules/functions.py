"""Exponentials, logarithms, and the trigonometric and hyperbolic functions with their inverses."""

import functools
import math
from collections.abc import Callable

from ...graph.values import Complex
from .. import elementary
from ..table import elementwise
from ..tensor import Operand, Traced, pointwise
from .arithmetic import mul
from .comparisons import of_reals

_OF_COMPLEX = ("exp", "expm1", "sin", "cos", "tan", "sinh", "cosh", "tanh", "sigmoid")
_OF_REAL = ("asin", "acos", "asinh", "acosh", "atanh")


def _of_complex(function: Callable[[Complex], Complex], /, input: Traced) -> Traced:
    return pointwise(function, input, singular=True)


def _of_real(name: str, *operands: Operand) -> Traced:
    """A function of the C library."""
    return of_reals(functools.partial(elementary.real, name), *operands, singular=True)


def _of_one_real(name: str, /, input: Traced) -> Traced:
    return _of_real(name, input)


for _name in _OF_COMPLEX:
    elementwise(_name)(functools.partial(_of_complex, getattr(elementary, _name)))
for _name in _OF_REAL:
    elementwise(_name, f"arc{_name[1:]}")(functools.partial(_of_one_real, _name))


@elementwise("erf")
def erf(input: Traced) -> Traced:
    return _of_real("erf", input)


@elementwise("atan", "arctan")
def atan(input: Traced) -> Traced:
    return _of_real("atan2", input, 1)


@elementwise("atan2", "arctan2")
def atan2(input: Operand, other: Operand) -> Traced:
    return _of_real("atan2", input, other)


@elementwise("exp2")
def exp2(input: Traced) -> Traced:
    return _of_complex(elementary.exp, mul(input, math.log(2)))


@elementwise("log")
def log(input: Traced) -> Traced:
    return _of_complex(elementary.log, input) if input.complex else _of_real("log", input)


@elementwise("log1p")
def log1p(input: Traced) -> Traced:
    return _of_complex(elementary.log1p, input) if input.complex else _of_real("log1p", input)


@elementwise("log2")
def log2(input: Traced) -> Traced:
    return mul(log(input), 1 / math.log(2))


@elementwise("log10")
def log10(input: Traced) -> Traced:
    return mul(log(input), 1 / math.log(10))
