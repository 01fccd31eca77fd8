"""Fixed points become loops, with the stopping rule of `schemes.iteration`.

A kernel in double precision may do most iterations in single, and loses nothing by it. The early ones round only the
part of the image that changes, while their own error is still larger. Then the image is taken in full precision, which
also exposes any failure of the early ones. The late ones add its derivative along their tiny changes.
"""

import functools
import math
from collections.abc import Callable, Sequence

from ...schemes.iteration import remaining_error
from .adjoint import push_forward
from .barriers import FixedPoint, like, squares, variables
from .nodes import Node, current, frontier, node, ordered, parts, rebuild
from .values import ZERO, Value, copy, maximum, select

ROUNDING = 1e-7  # the relative error of an evaluation in single precision
MARGIN = 2000.0  # a late iteration's error is biased, and adds up in invariants unless it is this far below `tol`
HEADROOM = 64.0  # keeps a derivative from overflowing where the value did not
Values = list[Value]


class _Loop:
    """`while again:`, with uniforms in double precision and rows as its other variables."""

    def __init__(self, numbers: Sequence[Value | float], rows: Sequence[Node], point: Sequence[Node] = ()) -> None:
        self.scope = point[0].attr[0] if point else current().new_scope()
        self.initial = [*rows, *(Value.of(x).whole() for x in numbers)]
        self.variables, self.count = variables(self.scope, self.initial), len(rows)
        self.rows, self.numbers = self._split(self.variables)

    def _split(self, nodes: Sequence[Node]) -> tuple[Values, Values]:
        return [Value(x) for x in nodes[: self.count]], [Value(x) for x in nodes[self.count :]]

    def close(self, numbers: Values, rows: Values, keeps: bool = False) -> tuple[Values, Values]:
        """The last number says whether to go on. If the loop `keeps`, its last iteration's nodes can be used later."""
        following = [copy(y.whole(), x.size, x.bits) for x, y in zip(self.variables, rows + numbers, strict=True)]
        return self._split(parts(node("loop", self.initial + following, (self.scope, keeps)), self.variables))


def _split(image: Sequence[Node], scope: int) -> tuple[Values, Values]:
    """The image as a part that does not change in the loop, plus the rest."""

    @functools.cache
    def split(x: Node) -> tuple[Value, Value]:
        if not x.scopes & scope:
            return Value(x), ZERO
        if x.op in ("add", "scale"):
            weights = [1, x.attr][-len(x.args) :]
            sides = zip(*map(split, x.args), strict=True)
            steady, rest = (sum((w * y for w, y in zip(weights, side, strict=True)), ZERO) for side in sides)
        elif x.op == "mul" and not (factors := sorted(x.args, key=lambda y: y.scopes & scope))[0].scopes & scope:
            steady, rest = (Value(factors[0]) * y for y in split(factors[1]))
        else:
            steady = ZERO
        return (steady, rest) if steady else (ZERO, Value(x))

    return [split(x)[0] for x in image], [split(x)[1] for x in image]


def _in_single(body: Sequence[Node], point: Sequence[Node], at: Values) -> list[Node]:
    outside = frontier(body, point[0].attr[0]) + [x for x in ordered(body) if x.constant]
    given = {x: x if x.op == "term" else copy(x, x.size, 32) for x in outside}
    given |= {x: y.whole() for x, y in zip(point, at, strict=True)}
    return rebuild(body, given, lambda x, args: node(x.op, args, x.attr, x.size, 32))


def _minus(first: Values, second: Values) -> Values:
    return [a - b for a, b in zip(first, second, strict=True)]


class _Solver:
    def __init__(self, equation: FixedPoint, guess: Sequence[Node], linearised: bool) -> None:
        self.equation, self.guess, self.linearised = equation, guess, linearised
        self.tol, self.limit = map(Value, equation.limits)
        self.unit = maximum(squares([Value(x) for x in guess], equation.masks), 1e-300).reciprocal()

    def size(self, rows: Values) -> Value:
        """The norm, relative to that of the guess."""
        return (squares(rows, self.equation.masks) * self.unit).sqrt()

    def unfinished(self, count: Value, residual: Value) -> Value:
        return (residual > self.tol) * (count < self.limit)

    def in_full(
        self, guess: Sequence[Node], numbers: Sequence[Value | float], late: Callable[[Values], Values] | None = None
    ) -> list[Node]:
        """`numbers` are the iterations so far, their last change, and the least error of the `late` derivative."""
        loop = _Loop([*numbers, 0, 1], guess, self.equation.point)
        count, previous, slope_error, *_ = loop.numbers
        rows = [Value(x) for x in self.equation.image]
        change = self.size(step := _minus(rows, loop.rows))
        state = [count + 1, change, remaining_error(change, previous, select)]
        if late is not None:
            # The derivative is that of the last early iteration. Its error is about the change that comes after it.
            slope_error = maximum(slope_error, change)
            rows, state = self.late(late, rows, step, state, MARGIN * slope_error * change < self.tol)
        count, change, residual = state
        numbers = [count, change, slope_error, residual, self.unfinished(count, residual)]
        solution, (count, _, _, residual, _) = loop.close(numbers, rows, self.linearised)
        return [x.whole() for x in (*solution, count, residual)]

    def late(
        self, derivative: Callable[[Values], Values], rows: Values, step: Values, state: Values, trusted: Value
    ) -> tuple[Values, Values]:
        scale = HEADROOM * state[1]
        zeros = [like(x.size, 32) for x in self.guess]
        loop = _Loop([*state, trusted * self.unfinished(state[0], state[2])], zeros)
        count, previous, *_ = loop.numbers
        corrections = derivative([(x / scale).to(32) + y for x, y in zip(step, loop.rows, strict=True)])
        change = scale * self.size(_minus(corrections, loop.rows))
        state = [count + 1, change, residual := remaining_error(change, previous, select)]
        corrections, state = loop.close([*state, self.unfinished(count + 1, residual)], corrections)
        return [x + scale * y.to(64) for x, y in zip(rows, corrections, strict=True)], state[:3]

    def mixed(self) -> list[Node]:
        point, guess = self.equation.point, [Value(x) for x in self.guess]
        steady, rest = _split(self.equation.image, point[0].attr[0])
        start = [copy(x.whole(), y.size, 32) for x, y in zip(_minus(guess, steady), point, strict=True)]
        loop = _Loop([0, 0, 0, 1], start)
        count, previous, *_ = loop.numbers
        at = [x.to(32) + y for x, y in zip(steady, loop.rows, strict=True)]
        body = _in_single([copy(x.whole(), y.size, 64) for x, y in zip(rest, point, strict=True)], point, at)
        rows = [Value(x) for x in body]
        change, reach = self.size(_minus(rows, loop.rows)), self.size(rows)
        rate = select(previous, change / previous, reach)
        # A series would be summed again for its derivative, which would then cost as much as a full iteration.
        corrects = not self.linearised and not any(x.op == "series" and x.scopes & loop.scope for x in ordered(body))
        goal = maximum(2 * ROUNDING * reach, (self.tol / (4 * MARGIN)).sqrt() if corrects else 0)
        worthwhile = (rate * change > goal) * (remaining_error(rate * change, change, select) > self.tol)
        again = worthwhile * (rate < 1) * (2 * count + 3 < self.limit)
        rows, (count, change, reach, _) = loop.close([count + 1, change, reach, again], rows, corrects)
        sound = change < 1
        first = [select(sound, x + y.to(64), z).whole() for x, y, z in zip(steady, rows, guess, strict=True)]
        numbers = [count, select(sound, change, 0), select(sound, ROUNDING * reach, math.inf)]
        late = functools.partial(push_forward, body, loop.variables[: len(point)]) if corrects else None
        return self.in_full(first, numbers, late)


def expand(roots: Sequence[Node], mixed: bool) -> list[Node]:
    """The same graph with no `fixed` or `implicit` node. `mixed` allows iterations in single precision."""
    results: dict[Node, Sequence[Node]] = {}

    def remake(x: Node, args: list[Node]) -> Node:
        if x.op == "fixed":
            solver = _Solver(*FixedPoint.unpack(args), x.attr[1])
            results[x] = solver.mixed() if mixed else solver.in_full(solver.guess, [0, 0, 0])
        elif x.op == "implicit":
            results[x] = args
        elif x.op == "part" and x.args[0] in results:
            return results[x.args[0]][x.attr]
        return node(x.op, args, x.attr, x.size, x.bits)

    return rebuild(roots, {}, remake)
