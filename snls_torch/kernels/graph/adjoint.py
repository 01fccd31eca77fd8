"""Reverse mode, with one rule for each operation, and forward mode as its transpose."""

import math
from collections.abc import Callable, Iterable, Sequence
from typing import Any

from . import barriers
from .barriers import FixedPoint, function
from .nodes import COMPARISONS, POINTWISE, Node, current, frontier, ordered
from .values import ZERO, Complex, Value, copy, reciprocal, select

# The cotangents of the arguments, from a node's attribute, cotangent g, value y and arguments.
RULES: dict[str, Callable[..., Sequence[Value]]] = {
    "add": lambda ratio, g, y, a, b: (g, ratio * g),
    "scale": lambda factor, g, y, a: (factor * g,),
    "mul": lambda _, g, y, a, b: (g * b, g * a),
    "reciprocal": lambda _, g, y, a: (-(g * y * y),),
    "sqrt": lambda _, g, y, a: (0.5 * g / y,),
    "modulus": lambda _, g, y, a: (select(y, 0.5 * g / y, 0),),
    "hypot": lambda _, g, y, a, b: [select(y, g * (part / y), 0) for part in (a, b)],
    "select": lambda _, g, y, mask, a, b: (ZERO, select(mask, g, 0), select(mask, 0, g)),
    "copy": lambda _, g, y, a: (g.to(a.node.bits),),
}
# The partial derivatives of the functions, from the value y and the arguments.
SLOPES: dict[str, Callable[..., Sequence[Value]]] = {
    "exp": lambda y, x: (y,),
    "expm1": lambda y, x: function("exp", x),
    "log": lambda y, x: (x.reciprocal(),),
    "log1p": lambda y, x: ((1 + x).reciprocal(),),
    "pow": lambda y, x, p: (select(p, p * function("pow", x, p - 1)[0], 0), select(x, y * function("log", x)[0], 0)),
    "sinh": lambda y, x: function("cosh", x),
    "cosh": lambda y, x: function("sinh", x),
    "tanh": lambda y, x: (1 - y * y,),
    "erf": lambda y, x: (2 / math.sqrt(math.pi) * function("exp", -(x * x))[0],),
    "asin": lambda y, x: ((1 - x * x).sqrt().reciprocal(),),
    "acos": lambda y, x: (-(1 - x * x).sqrt().reciprocal(),),
    "asinh": lambda y, x: ((x * x + 1).sqrt().reciprocal(),),
    "acosh": lambda y, x: ((x * x - 1).sqrt().reciprocal(),),
    "atanh": lambda y, x: ((1 - x * x).reciprocal(),),
    "atan2": lambda y, b, a: [select(select(a, a, b), part, 0) for part in reciprocal(Complex(a, b))],
}


def _differentiable(x: Node) -> Sequence[Node]:
    if x.op == "implicit":
        return FixedPoint.unpack(x.args)[0].image
    return () if x.op in ("fixed", *COMPARISONS) or x.attr == "detached" else x.args


def _through_barrier(x: Node, g: list[Value], live: set[Node]) -> Iterable[tuple[Node, Value]]:
    """`g` holds the cotangents of the barrier's parts."""
    args, values = x.args, [Value(arg) for arg in x.args]
    results: Any
    if x.op == "sum":
        results = [Value(copy(g[0].node or g[0].whole(), args[0].size, args[0].bits), g[0].scale if g[0].node else 1)]
    elif x.op == "fft":
        results = barriers.transform(Complex(*g[:2]), args[0].size, -x.attr[0], *x.attr[1:])
    elif x.op == "gather":
        results = [barriers.gather(g[0], args[1], (_size(g[0]), args[0].size), not x.attr)]
    elif x.op == "function" and x.attr == "cis":
        cosine, sine = function("cis", *values)
        results = [g[1] * cosine - g[0] * sine]
    elif x.op == "function":
        results = [g[0] * slope for slope in SLOPES[x.attr](*function(x.attr, *values), *values)]
    elif x.op == "read":
        array, row, length = x.attr
        results = [barriers.write(Complex(*g[:2]), array.gradient, row, length, max(map(_size, g)), True, args[1:])]
    elif x.op == "series":
        inputs = [y for y in frontier(args, x.attr[0]) if y in live]
        return zip(inputs, barriers.series(x.attr[0], pull_back(args, g, inputs)), strict=True)
    else:  # at z = f(z), a cotangent g of z acts on f as the solution of a = g + (df/dz)^T a
        equation = FixedPoint.unpack(args)[0]
        point, args = barriers.variables(current().new_scope(), equation.point), tuple(equation.image)
        back = pull_back(equation.image, [Value(a) for a in point], equation.point)
        guess, image = (
            [copy(y.whole(), a.size, a.bits) for y, a in zip(side, point, strict=False)]
            for side in (g, [first + second for first, second in zip(g, back, strict=False)])
        )
        results = map(Value, equation._replace(point=point, image=image).solve(guess))
    return zip(args, results, strict=False)


def _size(x: Value) -> int:
    return x.node.size if x.node else 0


def pull_back(outputs: Sequence[Node], cotangents: Sequence[Value], inputs: Sequence[Node]) -> list[Value]:
    """The cotangents of the inputs. That of a row is a row, and that of a uniform a uniform."""
    live, sources = set(inputs), set(inputs)
    order = ordered(outputs, lambda x: () if x in sources else _differentiable(x))
    for x in order:
        if not live.isdisjoint(_differentiable(x)):
            live.add(x)
    pending: dict[Node, dict[int, Value]] = {x: {} for x in live}  # by size; for a barrier, by part

    def add(x: Node, key: int, g: Value) -> None:
        if g and x in live:
            pending[x][key] = pending[x].get(key, ZERO) + g

    def cotangent(x: Node) -> Value:  # a uniform that was used in rows needs one sum for all of them
        return sum((g if size == x.size else barriers.total(g, size) for size, g in pending[x].items()), ZERO)

    for x, g in zip(outputs, cotangents, strict=False):
        add(x, x.size, g)
    for x in reversed(order):
        if x in sources or not pending.get(x):
            continue
        if x.op == "part":
            add(x.args[0], x.attr, cotangent(x))
        elif x.op in POINTWISE:
            for arg, g in zip(x.args, RULES[x.op](x.attr, cotangent(x), Value(x), *map(Value, x.args)), strict=True):
                add(arg, x.size, g)
        else:
            for arg, g in _through_barrier(x, [pending[x].get(part, ZERO) for part in range(len(x.args) + 1)], live):
                add(arg, arg.size, g)
    return [cotangent(x) for x in inputs]


def push_forward(outputs: Sequence[Node], inputs: Sequence[Node], tangents: Sequence[Value]) -> list[Value]:
    """The tangents of the outputs. A pull-back is linear in its cotangents, and this is its own pull-back in them."""
    cotangents = barriers.variables(current().new_scope(), outputs)
    back = pull_back(outputs, [Value(x) for x in cotangents], inputs)
    scaled = [tangent * g.scale for tangent, g in zip(tangents, back, strict=True)]
    return pull_back([g.node or g.whole() for g in back], scaled, cotangents)
