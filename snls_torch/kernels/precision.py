"""The cubic integral in single precision, where a register holds twice the lanes. `iteration` says when."""

from typing import Any

from llvmlite import ir
from numba import types
from numba.extending import intrinsic

from .algebra import Complex, Real
from .compile import inline, routine
from .layout import PRODUCTS, RESULT, STAGE, Single, Space
from .rows import get, put, rows_of, with_tangents, written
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
def single_spaces(arrays: Any) -> Any:
    """The workspace in single precision, plain and dual, for a run that has one."""
    if arrays is None:
        return None
    table, slots, memory, tangent_memory, shape = arrays
    work, tangents = rows_of(memory), rows_of(tangent_memory)
    return Single(
        Space(work, rows_of(table), slots, shape, PRODUCTS, None),
        Space(with_tangents(work, tangents), rows_of(table), slots, shape, PRODUCTS, None),
    )


def in_single(integral: Any, on_grid: bool) -> Any:
    """Modes are copied one by one, because their order depends on the lanes."""

    @routine
    def rounded(space: Space, single: Space, source: int, scale: float, kept: float) -> None:
        """RESULT = kept RESULT + integral(scale source) / scale."""
        wide, narrow, inverse = written(space.work), written(single.work), 1 / scale
        if on_grid:
            for j in range(single.shape.blocks):
                narrow[STAGE, j] = _narrow(scale * wide[source, 2 * j], scale * wide[source, 2 * j + 1])
        else:
            for mode in range(space.shape.n):
                put(narrow, STAGE, single.slots[mode], get(wide, source, space.slots[mode]) * scale)
        integral(single)
        if on_grid:
            for j in range(single.shape.blocks):
                wide[RESULT, 2 * j] = kept * wide[RESULT, 2 * j] + inverse * _low_half(narrow[RESULT, j])
                wide[RESULT, 2 * j + 1] = kept * wide[RESULT, 2 * j + 1] + inverse * _high_half(narrow[RESULT, j])
        else:
            for mode in range(space.shape.n):
                old, new = get(wide, RESULT, space.slots[mode]), get(narrow, RESULT, single.slots[mode])
                put(wide, RESULT, space.slots[mode], kept * old + inverse * new)

    return rounded
