"""Pointwise nodes in terms of a target's values, which have Python's arithmetic and the few methods used here."""

from collections.abc import Callable, Sequence
from typing import Any

from .graph.nodes import POINTWISE, Node

_FAR = {32: 2.0**100, 64: 2.0**700}  # a sum of squares beyond this, or its reciprocal, is near the end of the range
_RENDER: dict[str, Callable[..., Any]] = {  # where `POINTWISE` will not do
    "add": lambda ratio, a, b: a + b if ratio == 1 else a - b if ratio == -1 else a + ratio * b,
    "scale": lambda factor, a: -a if factor == -1 else factor * a,
    "sqrt": lambda _, a: a.intrinsic("sqrt"),
    "modulus": lambda _, a: a.intrinsic("sqrt"),
    "less": lambda _, a, b: (a < b).indicator(a),
    "at most": lambda _, a, b: (b >= a).indicator(a),
    "select": lambda _, mask, a, b: mask.nonzero().select(a, b),
}


def literal(x: Node) -> float | None:
    """The value of a node that can be written into the code."""
    return x.attr if x.op == "number" else literal(x.args[0]) if x.op == "copy" else 0.0 if x.op == "write" else None


def _hypot(a: Any, b: Any, bits: int) -> Any:
    """Parts whose squares are near an end of the range are scaled by a power of two first."""
    square, far = a * a + b * b, _FAR[bits]

    def by_size(if_tiny: float, if_huge: float) -> Any:
        otherwise = (square >= far).select(a.same(if_huge), 1.0)
        return (square < 1 / far).select(a.same(if_tiny), otherwise)

    factor = by_size(far, 1 / far)
    x, y = factor * a, factor * b
    return (x * x + y * y).intrinsic("sqrt") * by_size(1 / far, far)


def rendered(x: Node, args: Sequence[Any]) -> Any:
    if x.op == "copy":
        return args[0].to(x.bits)
    if x.op == "hypot":
        return _hypot(args[0], args[1], x.bits)
    return _RENDER.get(x.op, POINTWISE[x.op])(x.attr, *args)
