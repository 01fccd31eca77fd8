"""A CPU as a target for grids of several axes."""

import itertools
from collections.abc import Sequence
from typing import NamedTuple

import torch

from ..cpu import driver
from ..cpu.machine import Machine
from ..cpu.target import bound, launch_words
from ..cpu.vectors import INT, POINTER, Code
from ..graph.barriers import COUNTERS, Array
from ..graph.nodes import Graph, Node
from ..kernel import Launch, Plan
from ..memory import Tables, aligned, allocate, footprint
from ..record.rows import Geometry, several_axes
from . import crew, lines
from .emit import TileEmitter
from .passes import PARTIAL, TABLE, TOTAL, Cutter, Pass, Place
from .tiling import skewed

FEWEST_SHARED = 2**12  # points. Threads on a smaller sample would mostly wait for each other.
MOST_APART = 2**24  # bytes. Threads that each took a larger sample would crowd each other out of the last cache.
_STEP = [POINTER] * 3 + [INT] * len(COUNTERS)


def _shared_memory(passes: list[Pass], places: dict[str, Place]) -> tuple[dict[str, int], int]:
    """The offsets of the kernel's own arrays, and their end. A tile reads before it writes, so it can reuse a row."""
    offsets, end, free = dict[str, int](), 0, list[Array]()
    last = {row: index for index, one in enumerate(passes) for row in one.rows_read}
    for name, (kind, _, tiling) in places.items():
        if kind in (PARTIAL, TOTAL):
            offsets[name], end = end, end + footprint(tiling.tiles if tiling else 1, 64)
    for index, one in enumerate(passes):
        free += [row for row in one.rows_read if last[row] == index]
        for row in one.rows_written:
            if donor := next((old for old in free if old.bits == row.bits), None):
                free.remove(donor)
                offsets[row.name] = offsets[donor.name]
            elif one.tiling:
                offsets[row.name], end = end, end + skewed(one.tiling.shape, row.bits)[0] * row.bits // 8
    return offsets, end


def _phases(passes: list[Pass]) -> list[list[int]]:
    """In three dimensions, neighbouring passes within the planes of the first axis go plane by plane."""
    groups = itertools.groupby(range(len(passes)), lambda i: -1 if (t := passes[i].tiling) and t.outer == 0 else i)
    return [[*group] for _, group in groups]


class Program:
    def __init__(
        self, machine: Machine, passes: list[Pass], places: dict[str, Place], shape: Geometry, tables: Tables
    ) -> None:
        self.machine, self.tables, self.points, arrays = machine, tables, shape.size, list[Array]()
        scratch = max(allocate(one.statements) for one in passes)
        self.workspace = scratch + max(lines.scratch_bytes(t.length, t.lanes) for one in passes if (t := one.tiling))
        offsets, self.shared = _shared_memory(passes, places)
        functions = []
        for tiling, statements, verdict, *_ in passes:
            plan = Plan(shape, statements, verdict, tables)
            functions.append(machine.add(TileEmitter(machine, plan, arrays, tiling, places, offsets, scratch).code))
        self.arrays = [array.name for array in arrays]
        self.tiled = {name: places[name] for name in self.arrays if places.get(name, Place("")).kind == TABLE}
        self.phases: list[tuple[int, int]] = []  # the units and the points of each
        task = machine.add(self._task(passes, functions))
        self.apart, self.together = (
            machine.add(driver.drive(machine.add(self._step(task)))),
            machine.add(crew.drive(task)),
        )

    def _task(self, passes: list[Pass], functions: list[str]) -> Code:
        """(*the arguments of a step, shared memory, phase, first unit, end). A unit is a tile, or a plane of them."""
        code = Code([*_STEP, POINTER, INT, INT, INT])
        *common, phase, first, end = code.arguments
        for number, members in enumerate(_phases(passes)):
            with code.builder.if_then((phase < number + 1).value):
                if (tiling := passes[members[0]].tiling) is None:
                    self.phases.append((1, 0))
                    code.builder.ret(code.call(functions[members[0]], *common, 0).value)
                    continue
                by_planes = len(members) > 1
                self.phases.append((tiling.shape[0] if by_planes else tiling.tiles, self.points * len(members)))
                with code.count(end - first) as unit:
                    for index in members:
                        tiles = own.in_a_plane if by_planes and (own := passes[index].tiling) else 1
                        with code.count(tiles) as tile:
                            code.call(functions[index], *common, (first + unit) * tiles + tile)
                code.builder.ret(INT(0))
        return code

    def _step(self, task: str) -> Code:
        """All of one, for a thread that has a sample to itself. The shared memory follows its workspace."""
        code = Code(_STEP)
        for phase, (units, _) in enumerate(self.phases):
            failed = code.call(task, *code.arguments, code.arguments[0].at(self.workspace), phase, 0, units)
        code.builder.ret(failed.value)
        return code


class Kernel:
    def __init__(self, program: Program, graph: Graph) -> None:
        self.program, self._buffers, self._tiled = program, program.tables.fill(graph), {}
        for name, (_, x, tiling) in program.tiled.items():
            assert x is not None
            assert tiling is not None
            self._tiled[name] = tiling.laid_out(program.tables.whole(graph, x), f"f{x.bits // 8}")
        self._apart, self._together = (
            bound(program.machine, name, self._buffers) for name in (program.apart, program.together)
        )

    def __call__(self, launch: Launch) -> None:
        program, batch, threads = self.program, len(launch.report), torch.get_num_threads()
        for name, table in self._tiled.items():
            launch.arrays[name] = table.ctypes.data, table.strides[0] * (len(table) > 1), 0, 0, 0
        arguments, size = launch_words(launch, program.arrays), program.workspace + program.shared
        apart = batch if program.points < FEWEST_SHARED else 0 if size > MOST_APART else batch - batch % threads
        if apart:
            driver.launch(self._apart, size, program.points, arguments, apart, *launch[3:], threads)
        setting = (
            self._together,
            program.workspace,
            aligned(program.shared * (apart < batch)),
            program.phases,
            arguments,
        )
        for sample in range(apart, batch):
            crew.launch(*setting, sample, launch.marks, launch.backward, threads)


class Tiles(NamedTuple):
    machine: Machine

    def geometry(self, n: tuple[int, ...], bits: int) -> Geometry:
        return several_axes(n, self.machine.lanes(32))

    def program(self, roots: Sequence[Node], shape: Geometry, tables: Tables) -> Program:
        cutter = Cutter(roots, shape, self.machine.lanes(64))
        return Program(self.machine, cutter.passes(), cutter.places, shape, tables)

    def kernel(self, program: Program, graph: Graph) -> Kernel:
        return Kernel(program, graph)
