"""Putting a graph in order, for any target: sweeps of pointwise work, calls of barriers, and loops."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

from .graph.barriers import like, result_count, variables
from .graph.nodes import LOOPS, POINTWISE, Node, frontier, ordered
from .graph.values import Value

CHEAP = 3  # a row that takes no more operations than this is computed again, not stored
DEAR = {"reciprocal": 8, "sqrt": 8, "modulus": 8, "hypot": 16, "copy": 2}


@dataclass(eq=False)
class Slot:
    """Room for a node in the workspace."""

    size: int
    bits: int
    offset: int = -1
    is_borrowed: bool = False  # from an array of the caller's, so that it needs no room


Stores = list[tuple[Slot, Node]]


@dataclass(eq=False)
class Sweep:
    """One pass over rows of `size` points. At each point it loads all that it needs before it overwrites any."""

    size: int
    stores: Stores
    sums: Stores
    loads: dict[Node, Slot] = field(default_factory=dict)

    def nodes(self) -> list[Node]:
        """All that it loads or computes, each after its arguments."""
        roots = [x for _, x in self.stores + self.sums]
        return ordered(roots, lambda x: () if x in self.loads or x.constant or x.op not in POINTWISE else x.args)


@dataclass(eq=False)
class Call:
    node: Node
    inputs: list[Slot]  # of the arguments that are rows to compute
    outputs: list[Slot]


@dataclass(eq=False)
class Repeat:
    """While the last of the carried slots is not zero or, in a series, once for each term of its scope."""

    body: list["Statement"]
    carried: list[Slot]
    series: int
    keeps: bool  # whether it runs at least once, and what it wrote last is read after it


Statement = Sweep | Call | Repeat


def _slot(x: Node) -> Slot:
    return Slot(x.size, x.bits)


def _narrows(x: Node) -> bool:
    return x.op == "copy" and x.size > 0 and x.bits < x.args[0].bits and not x.constant


def _operands(x: Node) -> Sequence[Node]:
    """What a barrier needs in slots before it begins."""
    if x.op in LOOPS:
        return x.args[: len(x.args) // 2] if x.op == "loop" else [like(y.size, y.bits) for y in x.args]
    return {"gather": x.args[:1], "read": ()}.get(x.op, [arg for arg in x.args if arg.op != "term"])


class _Scheduler:
    def __init__(self, roots: Sequence[Node], together: bool) -> None:
        nodes, self.together = ordered(roots), together
        self.loops = {x.attr[0]: x for x in nodes if x.op == "loop"}
        self.parts: dict[Node, list[Node]] = defaultdict(list)
        for x in nodes:
            if x.op == "part":
                self.parts[x.args[0]].append(x)
        self.done: dict[Node, Slot | None] = {}  # the nodes that are ready, with their slots
        self.computed: dict[Node, Sweep] = {}  # the rows that a sweep had in registers
        self.held: dict[Node, Slot] = {}  # those of them that it stored

    def _hoisted(self, x: Node) -> list[Node]:
        return frontier(x.args[len(x.args) // 2 :] if x.op == "loop" else x.args, x.attr[0])

    def _inputs(self, x: Node) -> Sequence[Node]:
        if x in self.done or x.constant:
            return ()
        if x.op == "variable":  # used after its loop
            return [self.loops[x.attr[0]]]
        return [*_operands(x), *self._hoisted(x)] if x.op in LOOPS else x.args

    def _cone(self, roots: Sequence[Node]) -> list[Node]:
        return [x for x in ordered(roots, lambda x: self._inputs(x) if x.op in POINTWISE else ()) if not x.constant]

    def _cost(self, x: Node) -> int:
        return sum(DEAR.get(y.op, 1) for y in self._cone([x]) if y.size and y not in self.done) if x.size else 0

    def _keep(self, x: Node, cheap: int = CHEAP) -> Slot | None:
        """The slot of a node. If it is dear and an earlier sweep had it, that sweep now stores it too."""
        if x not in self.done and x in self.computed and self._cost(x) > cheap:
            if x not in self.held:
                self.held[x] = _slot(x)
                self.computed[x].stores.append((self.held[x], x))
            self.done[x] = self.held[x]
        return self.done.get(x)

    def _sweeps(self, stores: Stores, sums: Stores) -> list[Statement]:
        def inputs(x: Node) -> Sequence[Node]:
            if slot := self._keep(x):
                sweep.loads[x] = slot
            return self._inputs(x)

        sweeps: list[Statement] = []
        for size in sorted({x.size for _, x in stores + sums}):
            sweep = Sweep(size, [s for s in stores if s[1].size == size], [s for s in sums if s[1].size == size])
            for x in ordered([x for _, x in sweep.stores + sweep.sums], inputs):
                if x.size and x.op in POINTWISE and not x.constant and x not in self.done:
                    self.computed.setdefault(x, sweep)
            sweeps.append(sweep)
        return sweeps

    def _groups(self, jobs: dict[Any, Sequence[Node]]) -> list[list[Any]]:
        """Jobs that need the same rows go together. The others are kept apart, unless all go `together`."""
        if self.together:
            return [list(jobs)]
        groups: list[tuple[list[Any], set[Node]]] = []
        for job, needs in jobs.items():
            members, rows = [job], {x for x in self._cone(needs) if x.size}
            for group in [group for group in groups if not rows.isdisjoint(group[1])]:
                groups.remove(group)
                members, rows = group[0] + members, rows | group[1]
            groups.append((members, rows))
        return [members for members, _ in groups]

    def _run(self, barriers: list[Node], stores: Stores) -> list[Statement]:
        """The sweeps that prepare some barriers and make these stores, then the barriers."""
        sums, ready, slots = Stores(), dict[Node, Slot](), dict[Node, list[Slot]]()

        def prepare(x: Node) -> Slot:
            if x not in ready:
                if not (slot := self._keep(x)):
                    stores.append((slot := _slot(x), x))
                ready[x] = slot
            return ready[x]

        hoisted = [y for x in barriers if x.op in LOOPS for y in self._hoisted(x) if self._cost(y) > 1]
        hoisted, barriers = hoisted + [x for x in barriers if _narrows(x)], [x for x in barriers if not _narrows(x)]
        for x in barriers:
            if x.op == "sum":
                sums.append((_slot(self.parts[x][0]), x.args[0]))
                slots[x] = [sums[-1][0]]
            elif x.op in LOOPS:
                slots[x] = [_slot(y) for y in _operands(x)]
                stores += zip(slots[x], _operands(x), strict=True)
            else:
                slots[x] = [prepare(y) for y in _operands(x)]
        kept = {y: self._keep(y, 1) or prepare(y) for y in hoisted}
        statements = self._sweeps(stores, sums)
        self.held, self.done = ready | self.held, self.done | kept
        for x in barriers:
            if x.op in LOOPS:
                statements.append(self._repeat(x, slots[x]))
            elif x.op != "sum":
                is_borrowed = x.op == "read" and x.attr[0].as_nodes
                outputs = [Slot(y.size, y.bits, is_borrowed=is_borrowed) for y in self.parts[x][:1] * result_count(x)]
                statements.append(Call(x, slots[x], outputs))
                slots[x] = outputs
            self.done |= {x: None} | {part: slots[x][part.attr] for part in self.parts[x]}
        return statements

    def _repeat(self, x: Node, carried: list[Slot]) -> Repeat:
        scope, keeps = x.attr[0], x.op == "loop" and x.attr[1]
        carriers = variables(scope, _operands(x))
        following: Sequence[Node] = x.args[len(carried) :]
        if x.op == "series":
            following = [(Value(a) + Value(b)).whole() for a, b in zip(carriers, x.args, strict=True)]
        earlier, head = (set(self.computed), set(self.held)), list[Statement]()
        self.done |= zip(carriers, carried, strict=True)
        if keeps:  # the carried slots end up one iteration ahead
            copies = [(_slot(y), y) for y in carriers if y.size]
            head = self._sweeps(copies, [])
            self.done |= {y: slot for slot, y in copies}
        body = head + self.block(following, list(zip(carried, following, strict=True)))
        if not keeps:
            self.computed = {y: sweep for y, sweep in self.computed.items() if y in earlier[0]}
            self.held = {y: slot for y, slot in self.held.items() if y in earlier[0] or y in earlier[1]}
            self.done = {y: slot for y, slot in self.done.items() if not y.scopes & scope}
        return Repeat(body, carried, scope if x.op == "series" else 0, keeps)

    def block(self, roots: Sequence[Node], carries: Stores) -> list[Statement]:
        """Each barrier runs as soon as it can. The `carries` overwrite variables, so they come last."""
        depth, levels = dict[Node, int](), defaultdict[int, list[Node]](list)
        for x in ordered(roots, self._inputs):
            depth[x] = max((depth[y] for y in self._inputs(x)), default=0)
            if not (x.constant or x in self.done or x.op in POINTWISE or x.op in ("part", "variable")):
                levels[depth[x]].append(x)
                depth[x] += 1
            elif _narrows(x) and x not in self.done:  # at once, so that the wide row need not stay
                levels[depth[x]].append(x)
        rows = {job: [job[1]] for job in carries if job[1].size}
        ends = [level + any(x.op not in ("sum", "copy") for x in xs) for level, xs in levels.items()]
        last = max([0, *ends, *(depth[x] for _, x in rows)])
        statements: list[Statement] = []
        for level in range(last + 1):
            due = [x for x in levels[level] if x not in self.done]  # a loop that keeps its nodes has done some
            jobs: dict[Any, Sequence[Node]] = {x: [x] if _narrows(x) else self._inputs(x) for x in due}
            for group in self._groups(jobs | rows if level == last else jobs):
                statements += self._run([x for x in group if x in jobs], [job for job in group if job in rows])
        return statements + self._sweeps([job for job in carries if job not in rows], [])


def schedule(roots: Sequence[Node], verdict: Slot, together: bool) -> list[Statement]:
    """The statements that run every barrier that the roots need, and leave the last root in the slot."""
    return _Scheduler(roots, together).block(roots, [(verdict, roots[-1])])
