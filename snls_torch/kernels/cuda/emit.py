"""A scheduled step as C++ for one thread block.

Each thread has a few points of every row, and its own copy of every uniform. Threads exchange values only in
transforms, sums and gathers. Several of those share their barriers where they can.
"""

import contextlib
import re
from collections.abc import Callable, Iterator, Sequence
from itertools import groupby
from typing import Any

from ..errors import Untraceable
from ..graph.barriers import COUNTERS, Array
from ..graph.nodes import Node
from ..kernel import Plan
from ..pointwise import literal, rendered
from ..schedule import Call, Repeat, Slot, Statement, Sweep
from . import routines
from .constants import Constants
from .order import batches, reading_late
from .text import REAL, Expression, Text, library

MOST_SHARED = 48 * 1024 - 48  # bytes that a block may declare on every GPU, less those of the time loop
BATCH_BYTES, BATCH_ROWS = 32 * 1024, 4  # with four rows, each thread has a butterfly
BARRIER = "__syncthreads();"


def identifier(name: str) -> str:
    return re.sub(r"\W", lambda match: "_" if match[0] == " " else f"_{ord(match[0]):x}", name, flags=re.ASCII)


class Emitter:
    """Leaves the `body` of a step, and what it needs: `slots`, `routines`, `arrays`, `constants` and `shared` bytes."""

    def __init__(self, plan: Plan, threads: int, depth: int) -> None:
        self.threads, self.constants, self.shared = threads, Constants(plan.tables), 16
        self.body, self.slots, self.routines = Text(depth), dict[Slot, str](), dict[str, Text]()
        self.arrays: dict[str, Array] = {}
        self.run(plan.statements)

    def name(self, slot: Slot) -> str:
        """Of this thread's value at the current point."""
        return self.slots.setdefault(slot, f"s{len(self.slots)}") + "[p]" * (slot.size > 0)

    def declarations(self) -> list[str]:
        extents = {slot: f"[{-(-slot.size // self.threads)}]" * (slot.size > 0) for slot in self.slots}
        return [f"{REAL[slot.bits]} {name}{extents[slot]};" for slot, name in self.slots.items()]

    @contextlib.contextmanager
    def each(self, size: int, results: Sequence[Slot] = ()) -> Iterator[None]:
        """Threads beyond a row's end get zeros, or their old values would have to be kept."""
        with self.body.block(f"EACH_POINT({size})" if size else "/* uniform */"):
            yield
        if size % self.threads and results:
            self.body.line(f"else {' = '.join(map(self.name, results))} = 0;")

    def _routine(self, name: str, emit: Callable[..., Text], *variant: Any) -> str:
        if name not in self.routines:
            self.routines[name] = emit(name, *variant)
        return name

    def _rounds(self, jobs: Sequence[Any], bytes_each: int) -> Iterator[list[tuple[int, Any]]]:
        """As many jobs at a time as the exchange is to hold, each with its place there."""
        if bytes_each > MOST_SHARED:
            raise Untraceable(f"a row of {bytes_each} bytes, more than the {MOST_SHARED} that a thread block shares")
        count = max(1, min(BATCH_ROWS, len(jobs), BATCH_BYTES // bytes_each))
        self.shared = max(self.shared, -(-count * bytes_each // 16) * 16)
        for start in range(0, len(jobs), count):
            yield list(enumerate(jobs[start : start + count]))
            self.body.line(BARRIER)

    def run(self, statements: Sequence[Statement]) -> None:
        for kind, group in groupby(reading_late(statements), type):
            run: list[Any] = list(group)
            for item in batches(run) if kind is Call else run:
                getattr(self, f"_{item[0].node.op if kind is Call else kind.__name__.lower()}")(item)

    def _repeat(self, loop: Repeat) -> None:
        if not loop.series:  # a vote, so that no rounding can ever part the threads at a barrier
            test = f"while (__syncthreads_or({self.name(loop.carried[-1])} != 0))"
            # If a loop could be skipped, what it keeps would hold registers from the start of the kernel.
            with self.body.block("do", f" {test};") if loop.keeps else self.body.block(test):
                return self.run(loop.body)
        table = self.constants.parameter(loop.series)
        self.body.line("#pragma unroll 1")
        with self.body.block(f"for (long long term = 0; term < {table}.terms; ++term)"):
            self.body.line(f"char* const {table}_record = {table}.data + term * {table}.stride;")
            self.run(loop.body)

    def _sweep(self, sweep: Sweep) -> None:
        code, known, nodes = self.body, dict[Node, Expression](), sweep.nodes()

        def compute(x: Node) -> Expression:
            if (number := literal(x)) is not None:
                return code.number(number, REAL[x.bits])
            if x in sweep.loads:
                return code.let(REAL[x.bits], self.name(sweep.loads[x]))
            if x.constant:
                return code.let(REAL[x.bits], f"at<{REAL[x.bits]}>({self.constants.row(x)})[{'j' if x.size else 0}]")
            return rendered(x, [known[arg] for arg in x.args])

        code.line(*[f"{self.name(slot)} = 0;" for slot, _ in sweep.sums])
        with self.each(sweep.size, [slot for slot, _ in sweep.stores]):
            for x in nodes:
                known[x] = compute(x)
            code.line(*[f"{self.name(slot)} = {known[x]};" for slot, x in sweep.stores])
            code.line(*[f"{self.name(slot)} += {known[x]};" for slot, x in sweep.sums])
        for bits, real in REAL.items():
            sums = [self.name(slot) for slot, _ in sweep.sums if slot.bits == bits]
            for rows in self._rounds(sums, self.threads * bits // 8) if sums else ():
                code.line(*[f"shared<{real}>()[{r} * THREADS + threadIdx.x] = {name};" for r, name in rows], BARRIER)
                code.line(f"add_up<{real}>({len(rows)});")
                code.line(*[f"{name} = shared<{real}>()[{r} * THREADS];" for r, name in rows])

    # The barriers. Each takes calls of one kind.

    def _fft(self, calls: list[Call]) -> None:
        row, sign, code = calls[0].inputs[0], calls[0].node.attr[0], self.body
        size, real = row.size, REAL[row.bits]
        name = f"to_{'modes' if sign < 0 else 'points'}_{size}_{real}"
        routine, table = self._routine(name, routines.fft, size, row.bits, sign), self.constants.twiddles(row)
        for rows in self._rounds(calls, size * row.bits // 4):
            places = [(f"point<{real}>({r * size} + j)", call) for r, call in rows]
            with self.each(size):
                code.line(*[f"{place} = {{{', '.join(map(self.name, call.inputs))}}};" for place, call in places])
            code.line(BARRIER, f"{routine}({len(rows)}, {sum(call.node.attr[1] << r for r, call in rows)}, {table});")
            with self.each(size, [slot for _, call in rows for slot in call.outputs]):
                for place, call in places:
                    self._take_parts(call.outputs, code.let(f"Complex<{real}>", place))

    def _take_parts(self, slots: Sequence[Slot], z: Expression) -> None:
        self.body.line(f"{self.name(slots[0])} = {z}.real, {self.name(slots[1])} = {z}.imag;")

    def _gather(self, calls: list[Call]) -> None:
        source, result, code = calls[0].inputs[0], calls[0].outputs[0], self.body
        links = f"at<int>({self.constants.links(calls[0].node, (source.size, result.size))})"
        for rows in self._rounds(calls, source.size * source.bits // 8):
            places = [(f"(shared<{REAL[source.bits]}>() + {r * source.size})", call) for r, call in rows]
            with self.each(source.size):
                code.line(*[f"{place}[j] = {self.name(call.inputs[0])};" for place, call in places])
            code.line(BARRIER)
            with self.each(result.size, [call.outputs[0] for _, call in rows]):
                for place, call in places:
                    code.line(f"{self.name(call.outputs[0])} = gathered({place}, {links}, {links} + {result.size}, j);")

    def _function(self, calls: list[Call]) -> None:
        (call,), real = calls, REAL[calls[0].inputs[0].bits]
        arguments, (result, *sine) = ", ".join(map(self.name, call.inputs)), map(self.name, call.outputs)
        with self.each(call.inputs[0].size, call.outputs):
            if call.node.attr == "cis":
                self.body.line(f"{library('sincos', real)}({arguments}, &{sine[0]}, &{result});")
            else:
                self.body.line(f"{result} = {library(call.node.attr, real)}({arguments});")

    def _uniforms(self, calls: list[Call]) -> None:
        (call,), routine = calls, self._routine("uniforms", routines.uniforms)
        stream, negative_from, length = call.node.attr
        seed, sample = "Word(stream.key1) << 32 | stream.key0", "stream.first_sample + now.sample"
        step, mode = "stream.first_step + stream.stride * now.step + term", f"j < {negative_from} ? j : j - {length}"
        with self.each(call.outputs[0].size, call.outputs):
            drawn = self.body.let("Complex<double>", f"{routine}({seed}, {sample}, {step}, {stream}, {mode})")
            self._take_parts(call.outputs, drawn)

    def _counter(self, calls: list[Call]) -> None:
        self.body.line(f"{self.name(calls[0].outputs[0])} = double(now.{calls[0].node.attr});")

    def _entries(self, x: Node, size: int) -> list[str]:
        """The parts of the entry that a node reads or writes at the current point."""
        array, row = x.attr[:2]
        name, index = identifier(array.name), f"(term + {row})" if x.args[-1].op == "term" else row
        self.arrays[name] = array
        start = " + ".join([f"{name}.data", *(f"now.{counter} * {name}.{counter}" for counter in COUNTERS)])
        entry = f"{array.parts} * ({index} * {array.pitch}{' + j' * (size > 0)})"
        return [f"at<{REAL[array.bits]}>({start})[{entry} + {part}]" for part in range(array.parts)]

    def _read(self, calls: list[Call]) -> None:
        (call,), size = calls, calls[0].outputs[0].size
        with self.each(size, call.outputs):
            for slot, entry in zip(call.outputs, self._entries(call.node, size), strict=True):
                length = call.node.attr[2]
                self.body.line(f"{self.name(slot)} = {f'j < {length} ? {entry} : 0' if length < size else entry};")

    def _write(self, calls: list[Call]) -> None:
        """A thread reads and writes only its own points of a row. But all read a uniform, and one writes it."""
        size = calls[0].inputs[0].size
        self.body.line(*[BARRIER] * (size == 0 and not all(call.node.attr[3] for call in calls)))
        with self.each(size):
            for call in calls:
                *_, length, add = call.node.attr
                guard = f"if (j < {length}) " * (length < size) if size else "if (threadIdx.x == 0) "
                for slot, entry in zip(call.inputs, self._entries(call.node, size), strict=True):
                    self.body.line(f"{guard}{entry} {'+=' if add else '='} {self.name(slot)};")
