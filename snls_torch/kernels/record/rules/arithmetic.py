"""Sums, products and powers of entries, and the parts of complex numbers."""

import math
import operator
from collections.abc import Callable

from ...errors import Untraceable
from ...graph.values import Complex, modulus, reciprocal
from .. import elementary
from ..dtypes import is_floating
from ..table import elementwise
from ..tensor import Operand, Traced, lift, pointwise

LARGEST_WHOLE_POWER = 16  # that is multiplied out


@elementwise("add", "__add__")
def add(input: Operand, other: Operand, *, alpha: complex = 1) -> Traced:
    return pointwise(lambda x, y, factor: x + factor * y, input, other, alpha)


@elementwise("sub", "subtract", "__sub__")
def sub(input: Operand, other: Operand, *, alpha: complex = 1) -> Traced:
    return pointwise(lambda x, y, factor: x - factor * y, input, other, alpha)


@elementwise("mul", "multiply", "__mul__")
def mul(input: Operand, other: Operand) -> Traced:
    return pointwise(operator.mul, input, other)


@elementwise("div", "divide", "true_divide", "__truediv__", "__div__")
def div(input: Operand, other: Operand, *, rounding_mode: None = None) -> Traced:
    if rounding_mode is not None:
        raise TypeError(f"rounding_mode={rounding_mode!r}")
    return mul(inverse(other), input)


@elementwise("reciprocal")
def inverse(input: Operand) -> Traced:
    return pointwise(reciprocal, input, singular=True)


@elementwise("neg", "negative", "__neg__")
def neg(input: Traced) -> Traced:
    return mul(input, -1)


@elementwise("square")
def square(input: Traced) -> Traced:
    return mul(input, input)


@elementwise("sqrt")
def sqrt(input: Operand) -> Traced:
    if lift(input).complex:
        return pointwise(elementary.sqrt, input, singular=True)
    return pointwise(lambda z: Complex(z.real.sqrt()), input, singular=True)


@elementwise("rsqrt")
def rsqrt(input: Traced) -> Traced:
    return inverse(sqrt(input))


def _is_whole(x: Operand) -> bool:
    return isinstance(x, int) or not is_floating(lift(x).dtype)


@elementwise("pow", "__pow__")
def power(input: Operand, exponent: Operand) -> Traced:
    if isinstance(exponent, int | float):
        if exponent == 0.5:
            return sqrt(input)
        if exponent in range(-LARGEST_WHOLE_POWER, LARGEST_WHOLE_POWER + 1):
            count = int(exponent)
            return pointwise(lambda z: elementary.whole_power(z, count), input, singular=count < 0)
    if _is_whole(input) and _is_whole(exponent):
        raise Untraceable("a power of integers")
    if lift(input).complex or lift(exponent).complex:
        return pointwise(elementary.power, input, exponent, singular=True)
    return pointwise(lambda x, p: Complex(elementary.real("pow", x.real, p.real)), input, exponent, singular=True)


@elementwise("abs", "absolute", "__abs__")
def absolute(input: Traced) -> Traced:
    return pointwise(lambda z: Complex(modulus(z)), input, is_complex=False)


@elementwise("hypot")
def hypot(input: Operand, other: Operand) -> Traced:
    return absolute(from_parts(input, other))


@elementwise("angle")
def angle(input: Traced) -> Traced:
    if input.complex:
        return pointwise(lambda z: Complex(elementary.angle(z)), input, is_complex=False, singular=True)
    return pointwise(lambda z: Complex((z.real < 0) * math.pi), input)


@elementwise("complex")
def from_parts(real: Operand, imag: Operand) -> Traced:
    return pointwise(lambda x, y: Complex(x.real, y.real), real, imag, is_complex=True)


@elementwise("polar")
def polar(abs: Operand, angle: Operand) -> Traced:
    return mul(pointwise(lambda z: elementary.cis(z.real), angle, is_complex=True), abs)


def _view(function: Callable[[Complex], Complex], x: Traced, is_complex: bool) -> Traced:
    dtype = x.dtype.to_real() if x.complex and not is_complex else x.dtype
    return Traced(pointwise(function, x).cells, dtype, view_of=x)


@elementwise("real")
def real(input: Traced) -> Traced:
    return _view(lambda z: Complex(z.real), input, is_complex=False)


@elementwise("imag")
def imag(input: Traced) -> Traced:
    return _view(lambda z: Complex(z.imag), input, is_complex=False)


@elementwise("conj_physical")
def conj_physical(input: Traced) -> Traced:
    return pointwise(Complex.conj, input)


@elementwise("conj")
def conj(input: Traced) -> Traced:
    return _view(Complex.conj, input, input.complex)
