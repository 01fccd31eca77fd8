"""From a recorded graph to a kernel that can be launched. This is where a target is chosen."""

import contextlib
import ctypes
import functools
import gc
import os
import threading
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple

from .cpu import driver, fft
from .cpu.emit import Emitter
from .cpu.machine import Machine
from .graph.iteration import Precision, expand
from .graph.nodes import Graph, Node
from .memory import Tables, allocate
from .record.rows import Geometry
from .schedule import Slot, schedule

SMALLEST_MIXED = 64  # on fewer points, iterations in single precision gain nothing
building = threading.RLock()
_programs: dict[Any, "Program"] = {}
if hasattr(os, "register_at_fork"):  # a child must not inherit a compiler that is half way through
    os.register_at_fork(before=building.acquire, after_in_parent=building.release, after_in_child=building.release)


@contextlib.contextmanager
def _no_collections() -> Iterator[None]:
    """Building makes so many small objects that the collector would walk all of torch's, several times."""
    collecting = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if collecting:
            gc.enable()


def geometry(machine: Machine, n: int, bits: int) -> Geometry:
    """How the rows of a kernel for `n` points lie on this machine."""
    power = 1 << (n - 1).bit_length()
    tile = 4 * machine.lanes(32 if power >= SMALLEST_MIXED else bits)
    return Geometry(n, max(power, tile), tile, machine.lanes(32), functools.partial(fft.mode_order, tile=tile))


class Program:
    """The machine code for one structure of graph. The last root says whether a step has failed."""

    def __init__(
        self, machine: Machine, graph: Graph, shape: Geometry, roots: Callable[[], Sequence[Node]], rounded: bool
    ) -> None:
        recorded, mixed = len(graph.tables), graph.bits == 64 and shape.size >= SMALLEST_MIXED
        precision = Precision.SINGLE if rounded else Precision.MIXED if mixed else Precision.OWN
        with graph:
            nodes, verdict = expand(roots(), precision), Slot(0, 64)
            statements = schedule(nodes, verdict)
        self.machine, self.tables, self.workspace = machine, Tables(graph, recorded), allocate(statements)
        emitter = Emitter(machine, self.tables, shape.tile, statements, verdict)
        self.arrays = [array.name for array in emitter.arrays]
        self.name = machine.add(driver.drive(machine.add(emitter.code)))


class Launch(NamedTuple):
    arrays: Mapping[str, Sequence[int]]  # for each name, an address and the strides in bytes of the `COUNTERS`
    stream: Sequence[int]  # `emit.STREAM`
    batch: int
    marks: Sequence[int]  # steps, in order from 0 to the last
    backward: bool
    stops: bool  # whether a failure also ends the other samples, at its step
    threads: int


class Kernel:
    """A program with the tables of a graph. `roots` finishes the graph, unless `key` and its structure are known.

    A graph in double precision is `rounded` if its results are stored in single.
    """

    def __init__(
        self,
        machine: Machine,
        graph: Graph,
        shape: Geometry,
        key: Any,
        roots: Callable[[], Sequence[Node]],
        rounded: bool = False,
    ) -> None:
        key = machine, shape.tile, key, rounded, graph.structure()
        with building, _no_collections():
            program = _programs.get(key) or _programs.setdefault(key, Program(machine, graph, shape, roots, rounded))
            function = driver.DRIVER(machine.address(program.name))
        self.program, self.points, self._buffers = program, shape.size, program.tables.fill(graph)
        words = [word for buffer in self._buffers for word in (buffer.ctypes.data, *buffer.shape)]
        self._call = functools.partial(function, (ctypes.c_int64 * len(words))(*words))

    def __call__(self, launch: Launch) -> None:
        arguments = [*launch.stream, *[word for name in self.program.arrays for word in launch.arrays[name]]]
        driver.launch(self._call, self.program.workspace, self.points, arguments, *launch[2:])
