"""Where things live: slots in a workspace that is kept small, and constants in tables."""

from collections import defaultdict
from collections.abc import Callable, Iterable, Sequence

import numpy as np

from .graph.nodes import POINTWISE, Graph, Node, ordered
from .schedule import Call, Repeat, Slot, Statement, Sweep

LINE = 64  # bytes in a line of the cache


def footprint(size: int, bits: int) -> int:
    """The spare line keeps long rows from competing for the same sets of the cache."""
    lines = max(1, -(-size * bits // 8 // LINE))
    return LINE * (lines + (lines >= 8))


def aligned(size: int) -> np.ndarray:
    memory = np.zeros(size + LINE, np.uint8)
    return memory[-memory.ctypes.data % LINE :][:size]


def uses(statements: Sequence[Statement]) -> list[tuple[list[Slot], list[Slot], bool]]:
    """For each statement in turn: what it reads, what it writes, and whether it can do so in place."""
    found = []
    for s in statements:
        if isinstance(s, Sweep):
            found.append(([*s.loads.values()], [slot for slot, _ in s.stores + s.sums], True))
        elif isinstance(s, Call):
            found.append((s.inputs, s.outputs, s.node.op not in ("gather", "line")))
        elif isinstance(s, Repeat):
            body = uses(s.body)
            own = {slot for _, writes, _ in body for slot in writes}
            outer = [slot for reads, _, _ in body for slot in reads if slot not in own]  # the next pass needs them
            found += [*body, (outer + s.carried, [], False)]
    return found


def allocate(statements: Sequence[Statement]) -> int:
    """Give each slot its offset, reusing the room of those that are dead. Returns the size of the workspace."""
    timeline, alive, end = uses(statements), list[Slot](), 0
    last = {slot: time for time, (reads, writes, _) in enumerate(timeline) for slot in reads + writes}
    for time, (*both, in_place) in enumerate(timeline):
        reads, writes = ([slot for slot in slots if not slot.is_borrowed] for slots in both)
        dying = [slot for slot in dict.fromkeys(reads) if in_place and last[slot] == time and slot not in writes]
        for slot in (slot for slot in writes if slot.offset < 0):
            room, slot.offset = footprint(slot.size, slot.bits), 0
            if donor := next((old for old in dying if (old.size, old.bits) == (slot.size, slot.bits)), None):
                dying.remove(donor)
                slot.offset = donor.offset
            else:
                for other in sorted(alive, key=lambda other: other.offset):
                    if slot.offset + room > other.offset:
                        slot.offset = other.offset + footprint(other.size, other.bits)
            alive.append(slot)
            end = max(end, slot.offset + room)
        alive = [slot for slot in alive if last[slot] > time]
    return end


def _evaluated(
    roots: Iterable[Node], given: list[np.ndarray], shaped: Callable[..., np.ndarray]
) -> dict[Node, np.ndarray]:
    values: dict[Node, np.ndarray] = {}
    with np.errstate(all="ignore"):
        for x in ordered(roots, lambda x: x.args if x.op in POINTWISE else ()):
            if x.op in POINTWISE:
                values[x] = POINTWISE[x.op](x.attr, *[values[arg] for arg in x.args])
            else:
                values[x] = shaped(x, np.array(x.attr) if x.op == "number" else given[x.attr])
    return values


def _rounded(x: Node, value: np.ndarray) -> np.ndarray:
    """Products with entries far below the rest would be subnormal, which is slow, so those become zero."""
    if value.dtype.kind != "f":
        return value
    with np.errstate(all="ignore"):
        value = value.astype(f"f{x.bits // 8}")
        if x.size:
            size = abs(value)
            value[
                size < size.max(initial=0, where=np.isfinite(size)).clip(max=1) * np.finfo(value.dtype).tiny ** 0.5
            ] = 0
    return value


class Tables:
    """The constants that a kernel reads. Those of a series form one record for each term; the rest have scope 0."""

    def __init__(self, graph: Graph, recorded: int) -> None:
        """The first tables were `recorded`, and each kernel has its own. Those that later passes made are kept."""
        self.later, self.offsets, self.record = graph.tables[recorded:], dict[Node, int](), defaultdict[int, int](int)
        self.recorded, self.scopes = recorded, [0, *graph.counts]

    def offset(self, x: Node) -> int:
        if x not in self.offsets:
            self.offsets[x] = self.stride(x.scopes) if x.size else self.record[x.scopes]
            self.record[x.scopes] = self.offsets[x] + (footprint(x.size, x.bits) if x.size else 8)
        return self.offsets[x]

    def stride(self, scope: int) -> int:
        return -(-self.record[scope] // LINE) * LINE

    def fill(self, graph: Graph) -> list[np.ndarray]:
        """For each scope an array (terms, bytes), with the values of a graph that began with the same structure."""
        given, terms = graph.tables[: self.recorded] + self.later, {0: 1} | graph.counts
        buffers = {s: aligned(terms[s] * self.stride(s)).reshape(terms[s], self.stride(s)) for s in self.scopes}
        values = _evaluated(self.offsets, given, lambda x, leaf: leaf.reshape(terms[x.scopes], x.size or 1))
        for x, offset in self.offsets.items():
            value = _rounded(x, values[x])
            buffers[x.scopes][:, offset : offset + (x.size or 1) * x.bits // 8].view(value.dtype)[:] = value
        return list(buffers.values())

    def whole(self, graph: Graph, x: Node) -> np.ndarray:
        """The values of a constant on a grid of several axes, to which they broadcast."""
        return _rounded(x, _evaluated([x], graph.tables[: self.recorded] + self.later, lambda _, leaf: leaf)[x])
