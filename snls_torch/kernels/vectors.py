"""A Numba type for one SIMD register's worth of numbers, so that kernels read like scalar code.

A vector is real or complex (real and imaginary parts in separate registers), and may carry a tangent.
`+ - *` work between vectors and real scalars.
"""

import functools
import operator
import os
from collections.abc import Callable
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core.registry import cpu_target
from numba.core.typing.templates import AbstractTemplate, infer_global
from numba.extending import intrinsic, lower_builtin, models, overload, overload_attribute, register_model

from .algebra import Complex, Dual, Real, linear


@functools.cache
def lanes(bits: int) -> int:
    """How many floats of this size a vector holds. SNLS_VECTOR_BITS (256 or 512) selects another CPU's code."""
    if (chosen := os.environ.get("SNLS_VECTOR_BITS")) in ("256", "512"):
        return int(chosen) // bits
    features = cpu_target.target_context.codegen().magic_tuple()[2]
    return (512 if "+avx512f" in features else 256) // bits


class Vector(types.Type):
    def __init__(self, dtype: Any, is_complex: bool, is_dual: bool = False) -> None:
        self.dtype, self.is_complex, self.is_dual = dtype, is_complex, is_dual
        super().__init__(f"Vector({dtype}, complex={is_complex}, dual={is_dual})")


def register_type(dtype: Any) -> Any:
    return ir.VectorType(ir.DoubleType() if dtype.bitwidth == 64 else ir.FloatType(), lanes(dtype.bitwidth))


@register_model(Vector)
class _VectorModel(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: Vector) -> None:
        registers = (1 + kind.is_complex) * (1 + kind.is_dual)
        super().__init__(manager, kind, ir.ArrayType(register_type(kind.dtype), registers))


def pack(x: Any) -> Any:
    leaves = x.leaves()
    packed = ir.Constant(ir.ArrayType(leaves[0].value.type, len(leaves)), ir.Undefined)
    for index, leaf in enumerate(leaves):
        packed = leaf.builder.insert_value(packed, leaf.value, index)
    return packed


def unpack(context: Any, builder: Any, value: Any, kind: Any, dtype: Any) -> Any:
    """The algebra object of a vector, or of a real scalar repeated in every lane."""
    if not isinstance(kind, Vector):
        empty = ir.Constant(register_type(dtype), ir.Undefined)
        first = Real(
            builder, builder.insert_element(empty, context.cast(builder, value, kind, dtype), ir.IntType(32)(0))
        )
        return first.shuffle(first, [0] * empty.type.count)
    parts: list[Any] = [Real(builder, builder.extract_value(value, index)) for index in range(value.type.count)]
    if kind.is_complex:
        parts = [Complex(*pair) for pair in zip(parts[::2], parts[1::2], strict=True)]
    return Dual(*parts) if kind.is_dual else parts[0]


def _lower(emit: Callable[..., Any], kinds: tuple[Any, ...], **result: bool) -> Any:
    """Type and emit an operation. The result is complex or dual if an operand is, unless `result` says otherwise."""
    vectors = [kind for kind in kinds if isinstance(kind, Vector)]
    dtype = vectors[0].dtype
    flags = {"is_complex": any(v.is_complex for v in vectors), "is_dual": any(v.is_dual for v in vectors)}

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        operands = [unpack(context, builder, *pair, dtype) for pair in zip(values, signature.args, strict=True)]
        return pack(emit(*operands))

    return Vector(dtype, **flags | result)(*kinds), generate


def _unary(emit: Callable[[Any], Any], **result: bool) -> Any:
    return intrinsic(lambda typing, x: _lower(emit, (x,), **result))


def _binary(emit: Callable[[Any, Any], Any], **result: bool) -> Any:
    return intrinsic(lambda typing, x, y: _lower(emit, (x, y), **result))


def _dot(x: Any, y: Any) -> Any:
    real, imag = operator.attrgetter("real"), operator.attrgetter("imag")
    return linear(real, x) * linear(real, y) + linear(imag, x) * linear(imag, y)


conj = _unary(lambda z: linear(Complex.conj, z))
times_i = _unary(lambda z: linear(Complex.times_i, z))
lane_sum = _unary(lambda x: linear(lambda part: part.lane_sum(), x))
reciprocal = _unary(lambda x: x.reciprocal())
zero_like = _unary(lambda x: linear(lambda z: Complex(*[z.real.constant(0.0)] * 2), x))
abs2 = _unary(lambda z: _dot(z, z), is_complex=False)
dot = _binary(_dot, is_complex=False)
"""Re(conj(x) y)."""
make_complex = _binary(Complex, is_complex=True)
unknown = _unary(lambda x: x.tangent if isinstance(x, Dual) else x, is_dual=False)
"""The part that an iteration solves for: the tangent if there is one, else the value."""


@intrinsic
def total(typing: Any, x: Any) -> Any:
    """The sum of a real vector's lanes, as a float64."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        summed = unpack(context, builder, values[0], x, x.dtype).lane_sum().value
        return context.cast(builder, builder.extract_element(summed, ir.IntType(32)(0)), x.dtype, types.float64)

    return types.float64(x), generate


def nearest(x: Any) -> Any:
    """The nearest whole number, as a float. In kernels it takes scalars and vectors."""
    return np.rint(x)


overload(nearest)(lambda x: (lambda x: np.rint(x)) if isinstance(x, types.Float) else None)


def _define(function: Any, emit: Callable[..., Any], *patterns: tuple[Any, ...]) -> None:
    """Give a Python operator or function its meaning on vectors. Lowering it directly keeps compilation short."""

    @infer_global(function)
    class Typing(AbstractTemplate):
        def generic(self, kinds: Any, keywords: Any) -> Any:
            return _lower(emit, kinds)[0] if any(isinstance(kind, Vector) for kind in kinds) else None

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return _lower(emit, signature.args)[1](context, builder, signature, values)

    for pattern in patterns:
        lower_builtin(function, *pattern)(generate)


def _define_part(name: str) -> None:
    part = _unary(lambda z: linear(operator.attrgetter(name), z), is_complex=False)
    overload_attribute(Vector, name, inline="always")(lambda z: lambda z: part(z))


for _operator in (operator.add, operator.sub, operator.mul):
    _define(_operator, _operator, (Vector, Vector), (Vector, types.Number), (types.Number, Vector))
_define(operator.iadd, operator.add, (Vector, Vector))
_define(operator.neg, operator.neg, (Vector,))
_define(abs, lambda x: x.call("fabs"), (Vector,))
_define(nearest, lambda x: x.call("rint"), (Vector,))
_define_part("real")
_define_part("imag")
