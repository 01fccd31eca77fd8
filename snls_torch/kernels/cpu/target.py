"""A CPU as a target."""

import ctypes
import functools
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
import torch

from ..graph.nodes import Graph, Node
from ..kernel import SMALLEST_MIXED, Launch, Plan
from ..memory import Tables, allocate
from ..record.rows import Geometry
from . import driver, fft
from .emit import Emitter
from .machine import Machine


class Program:
    def __init__(self, machine: Machine, plan: Plan) -> None:
        self.machine, self.tables, self.points = machine, plan.tables, plan.shape.size
        self.workspace = allocate(plan.statements)
        emitter = Emitter(machine, plan)
        self.arrays = [array.name for array in emitter.arrays]
        self.name = machine.add(driver.drive(machine.add(emitter.code)))


def bound(machine: Machine, name: str, tables: list[np.ndarray]) -> Callable[..., int]:
    """A driver with its first argument. The caller keeps the tables."""
    words = [word for buffer in tables for word in (buffer.ctypes.data, *buffer.shape)]
    return functools.partial(driver.DRIVER(machine.address(name)), (ctypes.c_int64 * len(words))(*words))


def launch_words(launch: Launch, names: list[str]) -> list[int]:
    """The `arguments` of a step that uses these arrays."""
    arrays, report, stream = launch[:3]
    arrays["report"] = ctypes.addressof(ctypes.c_char.from_buffer(report.data)), report.strides[0], 0, 0, 0
    return [*stream, *[word for name in names for word in arrays[name]]]


class Kernel:
    def __init__(self, program: Program, graph: Graph) -> None:
        self.program, self._buffers = program, program.tables.fill(graph)
        self._call = bound(program.machine, program.name, self._buffers)

    def __call__(self, launch: Launch) -> None:
        program, batch, threads = self.program, len(launch.report), torch.get_num_threads()
        arguments = launch_words(launch, program.arrays)
        driver.launch(self._call, program.workspace, program.points, arguments, batch, *launch[3:], threads)


class Cpu(NamedTuple):
    machine: Machine

    def geometry(self, n: int, bits: int) -> Geometry:
        power, lanes = 1 << (n - 1).bit_length(), self.machine.lanes
        tile = 4 * lanes(32 if power >= SMALLEST_MIXED else bits)
        return Geometry(n, max(power, tile), tile, lanes(32), functools.partial(fft.mode_order, tile=tile))

    def program(self, roots: Sequence[Node], shape: Geometry, tables: Tables) -> Program:
        """Keeping independent barriers apart spares registers and the cache."""
        return Program(self.machine, Plan.of(roots, shape, tables, together=False))

    def kernel(self, program: Program, graph: Graph) -> Kernel:
        return Kernel(program, graph)
