"""Real, complex and dual arithmetic that emits LLVM vector instructions.

These objects exist only while a kernel is being compiled: adding two of them appends an instruction.
"""

from dataclasses import dataclass
from typing import Any

from llvmlite import ir
from numba.core import cgutils

FUSE = ("contract",)


@dataclass(frozen=True)
class Real:
    builder: Any
    value: Any

    def _apply(self, instruction: str, other: Any) -> Any:
        if isinstance(other, float):
            other = self.constant(other)
        if not isinstance(other, Real):
            return NotImplemented
        return Real(self.builder, getattr(self.builder, instruction)(self.value, other.value, flags=FUSE))

    def __add__(self, other: Any) -> Any:
        return self._apply("fadd", other)

    def __sub__(self, other: Any) -> Any:
        return self._apply("fsub", other)

    def __mul__(self, other: Any) -> Any:
        return self._apply("fmul", other)

    def __neg__(self) -> "Real":
        return Real(self.builder, self.builder.fneg(self.value, flags=FUSE))

    def constant(self, number: float) -> "Real":
        return Real(self.builder, ir.Constant(self.value.type, [number] * self.value.type.count))

    def reciprocal(self) -> "Real":
        return self.constant(1.0)._apply("fdiv", self)

    def call(self, intrinsic: str) -> "Real":
        kind = self.value.type
        name = f"llvm.{intrinsic}.v{kind.count}{kind.element.intrinsic_name}"
        function = cgutils.get_or_insert_function(self.builder.module, ir.FunctionType(kind, [kind]), name)
        return Real(self.builder, self.builder.call(function, [self.value]))

    def shuffle(self, other: "Real", lanes: list[int]) -> "Real":
        mask = ir.Constant(ir.VectorType(ir.IntType(32), len(lanes)), lanes)
        return Real(self.builder, self.builder.shuffle_vector(self.value, other.value, mask))

    def lane_sum(self) -> "Real":
        """The sum of the lanes, in every lane."""
        total, count = self, self.value.type.count
        for bit in range(count.bit_length() - 1):
            total = total + total.shuffle(total, [lane ^ (1 << bit) for lane in range(count)])
        return total

    def leaves(self) -> list["Real"]:
        return [self]


class _Extension:
    """What complex and dual numbers share: both are commutative rings over a simpler type."""

    def __radd__(self: Any, other: Any) -> Any:
        return self + other

    def __rmul__(self: Any, other: Any) -> Any:
        return self * other

    def __sub__(self: Any, other: Any) -> Any:
        return self + -other

    def __rsub__(self: Any, other: Any) -> Any:
        return -self + other


@dataclass(frozen=True)
class Complex(_Extension):
    real: Real
    imag: Real

    def __add__(self, other: Any) -> Any:
        if isinstance(other, Complex):
            return Complex(self.real + other.real, self.imag + other.imag)
        return NotImplemented if isinstance(other, Dual) else Complex(self.real + other, self.imag)

    def __mul__(self, other: Any) -> Any:
        if isinstance(other, Complex | complex):
            a, b, c, d = self.real, self.imag, other.real, other.imag
            return Complex(a * c - b * d, a * d + b * c)
        return NotImplemented if isinstance(other, Dual) else Complex(self.real * other, self.imag * other)

    def __neg__(self) -> "Complex":
        return Complex(-self.real, -self.imag)

    def conj(self) -> "Complex":
        return Complex(self.real, -self.imag)

    def times_i(self) -> "Complex":
        return Complex(-self.imag, self.real)

    def shuffle(self, other: "Complex", lanes: list[int]) -> "Complex":
        return Complex(self.real.shuffle(other.real, lanes), self.imag.shuffle(other.imag, lanes))

    def lane_sum(self) -> "Complex":
        return Complex(self.real.lane_sum(), self.imag.lane_sum())

    def leaves(self) -> list[Real]:
        return [self.real, self.imag]


@dataclass(frozen=True)
class Dual(_Extension):
    """A value with its derivative along one direction."""

    value: Any
    tangent: Any

    def __add__(self, other: Any) -> "Dual":
        if isinstance(other, Dual):
            return Dual(self.value + other.value, self.tangent + other.tangent)
        zero_imag = isinstance(other, Complex) and isinstance(self.tangent, Real)
        return Dual(
            self.value + other, Complex(self.tangent, self.tangent.constant(0.0)) if zero_imag else self.tangent
        )

    def __mul__(self, other: Any) -> "Dual":
        if isinstance(other, Dual):
            return Dual(self.value * other.value, self.value * other.tangent + self.tangent * other.value)
        return Dual(self.value * other, self.tangent * other)

    def __neg__(self) -> "Dual":
        return Dual(-self.value, -self.tangent)

    def reciprocal(self) -> "Dual":
        inverse = self.value.reciprocal()
        return Dual(inverse, -self.tangent * inverse * inverse)

    def leaves(self) -> list[Real]:
        return [*self.value.leaves(), *self.tangent.leaves()]


def linear(operation: Any, x: Any) -> Any:
    """Apply a real-linear operation to a value, and to its tangent if it has one."""
    return Dual(operation(x.value), operation(x.tangent)) if isinstance(x, Dual) else operation(x)
