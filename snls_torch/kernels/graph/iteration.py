"""Fixed points become loops, with the stopping rule of `schemes.iteration`.

A kernel in double precision may do most iterations in single, and loses nothing by it. The early ones round only the
part of the image that changes, while their own error is still larger. Then the image is taken in full precision, which
also exposes any failure of the early ones. The late ones add its derivative along their tiny changes.

Where the result is rounded to single precision anyway, iterations like the early ones are all that it takes.
"""

import enum
import functools
import math
from collections.abc import Sequence

from ...schemes.iteration import SAFETY, remaining_error
from .adjoint import push_forward
from .barriers import FixedPoint, like, squares, variables
from .nodes import Node, current, frontier, node, ordered, parts, rebuild
from .values import ZERO, Value, copy, maximum, select

ROUNDING = 2e-6  # the relative error that a few transforms in single precision can leave
FIRST_RATE = 5.0  # the rate of contraction, until it is observed, over the size of the part that changes
MARGIN = 4.0  # the bound on a late iteration's error, which is seldom reached, must be this far below `tol`
HEADROOM = 64.0  # keeps a derivative from overflowing where the value did not
Values = list[Value]


class Precision(enum.Enum):
    """Of the iterations."""

    OWN = enum.auto()  # that of the graph
    MIXED = enum.auto()
    SINGLE = enum.auto()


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


def _in_single(body: Values, point: Sequence[Node], at: Values) -> Values:
    """The body, which depends on the variables `point`, in single precision and at other values of those."""
    roots = [copy(x.whole(), y.size, 64) for x, y in zip(body, point, strict=True)]
    outside = frontier(roots, point[0].attr[0]) + [x for x in ordered(roots) if x.constant]
    given = {x: x if x.op == "term" else copy(x, x.size, 32) for x in outside}
    given |= {x: y.whole() for x, y in zip(point, at, strict=True)}
    return [*map(Value, rebuild(roots, given, lambda x, args: node(x.op, args, x.attr, x.size, 32)))]


def _minus(first: Values, second: Values) -> Values:
    return [a - b for a, b in zip(first, second, strict=True)]


class _Solver:
    def __init__(self, equation: FixedPoint, guess: Sequence[Node], linearised: bool) -> None:
        self.equation, self.guess, self.linearised = equation, guess, linearised
        self.tol, self.limit = map(Value, equation.limits)
        if linearised:  # see `error`, which may ask for one more than the step itself took
            self.limit += 1
        self.unit = maximum(squares([Value(x) for x in guess], equation.masks), 1e-300).reciprocal()

    def size(self, rows: Values) -> Value:
        """The norm, relative to that of the guess."""
        return (squares(rows, self.equation.masks) * self.unit).sqrt()

    def error(self, change: Value, previous: Value) -> Value:
        """The residual, from the last two changes.

        A derivative is taken at the point from which the last iteration began, and that is off by the last change.
        """
        remaining = remaining_error(change, previous, select)
        return maximum(remaining, change / SAFETY) if self.linearised else remaining

    def unfinished(self, count: Value, residual: Value) -> Value:
        return (residual > self.tol) * (count < self.limit)

    def solve(self, precision: Precision) -> list[Node]:
        if precision is Precision.SINGLE and not self.linearised:
            return self.rounded()
        mixed = precision is not Precision.OWN
        (point, image, *_), scope = self.equation, self.equation.point[0].attr[0]
        # A series would be summed again for its derivative, which would then cost as much as a full iteration.
        corrects = precision is Precision.MIXED and not any(
            x.op == "series" and x.scopes & scope for x in ordered(image)
        )
        guess, numbers = self.early(corrects) if mixed else (self.guess, [ZERO, ZERO])
        loop = _Loop([*numbers, 0, 0, 1], guess, point)
        count, previous, doubt, *_ = loop.numbers
        rows = [Value(x) for x in image]
        change = self.size(step := _minus(rows, loop.rows))
        count, residual = count + 1, self.error(change, previous)
        if corrects:  # the first change after the early iterations bounds the error of single precision
            doubt = maximum(doubt, change)
            trusted = (MARGIN * doubt * change < self.tol) * (numbers[1] > 0)
            rows, (count, change, residual) = self.late(rows, step, [count, change, residual], previous, trusted)
        numbers = [count, change, doubt, residual, self.unfinished(count, residual)]
        solution, (count, _, _, residual, _) = loop.close(numbers, rows, self.linearised)
        return [x.whole() for x in (*solution, count, residual)]

    def _changing_part(self, numbers: Sequence[float]) -> tuple[Values, _Loop, Values]:
        """The steady part of the image, a loop in single precision over the rest, and that rest after an iteration."""
        point, guess = self.equation.point, [Value(x) for x in self.guess]
        steady, rest = _split(self.equation.image, point[0].attr[0])
        start = [copy(x.whole(), y.size, 32) for x, y in zip(_minus(guess, steady), point, strict=True)]
        loop = _Loop(numbers, start)
        return steady, loop, _in_single(rest, point, [x.to(32) + y for x, y in zip(steady, loop.rows, strict=True)])

    def rounded(self) -> list[Node]:
        steady, loop, rows = self._changing_part([0, 0, 0, 1])
        count, change = loop.numbers[0] + 1, self.size(_minus(rows, loop.rows))
        residual = self.error(change, loop.numbers[1])
        rows, (count, _, residual, _) = loop.close([count, change, residual, self.unfinished(count, residual)], rows)
        return [*((x + y.to(64)).whole() for x, y in zip(steady, rows, strict=True)), count.whole(), residual.whole()]

    def early(self, corrects: bool) -> tuple[Sequence[Node], Values]:
        """A better guess, the iterations that it took and their last change."""
        steady, loop, rows = self._changing_part([0, 0, 1])
        (count, previous, _), guess = loop.numbers, [Value(x) for x in self.guess]
        change, reach = self.size(_minus(rows, loop.rows)), self.size(rows)
        rate = select(previous, change / previous, FIRST_RATE * reach)
        following, goal = rate * change, maximum(ROUNDING * reach, (self.tol / MARGIN).sqrt() if corrects else 0)
        needed = self.unfinished(2 * count + 3, self.error(following, change))  # within half the limit
        again = needed * (following > goal) * (rate < 1)
        rows, (count, change, _) = loop.close([count + 1, change, again], rows)
        sound = change < 1
        better = [select(sound, x + y.to(64), z).whole() for x, y, z in zip(steady, rows, guess, strict=True)]
        return better, [count, select(sound, change, 0)]

    def late(self, rows: Values, step: Values, state: Values, previous: Value, trusted: Value) -> tuple[Values, Values]:
        """`state` is the count, the change and the residual of the iteration that has taken this `step` to `rows`."""

        def again(state: Values, previous: Value) -> Value:
            count, change, residual = state
            if not self.linearised:
                return self.unfinished(count, residual)
            # The last iteration has to be in full precision.
            return self.unfinished(count + 1, self.error(change * change / previous, change))

        (point, image, *_), scale = self.equation, HEADROOM * state[1]
        loop = _Loop([*state, trusted * again(state, previous)], [like(x.size, 32) for x in point])
        count, previous, *_ = loop.numbers
        tangents = variables(current().new_scope(), point)
        at = [(x / scale).to(32) + y for x, y in zip(step, loop.rows, strict=True)]
        corrections = _in_single(push_forward(image, point, [*map(Value, tangents)]), tangents, at)
        change = scale * self.size(_minus(corrections, loop.rows))
        state = [count + 1, change, self.error(change, previous) + (math.inf if self.linearised else 0)]
        # If single precision's round-off stalls these iterations, one in double starts them afresh.
        corrections, state = loop.close([*state, again(state, previous) * (change < previous)], corrections)
        return [x + scale * y.to(64) for x, y in zip(rows, corrections, strict=True)], state[:3]


def expand(roots: Sequence[Node], precision: Precision) -> list[Node]:
    """The same graph with no `fixed` or `implicit` node."""
    results: dict[Node, Sequence[Node]] = {}

    def remake(x: Node, args: list[Node]) -> Node:
        if x.op == "fixed":
            results[x] = _Solver(*FixedPoint.unpack(args), x.attr[1]).solve(precision)
        elif x.op == "implicit":
            results[x] = args
        elif x.op == "part" and x.args[0] in results:
            return results[x.args[0]][x.attr]
        return node(x.op, args, x.attr, x.size, x.bits)

    return rebuild(roots, {}, remake)
