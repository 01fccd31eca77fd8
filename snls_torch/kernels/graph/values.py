"""Arithmetic on nodes, simplified as it is written.

A value is a node times a signed power of two, which rides along until an addition or a table takes it in for free.
So signs, conjugates, factors of i and the normalisation of transforms cost nothing, and zeros fold away.
"""

import math
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from .nodes import Node, current, node

# A scale stays within this factor of 1, and so a node within it of the formula's own value. Without a bound, each
# product of two fields would square the scale, and the nodes of a deep step would overflow.
LARGEST_SCALE = 2.0**24


def copy(x: Node, size: int, bits: int) -> Node:
    return x if (x.size, x.bits) == (size, bits) else node("copy", [x], None, size, bits)


def pointwise(op: str, *args: Node, attr: Any = None) -> Node:
    """Constants take the precision of the other arguments."""
    bits = min((arg.bits for arg in args if not arg.constant), default=64)
    return node(op, [copy(arg, arg.size, bits) for arg in args], attr, max(arg.size for arg in args), bits)


def _times(factor: float, x: Node) -> Node:
    return x if factor == 1 else pointwise("scale", x, attr=factor)


def _is_moderate(scale: float) -> bool:
    return 1 / LARGEST_SCALE <= abs(scale) <= LARGEST_SCALE


class Value:
    """`scale * node`, or just the number `scale`."""

    def __init__(self, node: Node | None, scale: float = 1.0) -> None:
        self.node = node if scale else None
        self.scale = float(scale)
        if self.node is not None and not _is_moderate(scale):
            self.node = _times(abs(scale), self.node)
            self.scale = math.copysign(1, scale)

    @staticmethod
    def of(x: "Value | float") -> "Value":
        return x if isinstance(x, Value) else Value(None, x)

    def __bool__(self) -> bool:
        """False for a value that is known to be zero."""
        return self.scale != 0

    def whole(self) -> Node:
        if self.node is None:  # one NaN equals another only if it is the same object
            return node("number", attr=math.nan if math.isnan(self.scale) else self.scale)
        return _times(self.scale, self.node)

    def _factored(self) -> tuple[Node, float]:
        return (self.whole(), 1.0) if self.node is None else (self.node, self.scale)

    def __add__(self, other: Any) -> "Value":
        if not (other := Value.of(other)) or not self:
            return other or self
        if self.node is other.node:
            return Value(self.node) * (self.scale + other.scale)
        terms = self._factored(), other._factored()
        (a, scale), (b, rest) = sorted(terms, key=lambda term: (-abs(term[1]), -term[1], term[0].index))
        return Value(pointwise("add", a, b, attr=rest / scale), scale)

    def __mul__(self, other: Any) -> "Value":
        other = Value.of(other)
        for a, b in ((self, other), (other, self)):
            if b.node is None and (a.node is None or abs(math.frexp(b.scale)[0]) in (0, 0.5)):
                return Value(a.node, a.scale * b.scale)
        (x, first), (y, second) = sorted([self._factored(), other._factored()], key=lambda t: t[0].index)
        scale = first * second
        if x is y and x.op == "modulus":
            return Value(x.args[0], scale)
        if x is y and x.op == "hypot":
            return Complex(*map(Value, x.args)).abs2() * scale
        if x.constant != y.constant and abs(scale) <= 1 / 16:  # keeps the magnitudes those of the formula
            x, y = (_times(abs(scale), z) if z.constant else z for z in (x, y))
            scale = math.copysign(1, scale)
        elif not _is_moderate(scale):
            x = _times(abs(first), x)
            y = _times(abs(second), y)
            scale = math.copysign(1, scale)
        return Value(pointwise("mul", x, y), scale)

    __radd__, __rmul__ = __add__, __mul__

    def __neg__(self) -> "Value":
        return Value(self.node, -self.scale)

    def __sub__(self, other: Any) -> "Value":
        return self + -other

    def __rsub__(self, other: Any) -> "Value":
        return -self + other

    def __truediv__(self, other: Any) -> "Value":
        return self * Value.of(other).reciprocal()

    def reciprocal(self) -> "Value":
        x, scale = self._factored()
        return Value(None, 1 / self.scale) if self and not self.node else Value(pointwise("reciprocal", x), 1 / scale)

    def __lt__(self, other: Any) -> "Value":
        return Value(pointwise("less", self.whole(), Value.of(other).whole()))

    def __gt__(self, other: Any) -> "Value":
        return Value.of(other) < self

    def __le__(self, other: Any) -> "Value":
        return Value(pointwise("at most", self.whole(), Value.of(other).whole()))

    def sqrt(self, op: str = "sqrt") -> "Value":
        return Value(pointwise(op, self.whole()))

    def to(self, bits: int) -> "Value":
        if self.node is None:
            return self
        if bits < self.node.bits and not 1 / 16 < abs(self.scale) < 16:  # it is the value that has to fit
            return Value(self.whole()).to(bits)
        return Value(copy(self.node, self.node.size, bits), self.scale)

    def detach(self) -> "Value":
        x = self.whole()
        return Value(node("copy", [x], "detached", x.size, x.bits))


ZERO = Value(None, 0.0)


def select(mask: Value, a: Value | float, b: Value | float) -> Value:
    """`a` where the mask is not zero, and `b` elsewhere, even if the other is NaN."""
    a, b = Value.of(a), Value.of(b)
    if mask.node is None or not (a or b):
        return a if mask else b
    scale = next((x.scale for x in (a, b) if x.node), 1.0)
    return Value(pointwise("select", mask.whole(), (a / scale).whole(), (b / scale).whole()), scale)


def maximum(a: Value, b: Value | float) -> Value:
    """NaN if `a` is."""
    return select(a < b, b, a)


def table(values: Any, row: bool = True, series: int = 0, size: int = 0) -> Value:
    """A row or a uniform that is an argument of the kernel. In a series, axis 0 of `values` runs over its terms.

    With a `size`, the row is a whole grid of several axes, to which the values broadcast.
    """
    tables = current().tables
    tables.append(np.asarray(values, float))
    args = [node("term", attr=(series,))] if series else []
    return Value(node("table", args, len(tables) - 1, size or (tables[-1].shape[-1] if row else 0)))


@dataclass(frozen=True, slots=True)
class Complex:
    """A pair of values, or of anything else that has their arithmetic."""

    real: Any
    imag: Any = ZERO

    def __iter__(self) -> Any:
        return iter((self.real, self.imag))

    def map(self, function: Any) -> Self:
        return type(self)(function(self.real), function(self.imag))

    def __add__(self, other: "Complex") -> "Complex":
        return Complex(self.real + other.real, self.imag + other.imag)

    def __sub__(self, other: "Complex") -> "Complex":
        return Complex(self.real - other.real, self.imag - other.imag)

    def __mul__(self, other: Any) -> "Complex":
        if not isinstance(other, Complex):
            return Complex(self.real * other, self.imag * other)
        return Complex(self.real * other.real - self.imag * other.imag, self.real * other.imag + self.imag * other.real)

    def conj(self) -> "Complex":
        return Complex(self.real, -self.imag)

    def times_i(self) -> "Complex":
        return Complex(-self.imag, self.real)

    def abs2(self) -> Any:
        return self.real * self.real + self.imag * self.imag


def modulus(z: Complex) -> Value:
    """It neither overflows nor underflows where its square would. Its derivative at 0 counts as 0."""
    if not z.imag:
        return select(z.real < 0, -z.real, select(z.real, z.real, 0))
    factor = next((abs(part.scale) for part in z if part.node), 1.0)
    parts = [Value(part.node, abs(part.scale) / factor).whole() for part in z]
    return Value(pointwise("hypot", *parts), factor)


def reciprocal(z: Complex) -> Complex:
    """1 / z, also where |z|^2 would overflow or underflow."""
    if not z.imag:
        return Complex(z.real.reciprocal())
    if z.real.node is None and abs(z.real.scale) == 1:  # a resolvent 1 / (1 + iw), which is never near a pole
        return z.conj() * z.abs2().reciprocal()
    real, imag = (maximum(part, -part) for part in z)
    factor = maximum(real, imag).reciprocal().detach()  # any will do, since it cancels
    near_one = z * factor
    return near_one.conj() * (near_one.abs2().reciprocal() * factor)
