"""Elementary functions of complex values, from those of real ones. A zero imaginary part folds the extra work away."""

import functools
import math
from collections.abc import Callable

from ..graph.barriers import function
from ..graph.values import ZERO, Complex, Value, maximum, select

AT_ZERO = {"sinh": 0, "cosh": 1, "tanh": 0}


def real(name: str, *args: Value) -> Value:
    return Value.of(AT_ZERO[name]) if name in AT_ZERO and not args[0] else function(name, *args)[0]


def cis(x: Value) -> Complex:
    return Complex(*function("cis", x))


def reciprocal(z: Complex) -> Complex:
    return z.conj() * z.abs2().reciprocal() if z.imag else Complex(z.real.reciprocal())


def modulus(z: Complex) -> Value:
    if z.imag:
        return z.abs2().sqrt("modulus")
    return select(z.real < 0, -z.real, select(z.real, z.real, 0))


def angle(z: Complex) -> Value:
    return real("atan2", z.imag, z.real)


def exp(z: Complex) -> Complex:
    return cis(z.imag) * real("exp", z.real)


def log(z: Complex) -> Complex:
    return Complex(0.5 * real("log", z.abs2()), angle(z))


def cosh(z: Complex) -> Complex:
    cosine, sine = cis(z.imag)
    return Complex(real("cosh", z.real) * cosine, real("sinh", z.real) * sine)


def sinh(z: Complex) -> Complex:
    cosine, sine = cis(z.imag)
    return Complex(real("sinh", z.real) * cosine, real("cosh", z.real) * sine)


def tanh(z: Complex) -> Complex:
    (cosine, sine), t = cis(z.imag), real("tanh", z.real)
    return Complex(t * cosine, sine) * reciprocal(Complex(cosine, t * sine))


def expm1(z: Complex) -> Complex:
    half = cis(0.5 * z.imag)
    return cis(z.imag) * real("expm1", z.real) + half.times_i() * (2 * half.imag)


def whole_power(z: Complex, exponent: int) -> Complex:
    if exponent <= 1:
        return whole_power(reciprocal(z), -exponent) if exponent < 0 else z if exponent else Complex(Value.of(1))
    half = whole_power(z, exponent // 2)
    return half * half * z if exponent % 2 else half * half


def power(z: Complex, p: Complex) -> Complex:
    """The principal value."""
    size, phase = modulus(z), angle(z)
    turn = exp(Complex(-p.imag * phase, p.real * phase + p.imag * real("log", select(size, size, 1))))
    return turn * real("pow", size, p.real)


def _of_real(name: str, *args: Complex) -> Complex:
    return Complex(real(name, *[z.real for z in args]))


Function = Callable[..., Complex]
COMPLEX: dict[str, Function] = {
    **{f.__name__: f for f in (reciprocal, exp, expm1, log, cosh, sinh, tanh)},
    "pow": power,
    "cos": lambda z: cosh(z.times_i()),
    "sin": lambda z: Complex(*[*sinh(z.times_i())][::-1]).conj(),
    "tan": lambda z: Complex(*[*tanh(z.times_i())][::-1]).conj(),
    "sqrt": lambda z: cis(0.5 * angle(z)) * modulus(z).sqrt(),
    "log1p": lambda z: Complex(0.5 * real("log1p", z.abs2() + 2 * z.real), real("atan2", z.imag, 1 + z.real)),
    "abs": lambda z: Complex(modulus(z)),
    "angle": lambda z: Complex(angle(z)),
}
_LIBRARY = ["log", "log1p", "pow", "atan2", "asin", "acos", "asinh", "acosh", "atanh", "erf"]
REAL: dict[str, Function] = {
    **COMPLEX,
    **{name: functools.partial(_of_real, name) for name in _LIBRARY},
    "atan": lambda z: Complex(real("atan2", z.real, Value.of(1))),
    "sqrt": lambda z: Complex(z.real.sqrt()),
    "angle": lambda z: Complex((z.real < 0) * math.pi, ZERO),
    "maximum": lambda a, b: Complex(maximum(a.real, b.real)),
    "minimum": lambda a, b: Complex(-maximum(-a.real, -b.real)),
    "lt": lambda a, b: Complex(a.real < b.real),
}
