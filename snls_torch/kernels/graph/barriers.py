"""The operations that need a whole row, or that a target runs as a routine."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from .nodes import Node, current, node, parts
from .values import ZERO, Complex, Value, copy, maximum, select

COUNTERS = ("sample", "step", "mark", "between")  # `mark` is the last at or before the step; `between` is 0 on it


class Array(NamedTuple):
    """The caller's memory, as rows that are `pitch` entries apart. A launch gives its stride in each counter."""

    name: str
    pitch: int
    parts: int  # 2 if it is complex
    bits: int
    as_nodes: bool = False  # its rows are real, whole and never written, and so can be used where they lie

    @property
    def token(self) -> Node:
        """An argument of every read. Its cotangent is the writes that add up the array's gradient."""
        return node("number", [node("number", attr=self)], 0.0)

    @property
    def gradient(self) -> "Array":
        return self._replace(name=f"gradient of {self.name}")


def stored(values: Sequence[Value], size: int | None = None) -> list[Node]:
    """Nodes of one size and precision."""
    nodes = [value.whole() for value in values]
    bits = next((x.bits for x in nodes if not x.constant), current().bits)
    return [copy(x, max(y.size for y in nodes) if size is None else size, bits) for x in nodes]


def _results(op: str, args: Sequence[Node], attr: object, likes: Sequence[Node], scale: float = 1) -> list[Value]:
    return [Value(x, scale) for x in parts(node(op, args, attr), likes)]


def result_count(x: Node) -> int:
    """Of a barrier that is not a loop."""
    return x.attr[0].parts if x.op == "read" else 2 if x.op in ("fft", "line", "uniforms") or x.attr == "cis" else 1


def like(size: int, bits: int) -> Node:
    return copy(ZERO.whole(), size, bits)


def total(x: Value, size: int) -> Value:
    if x.node is None:
        return x * size
    (row,) = stored([Value(x.node)], size)
    return _results("sum", [row], None, [like(0, row.bits)], x.scale)[0]


def function(name: str, *args: Value) -> list[Value]:
    """A function of the C library, or `cis`: the cosine and the sine."""
    if name in ("exp", "cis") and not args[0]:
        return [Value.of(1), ZERO][: 1 + (name == "cis")]
    if name == "cis" and args[0].scale < 0:
        return [*Complex(*function(name, -args[0])).conj()]
    nodes = stored(args)
    return _results("function", nodes, name, nodes[:1] * (1 + (name == "cis")))


def _terms(x: Node | None, scale: float) -> list[tuple[Node | None, float]]:
    if x is not None and x.op == "add":
        return _terms(x.args[0], scale) + _terms(x.args[1], scale * x.attr)
    return _terms(x.args[0], scale * x.attr) if x is not None and x.op == "scale" else [(x, scale)]


def transform(
    z: Complex, size: int, sign: int, shifted: bool = False, halved: bool = False, *along: tuple[int, int]
) -> Complex:
    """Unnormalised, from natural order to the target's for sign -1 and back for +1. The size is a power of two.

    If `shifted`, the points lie half a spacing further on, and the modes run from -size/2. If `halved`, the modes
    whose odd part is 3 modulo 4 are zero or of no interest, and a target may skip them.
    On a grid of several axes it runs `along` these, each given with its length, and the modes stay in order.
    """
    if not (z.real or z.imag):
        return z
    (real, imag), opposite = (_terms(x.node, x.scale) for x in z), ("fft", (-sign, shifted, False, *along), 0)
    count = math.prod(length for _, length in along) if along else size
    for x, scale in real:  # a term that came from the opposite transform needs neither
        if x is not None and x.op == "part" and (x.args[0].op, x.args[0].attr, x.attr) == opposite:
            other = parts(x.args[0], [x, x])[1], scale
            if other in imag:
                real.remove((x, scale))
                imag.remove(other)
                rest = Complex(*[sum((Value(*term) for term in terms), ZERO) for terms in (real, imag)])
                return Complex(*map(Value, x.args[0].args)) * (scale * count) + transform(
                    rest, size, sign, shifted, halved, *along
                )
    scale = next((x.scale for x in z if x.node), 1.0)
    rows = stored([x / scale for x in z], size)
    return Complex(*_results("fft", rows, (sign, shifted, halved, *along), rows, scale))


def indices(sources: np.ndarray) -> Node:
    """For `gather`: position `i` takes position `sources[i]`, or is zero where that is negative."""
    targets, tables = np.flatnonzero(sources >= 0), current().tables
    tables.append(np.stack([targets, sources[targets]], 1).ravel().astype(np.int32))
    return node("table", (), len(tables) - 1, 2 * len(targets), 32)


def gather(x: Value, pairs: Node, sizes: tuple[int, int], transposed: bool = False) -> Value:
    """From a row of the first size to one of the second."""
    if not x:
        return x
    scale = x.scale if x.node else 1
    (row,) = stored([x / scale], sizes[0])
    return _results("gather", [row, pairs], transposed, [like(sizes[1], row.bits)], scale)[0]


def series(scope: int, terms: Sequence[Value]) -> list[Value]:
    """Sums over the terms of a scope. Their number is an argument of the kernel."""
    nodes = [*dict.fromkeys(stored([term])[0] for term in terms if term)]
    sums = dict(zip(nodes, _results("series", nodes, (scope,), nodes), strict=True))
    return [sums[stored([term])[0]] if term else term for term in terms]


def read(array: Array, row: int, length: int, size: int, scope: int = 0) -> Complex:
    """The first `length` entries of a row, then zeros. In a series, each term reads the next row."""
    args = [array.token, *([node("term", attr=(scope,))] if scope else [])]
    return Complex(*_results("read", args, (array, row, length), [like(size, array.bits)] * array.parts))


def write(
    z: Complex, array: Array, row: int, length: int, size: int, add: bool = False, term: Sequence[Node] = ()
) -> Value:
    """The result is zero. It only makes the write part of the graph."""
    rows = [copy(x.whole(), size, array.bits) for x in z][: array.parts]
    return Value(node("write", [*rows, *term], (array, row, length, add)))


def counter(name: str) -> Value:
    return _results("counter", (), name, [like(0, 64)])[0]


def uniforms(scope: int, stream: int, size: int, negative_from: int, length: int) -> list[Value]:
    """Two rows of `philox.uniforms`, for the modes in FFT order. The terms of the scope are a step's fine steps."""
    return _results("uniforms", [node("term", attr=(scope,))], (stream, negative_from, length), [like(size, 64)] * 2)


def variables(scope: int, likes: Sequence[Node]) -> list[Node]:
    return [node("variable", (), (scope, index), x.size, x.bits) for index, x in enumerate(likes)]


def squares(rows: Sequence[Value], masks: Sequence[Node]) -> Value:
    """The squared norm in double precision. A mask is a row that is zero where a position is unused, or a number."""
    by_size: dict[int, Value] = {}
    for x, mask in zip(rows, masks, strict=True):
        x, size = select(Value(mask), x, 0) if mask.size else x, x.node.size if x.node else 0
        by_size[size] = by_size.get(size, ZERO) + x * x
    return sum(((total(x, size) if size else x).to(64) for size, x in by_size.items()), ZERO)


def distance(errors: Sequence[Value], reference: Sequence[Value], masks: Sequence[Node]) -> Value:
    """The `masks` are those of the reference, which may go on beyond the errors."""
    return (squares(errors, masks[: len(errors)]) / maximum(squares(reference, masks), 1e-300)).sqrt()


class FixedPoint(NamedTuple):
    """The equation `point = image`, where the image depends on the variables `point`."""

    point: Sequence[Node]
    image: Sequence[Node]
    masks: Sequence[Node]
    limits: Sequence[Node]  # the tolerance and the largest number of iterations

    def pack(self, extra: Sequence[Node]) -> list[Node]:
        return [*extra, *self.point, *self.image, *self.masks, *self.limits]

    @staticmethod
    def unpack(args: Sequence[Node]) -> tuple["FixedPoint", Sequence[Node]]:
        count = len(args) // 4
        extra, point, image, masks = (args[i * count : (i + 1) * count] for i in range(4))
        return FixedPoint(point, image, masks, args[-2:]), extra

    def solve(self, guess: Sequence[Node], linearised: bool = False) -> list[Node]:
        """If `linearised`, the variables keep their values of the last iteration, for an adjoint to use."""
        barrier = node("fixed", self.pack(guess), (self.point[0].attr[0], linearised))
        *solution, iterations, residual = parts(barrier, [*self.point, *self.limits])
        current().outcomes.append((iterations, residual))
        return solution

    def implicit(self, solution: Sequence[Node]) -> list[Node]:
        """The solution, with the derivative that the equation implies."""
        return parts(node("implicit", self.pack(solution)), solution)
