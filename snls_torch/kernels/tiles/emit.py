"""A pass as one LLVM function, which takes one tile."""

from ..cpu.emit import Emitter
from ..cpu.machine import Machine
from ..cpu.vectors import INT, POINTER, Register
from ..graph.barriers import Array
from ..graph.nodes import Node
from ..kernel import Plan
from ..record.rows import Points
from ..schedule import Call
from . import lines, routines
from .passes import MASK, PARTIAL, ROW, TABLE, Place
from .tiling import Tiling, dense, skewed


class TileEmitter(Emitter):
    """After the arguments of a step come the memory that all tiles of a sample share, and the number of the tile.

    `offsets` says where the kernel's own arrays lie in that memory. The workspace has room for the transforms from
    `scratch` on. The first stride of a tiled table is that of its tiles.
    """

    further = (POINTER, INT)

    def __init__(
        self,
        machine: Machine,
        plan: Plan,
        arrays: list[Array],
        tiling: Tiling | None,
        places: dict[str, Place],
        offsets: dict[str, int],
        scratch: int,
    ) -> None:
        self._tiling, self.places, self.offsets, self.scratch = tiling, places, offsets, scratch
        super().__init__(machine, plan, arrays)

    @property
    def tiling(self) -> Tiling:
        assert self._tiling is not None
        return self._tiling

    def _position(self) -> tuple[Register, Register]:
        """The tile's index on the third axis, and its first line."""
        index, count = self.code.arguments[-1], INT(self.tiling.in_a_plane)
        return self.code.emit("udiv", index, count), self.code.emit("urem", index, count) * self.tiling.width

    def _is_short(self) -> Register:
        return self._position()[1] >= self.tiling.shape[self.tiling.across] - self.tiling.left_over

    def _entries(self, x: Node) -> Register:
        array, (shared, index) = x.attr[0], self.code.arguments[-2:]
        if (place := self.places.get(array.name)) is None:
            return super()._entries(x)
        if place.kind == TABLE:
            return self._argument(array).load(POINTER).at(index * self._argument(array).at(8).load())
        if place.kind == MASK:
            masks = self.machine.table(self.code, self.tiling.in_use(), array.bits)
            return masks.at(self._is_short().cast("zext", INT) * (self.tiling.size * array.bits // 8))
        start = shared.at(self.offsets[array.name])
        return start.at(index * (array.bits // 8)) if place.kind == PARTIAL and x.op == "write" else start

    def _move(self, call: Call, rows: list[Register], way: int) -> None:
        array, tiling, (outer, first) = call.node.attr[0], self.tiling, self._position()
        is_own = self.places.get(array.name, Place("")).kind == ROW
        strides = (skewed(tiling.shape, array.bits) if is_own else dense(tiling.shape))[1:]
        start = first * strides[tiling.across] + outer * (0 if tiling.outer is None else strides[tiling.outer])
        entries, stride = (
            self._entries(call.node).at(start * (array.parts * array.bits // 8)),
            strides[min(tiling.axis, tiling.across)],
        )

        def move(count: int) -> None:
            routine = self.machine.routine(routines.move, tiling, count, stride, array.parts, array.bits, way)
            self.code.call(routine, entries, *rows)

        if not tiling.left_over:
            return move(tiling.width)
        with self.code.builder.if_else(self._is_short().value) as branches:
            for branch, count in zip(branches, (tiling.left_over, tiling.width), strict=True):
                with branch:
                    move(count)

    def _read(self, call: Call, inputs: list[Register], outputs: list[Register]) -> None:
        if isinstance(call.node.attr[2], Points) and not call.outputs[0].is_borrowed:
            return self._move(call, outputs, routines.LOAD)
        super()._read(call, inputs, outputs)

    def _write(self, call: Call, inputs: list[Register], outputs: list[Register]) -> None:
        if isinstance(call.node.attr[2], Points):
            return self._move(call, inputs, routines.ADD if call.node.attr[3] else routines.STORE)
        super()._write(call, inputs, outputs)

    def _line(self, call: Call, inputs: list[Register], outputs: list[Register]) -> None:
        tiling, bits, order = self.tiling, call.inputs[0].bits, -call.node.attr[0]
        routine = self.machine.routine(lines.transform, tiling.length, bits, tiling.lanes)
        for first in range(0, tiling.width, tiling.lanes):
            rows = [row.at(first * tiling.length * bits // 8) for row in (*outputs[::order], *inputs[::order])]
            self.code.call(routine, *rows, self.work.at(self.scratch))

    def _uniforms(self, call: Call, inputs: list[Register], outputs: list[Register]) -> None:
        if not isinstance(call.node.attr[2], Points):
            return super()._uniforms(call, inputs, outputs)
        routine = self.machine.routine(routines.uniforms, self.tiling)
        self.code.call(routine, *outputs, *self._position()[::-1], *self._address_of_draws(), call.node.attr[0])
