"""Nodes, and walks over them.

A node is a row of `size` reals or, if its size is 0, one real for a whole row: a uniform. Pointwise nodes fuse into
loops. All others are barriers, and their results are `part` nodes.
"""

from collections.abc import Callable, Iterable, Sequence
from contextvars import ContextVar
from typing import Any, Self

import numpy as np

POINTWISE: dict[str, Callable[..., Any]] = {  # what each computes from its attribute and arguments
    "add": lambda ratio, a, b: a + ratio * b,
    "scale": lambda factor, a: factor * a,
    "mul": lambda _, a, b: a * b,
    "reciprocal": lambda _, a: 1 / a,
    "sqrt": lambda _, a: np.sqrt(a),
    "modulus": lambda _, a: np.sqrt(a),  # of a sum of squares: its derivative at 0 counts as 0
    "hypot": lambda _, a, b: np.hypot(a, b),  # likewise
    "less": lambda _, a, b: 1.0 * (a < b),
    "at most": lambda _, a, b: 1.0 * (a <= b),
    "select": lambda _, mask, a, b: np.where(mask != 0, a, b),
    "copy": lambda _, a: a,  # into a row, into another precision, or out of reach of the adjoint
}
COMPARISONS = ("less", "at most")
CONSTANTS = ("number", "table", "term")
LOOPS = ("loop", "series", "fixed")  # the first attribute of each is its scope
_current: ContextVar["Graph"] = ContextVar("graph")


class Node:
    """`scopes` has a bit for each loop whose variables the node depends on. Constants are computed by NumPy."""

    def __init__(self, index: int, op: str, args: tuple["Node", ...], attr: Any, size: int, bits: int) -> None:
        self.index, self.op, self.args, self.attr, self.size, self.bits = index, op, args, attr, size, bits
        self.constant: bool = op in CONSTANTS or (op in POINTWISE and all(arg.constant for arg in args))
        self.scopes: int = attr[0] if op in ("variable", "term") else 0
        for arg in args:
            self.scopes |= arg.scopes
        if op in LOOPS:
            self.scopes &= ~attr[0]


class Graph:
    """The nodes made inside `with graph:`. Equal ones are merged. Tables keep their values apart from the structure."""

    def __init__(self, bits: int) -> None:
        self.bits, self.nodes, self.tables = bits, dict[tuple[Any, ...], Node](), list[np.ndarray]()
        self.counts: dict[int, int] = {}  # how many each series has, by its scope
        self.outcomes: list[tuple[Node, Node]] = []  # the iterations and the residual of each fixed point
        self.notes: dict[Any, Any] = {}  # what the recorder has made already
        self._scopes = 0

    def __enter__(self) -> Self:
        self._token = _current.set(self)
        return self

    def __exit__(self, *_: Any) -> None:
        _current.reset(self._token)

    def new_scope(self, terms: int | None = None) -> int:
        self._scopes += 1
        if terms is not None:
            self.counts[1 << self._scopes] = terms
        return 1 << self._scopes

    def structure(self) -> tuple[Any, ...]:
        """Graphs with the same structure can share their machine code."""
        return tuple((n.op, tuple(arg.index for arg in n.args), n.attr, n.size, n.bits) for n in self.nodes.values())


def current() -> Graph:
    return _current.get()


def node(op: str, args: Sequence[Node] = (), attr: Any = None, size: int = 0, bits: int = 64) -> Node:
    nodes, key = current().nodes, (op, tuple(args), attr, size, bits)
    return nodes.get(key) or nodes.setdefault(key, Node(len(nodes), *key))


def parts(barrier: Node, likes: Iterable[Node]) -> list[Node]:
    """The results of a barrier, with the sizes and precisions of `likes`."""
    return [node("part", [barrier], index, like.size, like.bits) for index, like in enumerate(likes)]


def ordered(roots: Iterable[Node], inputs: Callable[[Node], Iterable[Node]] = lambda x: x.args) -> list[Node]:
    """Every node that the roots need, each after its inputs."""
    order, seen, stack = [], set(), [(None, iter(roots))]  # type: list[Node], set[Node], list[tuple[Any, Any]]
    while stack:
        for x in stack[-1][1]:
            if x not in seen:
                seen.add(x)
                stack.append((x, iter(inputs(x))))
                break
        else:
            order.append(stack.pop()[0])
    return order[:-1]


def frontier(body: Iterable[Node], scope: int) -> list[Node]:
    """What the body of a loop reads that does not change in it."""

    def inputs(x: Node) -> Sequence[Node]:
        nonlocal scope
        if x.scopes & scope and x.op in LOOPS:
            scope |= x.attr[0]
        return x.args if x.scopes & scope else ()

    return [x for x in ordered(body, inputs) if not x.scopes & scope]


def rebuild(roots: Sequence[Node], given: dict[Node, Node], remake: Callable[[Node, list[Node]], Node]) -> list[Node]:
    """The roots with the `given` replacements. Every other node is remade from its new arguments."""
    new = dict(given)
    for x in ordered(roots, lambda x: () if x in given else x.args):
        if x not in given:
            new[x] = remake(x, [new[arg] for arg in x.args])
    return [new[root] for root in roots]
