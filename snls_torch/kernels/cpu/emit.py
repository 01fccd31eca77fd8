"""A scheduled step as one LLVM function."""

import functools
import math
import statistics
from collections.abc import Iterator, Sequence
from typing import Any

from ..graph.barriers import COUNTERS, Array
from ..graph.nodes import Node, ordered
from ..kernel import STREAM, Plan
from ..pointwise import literal, rendered
from ..schedule import Call, Repeat, Slot, Statement, Sweep
from . import routines
from .fft import fft
from .machine import Machine
from .vectors import INT, POINTER, Code, Register, real


class Emitter:
    """Emits `step(workspace, tables, arguments, *COUNTERS)`, which returns whether the step has failed.

    `tables` has an address, a number of terms and their stride for each scope. `arguments` has the `STREAM` of random
    numbers and then, for each of `self.arrays`, an address and a stride for each counter.
    """

    further: tuple[Any, ...] = ()  # the kinds of any more arguments

    def __init__(self, machine: Machine, plan: Plan, arrays: list[Array] | None = None) -> None:
        """Functions that share their `arguments` share one list of `arrays`."""
        shape, statements, verdict, tables = plan
        self.machine, self.tables, self.tile, self.arrays = (
            machine,
            tables,
            shape.tile,
            [] if arrays is None else arrays,
        )
        self.code = code = Code([*[POINTER] * 3, *[INT] * len(COUNTERS), *self.further])
        self.work, self.scopes, self.arguments, *counters = code.arguments
        self.counters = dict(zip(COUNTERS, counters, strict=False))
        self.records, self.term = {0: self.scopes.load(POINTER)}, code.constant(INT, 0)
        self.borrowed = dict[Slot, Register]()
        self.run(statements)
        code.builder.ret(self.address(verdict).load(real(verdict.bits)).nonzero().cast("zext", INT).value)

    def address(self, place: Slot | Node) -> Register:
        if isinstance(place, Slot):
            return self.borrowed[place] if place in self.borrowed else self.work.at(place.offset)
        return self.records[place.scopes].at(self.tables.offset(place))

    def run(self, statements: Sequence[Statement]) -> None:
        for statement in statements:
            if isinstance(statement, Call):
                slots = ([self.address(slot) for slot in side] for side in (statement.inputs, statement.outputs))
                getattr(self, f"_{statement.node.op}")(statement, *slots)
            elif isinstance(statement, Sweep):
                self.sweep(statement)
            else:
                self.repeat(statement)

    def repeat(self, loop: Repeat) -> None:
        if not loop.series:
            with self.code.loop(lambda _: self.address(loop.carried[-1]).load(real(64)).nonzero()):
                return self.run(loop.body)
        entry = self.scopes.at(24 * self.tables.scopes.index(loop.series))
        with self.code.count(entry.at(8).load()) as self.term:
            self.records[loop.series] = entry.load(POINTER).at(self.term * entry.at(16).load())
            self.run(loop.body)

    def sweep(self, sweep: Sweep) -> None:
        code, nodes = self.code, sweep.nodes()
        lanes = self.machine.lanes(statistics.mode(x.bits for x in nodes if x.size == sweep.size))
        if len(nodes) < 12 and sweep.size % (2 * lanes) == 0:  # a short loop would wait for its counter or its sums
            lanes *= 2
        # A tile of an odd length holds whole vectors in double precision, but not in single.
        lanes = math.gcd(lanes, sweep.size) if sweep.size else 1
        known: dict[Node, Register] = {}

        moved = functools.cache(lambda bits: state[0] * (bits // 8))

        def value(root: Node) -> Register:
            for x in ordered([root], lambda x: () if x in known or x in sweep.loads or x.constant else x.args):
                if x not in known:
                    known[x] = compute(x)
            return known[root]

        def compute(x: Node) -> Register:
            if (number := literal(x)) is not None:
                return code.constant(real(x.bits, lanes), number)
            if x in sweep.loads or x.constant:
                place = self.address(sweep.loads.get(x, x))
                if not x.size:
                    return place.load(real(x.bits)).splat(lanes)
                return place.at(moved(x.bits)).load(real(x.bits, lanes), 4)
            return rendered(x, [known[arg] for arg in x.args])

        for x in (x for x in nodes if not x.size):
            known[x] = compute(x)
        if not sweep.size:
            for slot, x in sweep.stores:
                self.address(slot).store(known[x], 4)
            return
        zeros = [code.constant(real(x.bits, lanes), 0.0) for _, x in sweep.sums]
        with code.loop(lambda state: state[0] < sweep.size, code.constant(INT, 0), *zeros) as state:
            for slot, x in sweep.stores:
                result = value(x)
                for overwritten in (y for y, old in sweep.loads.items() if old.offset == slot.offset):
                    value(overwritten)
                if x.op == "select":  # or it may become a masked store, which is slow on some CPUs
                    code.fence()
                self.address(slot).at(moved(x.bits)).store(result, 4)
            sums = [so_far + value(x) for so_far, (_, x) in zip(state[1:], sweep.sums, strict=True)]
            state[:] = state[0] + lanes, *sums
        for (slot, _), so_far in zip(sweep.sums, state[1:], strict=True):
            self.address(slot).store(so_far.lane_sum())

    # The barriers. Each takes its call, and the addresses of the inputs and of the outputs.

    def _fft(self, call: Call, inputs: list[Register], outputs: list[Register]) -> None:
        row = call.inputs[0]
        self.code.call(self.machine.routine(fft, row.size, row.bits, *call.node.attr, self.tile), *outputs, *inputs)

    def _function(self, call: Call, inputs: list[Register], outputs: list[Register]) -> None:
        row, name = call.inputs[0], call.node.attr
        # Several vectors at a time keep the long chains of arithmetic from waiting.
        lanes = math.gcd(row.size, 4 * self.machine.lanes(row.bits)) if row.size and name in routines.OWN else 0
        routine = self.machine.routine(routines.function, name, row.bits, len(inputs), lanes)
        self.code.call(routine, (row.size or 1) * row.bits // 8, *inputs, *outputs)

    def _gather(self, call: Call, inputs: list[Register], outputs: list[Register]) -> None:
        row, pairs = call.outputs[0], call.node.args[1]
        routine = self.machine.routine(routines.gather, row.bits, call.node.attr)
        self.code.call(routine, *outputs, row.size * row.bits // 8, *inputs, self.address(pairs), 4 * pairs.size)

    def _address_of_draws(self) -> tuple[Register, ...]:
        """The key, the sample and the fine step."""
        key0, key1, first_sample, first_step, stride = (self.arguments.at(8 * i).load() for i in range(len(STREAM)))
        sample, step = first_sample + self.counters["sample"], first_step + stride * self.counters["step"] + self.term
        return key0, key1, sample, step

    def _uniforms(self, call: Call, inputs: list[Register], outputs: list[Register]) -> None:
        routine, (stream, *modes) = self.machine.routine(routines.uniforms), call.node.attr
        self.code.call(routine, *outputs, call.outputs[0].size, *modes, *self._address_of_draws(), stream)

    def _counter(self, call: Call, inputs: list[Register], outputs: list[Register]) -> None:
        outputs[0].store(self.counters[call.node.attr].cast("sitofp", real(64)))

    def _argument(self, array: Array) -> Register:
        """Where its address and strides are given."""
        self.arrays += [array] * (array not in self.arrays)
        return self.arguments.at(8 * (len(STREAM) + self.arrays.index(array) * (1 + len(COUNTERS))))

    def _entries(self, x: Node) -> Register:
        """The address of the row that a node reads or writes."""
        (array, row), entry = x.attr[:2], self._argument(x.attr[0])
        index: Any = self.term + row if x.args[-1].op == "term" else row
        offset = sum(entry.at(8 * i).load() * counter for i, counter in enumerate(self.counters.values(), 1))
        return entry.load(POINTER).at(offset + index * (array.pitch * array.parts * array.bits // 8))

    def _pieces(self, call: Call, rows: list[Register]) -> Iterator[tuple[Register, list[Register], int]]:
        """For whole vectors in a loop, then for what is left: the addresses of entries and of rows, and the lanes."""
        (array, _, length, *_), entries = call.node.attr, self._entries(call.node)
        lanes, item = self.machine.lanes(array.bits), array.bits // 8
        if whole := length - length % lanes:
            with self.code.count(whole * item, lanes * item) as j:
                yield entries.at(array.parts * j), [row.at(j) for row in rows], lanes
        if length > whole:
            yield entries.at(array.parts * whole * item), [row.at(whole * item) for row in rows], length - whole

    def _read(self, call: Call, inputs: list[Register], outputs: list[Register]) -> None:
        (array, _, length), size = call.node.attr, call.outputs[0].size
        if call.outputs[0].is_borrowed:
            self.borrowed[call.outputs[0]] = self._entries(call.node)
            return
        lanes, item = self.machine.lanes(array.bits), array.bits // 8
        if size > length:
            with self.code.count((size - length + length % lanes) * item, lanes * item) as j:
                for row in outputs:
                    row.at(j + (length - length % lanes) * item).store(self.code.constant(real(array.bits, lanes), 0.0))
        for entries, rows, count in self._pieces(call, outputs):
            both = entries.load(real(array.bits, count * array.parts), item)
            for part, row in enumerate(rows):
                row.store(both.shuffle(range(part, both.lanes, array.parts)), item)

    def _write(self, call: Call, inputs: list[Register], outputs: list[Register]) -> None:
        array, *_, add = call.node.attr
        for entries, rows, count in self._pieces(call, inputs):
            first, *second = (row.load(real(array.bits, count), 4) for row in rows)
            both = first.shuffle([i + part * count for i in range(count) for part in range(array.parts)], *second)
            entries.store(both + entries.load(both.type, 4) if add else both, 4)
