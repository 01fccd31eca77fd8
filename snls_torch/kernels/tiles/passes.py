"""Cutting the graph of a step into passes, each of which is a small graph on one tile.

A pass has an axis. It takes every transform along that axis which is ready, with all the pointwise work before, between
and after them. Results of transforms and of dear functions wait in memory for later passes, and the rest is computed
again. Sums over the grid are finished by a pass that has no tiles, in an order that no count of threads changes.
"""

from collections.abc import Sequence
from typing import NamedTuple

from ..errors import Untraceable
from ..graph.barriers import Array, read, total, write
from ..graph.nodes import Node, current, node, ordered, parts, rebuild
from ..graph.values import ZERO, Complex, Value, select
from ..record.rows import Geometry, shape_of
from ..schedule import Slot, Statement, schedule
from .tiling import Tiling

DEAR = ("line", "function", "series")
ROW, TABLE, MASK, PARTIAL, TOTAL = "row", "tiled table", "mask", "partial sums", "total"  # kinds of `Place`


class Place(NamedTuple):
    """What an array of the kernel's own holds."""

    kind: str
    node: Node | None = None
    tiling: Tiling | None = None


class Pass(NamedTuple):
    tiling: Tiling | None
    statements: list[Statement]
    verdict: Slot
    rows_read: list[Array]
    rows_written: list[Array]


def _by_axis(roots: Sequence[Node]) -> list[Node]:
    """A transform goes from the last axis to the first, and an inverse one back, so that neighbours share a pass."""

    def remake(x: Node, args: list[Node]) -> Node:
        if x.op != "fft":
            return node(x.op, args, x.attr, x.size, x.bits)
        for axis, _ in x.attr[3:][:: x.attr[0]]:
            args = parts(line := node("line", args, (x.attr[0], axis)), args)
        return line

    return rebuild(roots, {}, remake)


class Cutter:
    """An anchor is a transform, a sum or a write of a field. Each belongs to one pass, and the rest follows from it."""

    def __init__(self, roots: Sequence[Node], shape: Geometry, lanes: int) -> None:
        self.roots, self.shape, self.lanes, self.places = _by_axis(roots), shape, lanes, dict[str, Place]()
        self.needs: dict[Node, frozenset[Node]] = {}  # the nearest anchors before a node
        self.anchors, self.tabled, writing = dict[Node, int](), set[Node](), set[Node]()
        for x in ordered(self.roots):
            self.needs[x] = frozenset().union(*[{y} if y in self.anchors else self.needs[y] for y in x.args])
            is_anchor = x.op in ("line", "sum", "write") and self._is_field(x.args[0])
            if is_anchor and x.scopes and x.op != "write":
                raise Untraceable("a transform or a sum over the grid within a series")
            if (is_anchor and x.scopes) or (x.scopes and writing.intersection(x.args)):
                writing.add(x)
            elif is_anchor or writing.intersection(x.args):
                self.anchors[x] = 0
            is_table = x.op == "table" and not x.scopes and current().tables[x.attr].ndim > 1
            if x.constant and (is_table or self.tabled.intersection(x.args)):
                self.tabled.add(x)
        for x in reversed(self.anchors):  # the longest chain of anchors after each
            self.anchors |= {y: max(self.anchors[y], self.anchors[x] + 1) for y in self.needs[x]}

    def _is_field(self, x: Node) -> bool:
        return x.size == self.shape.size and x.op != "table"

    def _assign(self) -> list[tuple[int | None, list[Node]]]:
        """Each pass's axis and anchors. A write may land on what is still to be read, so those come last."""
        last = [x for x in self.anchors if x.op == "write" and not x.attr[-1]]
        todo, known, sums, passes = [x for x in self.anchors if x not in last], set[Node](), list[Node](), []
        while todo or last:
            lines = [x for x in todo if x.op == "line" and self.needs[x] <= known]
            axis = max(lines, key=self.anchors.__getitem__).attr[1] if lines else len(shape_of(self.shape.n)) - 1
            taken = []
            for x in todo:
                if self.needs[x] <= known and (x.op != "line" or x.attr[1] == axis):
                    taken.append(x)
                    (sums.append if x.op == "sum" else known.add)(x)
            todo = [x for x in todo if x not in taken]
            if not todo and all(self.needs[x] <= known for x in last):
                taken, last = taken + last, []
            passes.append((axis, taken) if taken else (None, sums))
            if not taken:
                known, sums = known | {*sums}, []
        return passes

    def _array(self, kind: str, x: Node | None, tiling: Tiling | None = None) -> Array:
        name = f"{kind} {x and x.index} {tiling and tiling.axis}"
        self.places[name] = Place(kind, x, tiling)
        return Array(name, 0, 1, x.bits if x else 64, as_nodes=kind in (TABLE, MASK))

    def _cone(self, anchors: list[Node], earlier: set[Node]) -> list[Node]:
        """All that a pass computes or loads."""

        def inputs(x: Node) -> Sequence[Node]:
            is_given = x in self.tabled or x in earlier or (x.op == "part" and x.args[0] in self.summed)
            return () if is_given else x.args

        return ordered(anchors, inputs)

    def passes(self) -> list[Pass]:
        assigned, grid = self._assign(), shape_of(self.shape.n)
        tilings = [None if axis is None else Tiling(grid, axis, self.lanes) for axis, _ in assigned]
        self.summed = {x: t for t, (_, own) in zip(tilings, assigned, strict=True) for x in own if t and x.op == "sum"}
        results = [x for x in ordered(self.roots) if x.op == "part" and self._is_field(x) and not x.scopes]
        results, home, cones = [x for x in results if x.args[0].op in DEAR], dict[Node, int](), []
        for index, (tiling, (_, anchors)) in enumerate(zip(tilings, assigned, strict=True)):
            cones.append(cone := {*self._cone(anchors, {*home})} if tiling else set())
            home |= {x: index for x in results if x.args[0] in cone and x not in home}
        found = []
        for index, (tiling, (_, anchors)) in enumerate(zip(tilings, assigned, strict=True)):
            loads = [x for x, at in home.items() if at < index and x in cones[index]]
            stores = [x for x, at in home.items() if at == index and any(x in cone for cone in cones[index + 1 :])]
            if tiling is None:
                roots = [
                    write(Complex(self._total(x)), self._array(TOTAL, x.args[0]), 0, 1, 0).whole() for x in anchors
                ]
            else:
                roots = self._on_a_tile(tiling, anchors, cones[index], loads, stores)
            found.append(self._pass(tiling, [*roots, ZERO.whole()], loads, stores))
        return [*found, self._pass(None, self._ending(), [], [])]

    def _pass(self, tiling: Tiling | None, roots: list[Node], loads: list[Node], stores: list[Node]) -> Pass:
        rows, verdict = ([self._array(ROW, x) for x in side] for side in (loads, stores)), Slot(0, 64)
        return Pass(tiling, schedule(roots, verdict, together=False), verdict, *rows)

    def _total(self, x: Node) -> Value:
        tiling, granule = self.summed[x], self.shape.granule
        size = -(-tiling.tiles // granule) * granule
        return total(read(self._array(PARTIAL, x.args[0], tiling), 0, tiling.tiles, size).real, size)

    def _on_a_tile(
        self, tiling: Tiling, anchors: list[Node], cone: set[Node], loads: list[Node], stores: list[Node]
    ) -> list[Node]:
        size, points = tiling.size, self.shape.n

        def loaded(array: Array, length: int = points, size: int = size) -> Node:
            return read(array, 0, length, size).real.whole()

        def remake(x: Node, args: list[Node]) -> Node:
            if x not in self.summed:
                return node(x.op, args, x.attr, size if self._is_field(x) else x.size, x.bits)
            terms = Value(args[0])
            if tiling.left_over:
                terms = select(Value(loaded(self._array(MASK, x.args[0], tiling))), terms, 0)
            return write(Complex(total(terms, size)), self._array(PARTIAL, x.args[0], tiling), 0, 1, 0).whole()

        given = {x: loaded(self._array(ROW, x)) for x in loads}
        for x in sorted(cone, key=lambda x: x.index):
            if x in self.tabled:
                given[x] = loaded(self._array(TABLE, x, tiling))
            elif x.op == "part" and x.args[0] in self.summed:
                given[x] = loaded(self._array(TOTAL, x.args[0].args[0]), 1, 0)
        rebuilt = rebuild([*stores, *anchors], given, remake)
        kept = [
            write(Complex(Value(y)), self._array(ROW, x), 0, points, size)
            for x, y in zip(stores, rebuilt, strict=False)
        ]
        return [*[x.whole() for x in kept], *[x for x in rebuilt[len(stores) :] if x.op != "line"]]

    def _ending(self) -> list[Node]:
        """What is left when all fields are written: numbers."""
        given = {x: ZERO.whole() for x in self.anchors if x.op == "write"}
        for x in ordered(self.roots):
            if x.op == "part" and x.args[0] in self.anchors and not x.size:
                given[x] = (self._total(x.args[0]) if x.args[0] in self.summed else ZERO).whole()
        return rebuild(self.roots, given, lambda x, args: node(x.op, args, x.attr, x.size, x.bits))
