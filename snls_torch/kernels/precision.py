"""Early iterations in single precision, where a register holds twice the lanes.

Only the cubic integral is rounded. An iteration whose own error is larger than that rounding loses nothing by it,
and unless the tolerance is above it, the last iteration is in double precision.
"""

from typing import Any

from llvmlite import ir
from numba import types
from numba.extending import intrinsic

from .algebra import Complex, Real
from .compile import inline, routine
from .layout import RESULT, STAGE, Space
from .rows import get, put, rows_of
from .vectors import Vector, pack, register_type, unpack


@intrinsic
def _narrow(typing: Any, low: Any, high: Any) -> Any:
    """Two vectors in double precision as one in single."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        first, second = (unpack(context, builder, value, low, low.dtype) for value in values)
        kind = register_type(types.float32)
        joined = first.shuffle(second, list(range(kind.count)))
        return pack(Complex(*[Real(builder, builder.fptrunc(part.value, kind)) for part in joined.leaves()]))

    return Vector(types.float32, True)(low, high), generate


def _widen(half: int) -> Any:
    @intrinsic
    def widen(typing: Any, z: Any) -> Any:
        def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
            whole, count = unpack(context, builder, values[0], z, z.dtype), register_type(types.float64).count
            parts = whole.shuffle(whole, list(range(half * count, (half + 1) * count))).leaves()
            kind = ir.VectorType(ir.DoubleType(), count)
            return pack(Complex(*[Real(builder, builder.fpext(part.value, kind)) for part in parts]))

        return Vector(types.float64, True)(z), generate

    return widen


_low_half, _high_half = _widen(0), _widen(1)


@inline
def single_space(arrays: Any, products: int) -> Any:
    """The workspace in single precision, for a run that has one."""
    if arrays is None:
        return None
    table, slots, memory, shape = arrays
    return Space(rows_of(memory), rows_of(table), slots, shape, products, None)


def on_values(integral: Any) -> Any:
    """`integral` in single precision, for a stage that holds values on the grid."""

    @routine
    def rounded(space: Space, single: Space) -> None:
        for j in range(single.shape.blocks):
            single.work[STAGE, j] = _narrow(space.work[STAGE, 2 * j], space.work[STAGE, 2 * j + 1])
        integral(single)
        for j in range(single.shape.blocks):
            result = single.work[RESULT, j]
            space.work[RESULT, 2 * j], space.work[RESULT, 2 * j + 1] = _low_half(result), _high_half(result)

    return rounded


def on_modes(integral: Any) -> Any:
    """The same for a stage that holds modes, whose order depends on the lanes."""

    @routine
    def rounded(space: Space, single: Space) -> None:
        for mode in range(space.shape.n):
            put(single.work, STAGE, single.slots[mode], get(space.work, STAGE, space.slots[mode]))
        integral(single)
        for mode in range(space.shape.n):
            put(space.work, RESULT, space.slots[mode], get(single.work, RESULT, single.slots[mode]))

    return rounded
