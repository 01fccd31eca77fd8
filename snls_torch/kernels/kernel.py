"""From a recorded graph to a kernel, and what a target must do for that."""

import contextlib
import gc
import os
import threading
from collections.abc import Callable, Hashable, Iterator, Sequence
from typing import Any, NamedTuple, Protocol

import numpy as np

from .graph.iteration import Precision, expand
from .graph.nodes import Graph, Node
from .memory import Tables
from .record.rows import Geometry
from .schedule import Slot, Statement, schedule

SMALLEST_MIXED = 64  # on fewer points, iterations in single precision gain nothing
STREAM = ("key0", "key1", "first_sample", "first_step", "stride")  # which random numbers a launch draws
building = threading.RLock()
_programs: dict[Any, Any] = {}
if hasattr(os, "register_at_fork"):  # a child must not inherit a compiler that is half way through
    os.register_at_fork(before=building.acquire, after_in_parent=building.release, after_in_child=building.release)


class Plan(NamedTuple):
    """One step, ready to be emitted. It has failed if it leaves the `verdict` other than zero."""

    shape: Geometry
    statements: list[Statement]
    verdict: Slot
    tables: Tables

    @staticmethod
    def of(roots: Sequence[Node], shape: Geometry, tables: Tables, together: bool) -> "Plan":
        """`together` is whether barriers that do not depend on each other are best run side by side."""
        return Plan(shape, schedule(roots, verdict := Slot(0, 64), together), verdict, tables)


class Launch(NamedTuple):
    arrays: dict[str, tuple[int, ...]]  # for each name, an address and the strides in bytes of the `COUNTERS`
    report: np.ndarray  # the array "report": on the host, with a row of float64 for each sample
    stream: Sequence[int]  # `STREAM`
    marks: Sequence[int]  # steps, in order from 0 to the last
    backward: bool
    stops: bool  # whether a failure also ends the other samples, at its step


class Target(Hashable, Protocol):
    """A kind of processor. Equal targets share their programs."""

    def geometry(self, n: Any, bits: int) -> Geometry:
        """How the rows of a kernel for `n` points lie."""

    def program(self, roots: Sequence[Node], shape: Geometry, tables: Tables) -> Any:
        """The code for one structure of graph, which is current."""

    def kernel(self, program: Any, graph: Graph) -> Any:
        """A program with the tables of a graph."""


@contextlib.contextmanager
def no_collections() -> Iterator[None]:
    """A context in which Python collects no garbage."""
    collecting = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if collecting:
            gc.enable()


def build(
    target: Target, graph: Graph, shape: Geometry, key: Any, roots: Callable[[], Sequence[Node]], rounded: bool
) -> Any:
    """The target's kernel. `roots` finishes the graph, unless `key` and its structure are known.

    The last root says whether a step has failed. A graph in double precision is `rounded` if its results are stored
    in single.
    """
    key = target, shape.tile, shape.axes, key, rounded, graph.structure()
    # Building makes so many small objects that the collector would walk all of torch's, several times.
    with building, no_collections():
        if key not in _programs:
            recorded, mixed = len(graph.tables), graph.bits == 64 and shape.size >= SMALLEST_MIXED
            precision = Precision.SINGLE if rounded else Precision.MIXED if mixed else Precision.OWN
            with graph:
                nodes = expand(roots(), precision)
                _programs[key] = target.program(nodes, shape, Tables(graph, recorded))
        return target.kernel(_programs[key], graph)
