"""Tables of complex vectors: `rows[r, j]` is block `j` of row `r`, the points j * lanes to (j + 1) * lanes - 1.

A row is one block longer than it needs to be, so that the rows of a pass fall into different cache sets. An index
may run on into the next row, which makes two rows one row of twice the length.

Dual rows pair a table with a table of tangents. A load gives both and a store writes the tangent alone. Running a
map on plain rows and then on dual rows therefore differentiates it, and the compiler drops the work on the values.
For that, no field that enters a product may have been overwritten.
"""

import operator
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.core.typing.templates import AbstractTemplate, infer_global
from numba.extending import intrinsic, lower_builtin, models, register_model

from .algebra import Complex, Dual, Real
from .compile import inline
from .vectors import Vector, lanes, pack, register_type, unpack

ALIGNMENT = 64


def allocate(rows: int, size: int, dtype: Any) -> np.ndarray:
    """Zeroed, aligned memory for `rows` rows of `size` complex points."""
    item = np.dtype(dtype).itemsize
    width = lanes(8 * item)
    count = rows * (size + width) * 2
    memory = np.zeros(count + ALIGNMENT // item, dtype)
    start = -memory.__array_interface__["data"][0] % ALIGNMENT // item
    return memory[start : start + count].reshape(rows, -1, 2, width)


def fill(table: np.ndarray, row: int, values: np.ndarray) -> None:
    """Write complex values from the start of a row."""
    width = table.shape[-1]
    blocks = np.pad(values, (0, -len(values) % width)).reshape(-1, width)
    table[row:].reshape(-1, 2, width)[: len(blocks)] = np.stack([blocks.real, blocks.imag], 1)


class Rows(types.Type):
    def __init__(self, dtype: Any, is_dual: bool = False) -> None:
        self.dtype, self.is_dual = dtype, is_dual
        super().__init__(f"Rows({dtype}, dual={is_dual})")


@register_model(Rows)
class _RowsModel(models.StructModel):
    def __init__(self, manager: Any, kind: Rows) -> None:
        pointers = ["values", "tangents"] if kind.is_dual else ["values"]
        super().__init__(manager, kind, [("stride", types.intp), *[(p, types.CPointer(kind.dtype)) for p in pointers]])


class Access:
    """Emits the loads and stores of a `Rows` value."""

    def __init__(self, context: Any, builder: Any, kind: Rows, value: Any) -> None:
        self.builder, self.kind = builder, kind
        self.fields = cgutils.create_struct_proxy(kind)(context, builder, value=value)
        self.written = self.fields.tangents if kind.is_dual else self.fields.values

    def _registers(self, base: Any, row: Any, block: Any) -> list[Any]:
        builder = self.builder
        blocks = builder.bitcast(base, ir.ArrayType(register_type(self.kind.dtype), 2).as_pointer())
        start = builder.gep(blocks, [builder.mul(row, self.fields.stride)], inbounds=True)
        return [builder.gep(start, [block, ir.IntType(32)(part)], inbounds=True) for part in (0, 1)]

    def load(self, row: Any, block: Any) -> Any:
        def read(base: Any) -> Complex:
            return Complex(*[Real(self.builder, self.builder.load(p)) for p in self._registers(base, row, block)])

        values = read(self.fields.values)
        return Dual(values, read(self.fields.tangents)) if self.kind.is_dual else values

    def store(self, row: Any, block: Any, z: Any) -> None:
        parts = (z.tangent if self.kind.is_dual else z).leaves()
        for pointer, part in zip(self._registers(self.written, row, block), parts, strict=True):
            self.builder.store(part.value, pointer)


@infer_global(operator.getitem)
class _TypeLoad(AbstractTemplate):
    def generic(self, kinds: Any, keywords: Any) -> Any:
        rows = kinds[0]
        if isinstance(rows, Rows):
            return Vector(rows.dtype, True, rows.is_dual)(rows, types.UniTuple(types.intp, 2))
        return None


@infer_global(operator.setitem)
class _TypeStore(AbstractTemplate):
    def generic(self, kinds: Any, keywords: Any) -> Any:
        rows = kinds[0]
        if isinstance(rows, Rows) and kinds[2] == Vector(rows.dtype, True, rows.is_dual):
            return types.none(rows, types.UniTuple(types.intp, 2), kinds[2])
        return None


@lower_builtin(operator.getitem, Rows, types.UniTuple)
def _load(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    return pack(Access(context, builder, signature.args[0], values[0]).load(*cgutils.unpack_tuple(builder, values[1])))


@lower_builtin(operator.setitem, Rows, types.UniTuple, Vector)
def _store(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    rows, _, vector = signature.args
    z = unpack(context, builder, values[2], vector, rows.dtype)
    row, block = cgutils.unpack_tuple(builder, values[1])
    Access(context, builder, rows, values[0]).store(row, block, z)
    return context.get_dummy_value()


def _build(context: Any, builder: Any, kind: Rows, **fields: Any) -> Any:
    rows = cgutils.create_struct_proxy(kind)(context, builder)
    for name, value in fields.items():
        setattr(rows, name, value)
    return rows._getvalue()


@intrinsic
def rows_of(typing: Any, memory: Any) -> Any:
    """The rows in an array from `allocate`."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        array = context.make_array(memory)(context, builder, values[0])
        return _build(
            context, builder, signature.return_type, stride=builder.extract_value(array.shape, 1), values=array.data
        )

    return Rows(memory.dtype)(memory), generate


@intrinsic
def with_tangents(typing: Any, rows: Any, tangents: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        first, second = (Access(context, builder, rows, value).fields for value in values)
        kind = signature.return_type
        return _build(context, builder, kind, stride=first.stride, values=first.values, tangents=second.values)

    return Rows(rows.dtype, is_dual=True)(rows, tangents), generate


@intrinsic
def written(typing: Any, rows: Any) -> Any:
    """The plain rows that stores go to, for linear maps to work on."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        access = Access(context, builder, rows, values[0])
        return _build(context, builder, signature.return_type, stride=access.fields.stride, values=access.written)

    return Rows(rows.dtype)(rows), generate


@intrinsic
def width(typing: Any, rows: Any) -> Any:
    """The lanes in a block: a constant."""
    return types.intp(rows), lambda context, *_: context.get_constant(types.intp, lanes(rows.dtype.bitwidth))


@intrinsic
def _scalars(typing: Any, rows: Any, row: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        access = Access(context, builder, rows, values[0])
        start = access._registers(access.written, values[1], values[1].type(0))[0]
        return builder.bitcast(start, access.written.type)

    return types.CPointer(rows.dtype)(rows, types.intp), generate


@inline
def get(rows: Any, row: int, point: int) -> complex:
    scalars, at = _scalars(rows, row), point + (point & -width(rows))
    return complex(scalars[at], scalars[at + width(rows)])


@inline
def put(rows: Any, row: int, point: int, z: complex) -> None:
    scalars, at = _scalars(rows, row), point + (point & -width(rows))
    scalars[at], scalars[at + width(rows)] = z.real, z.imag
