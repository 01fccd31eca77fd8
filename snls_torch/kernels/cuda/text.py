"""C++ expressions with Python's operators, so that the code that emits reads like the code that is emitted."""

import contextlib
import itertools
import math
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

REAL = {32: "float", 64: "double"}
WORD = "Word"  # 64 bits without a sign


def spelled(number: float, kind: str) -> str:
    if kind == WORD:
        return f"{number:#x}ull"
    with np.errstate(over="ignore"):
        rounded = np.float32(number) if kind == "float" else np.float64(number)
    if math.isfinite(rounded):
        return f"{rounded!s}{'f' * (kind == 'float')}"
    return f"{'-' * (number < 0)}{'not_a_number' if math.isnan(number) else 'infinity'}<{kind}>()"


def _operator(symbol: str, reflected: bool = False) -> Callable[["Expression", Any], "Expression"]:
    def apply(self: "Expression", other: Any) -> "Expression":
        left, right = (self, self.same(other))[:: -1 if reflected else 1]
        return self.let(f"{left} {symbol} {right}")

    return apply


class Expression:
    """A name or a literal. Each operation on it is one more line of the text."""

    def __init__(self, code: "Text", name: str, kind: str) -> None:
        self.code, self.name, self.kind = code, name, kind

    def __str__(self) -> str:
        return self.name

    __add__, __radd__ = _operator("+"), _operator("+", reflected=True)
    __sub__, __rsub__ = _operator("-"), _operator("-", reflected=True)
    __mul__, __rmul__ = _operator("*"), _operator("*", reflected=True)
    __truediv__, __rtruediv__ = _operator("/"), _operator("/", reflected=True)
    __and__, __or__, __xor__, __lshift__, __rshift__ = map(_operator, ("&", "|", "^", "<<", ">>"))

    def let(self, formula: str) -> "Expression":
        return self.code.let(self.kind, formula)

    def same(self, other: Any) -> "Expression":
        return other if isinstance(other, Expression) else self.code.number(other, self.kind)

    def __neg__(self) -> "Expression":
        return self.let(f"- {self}")

    def __lt__(self, other: Any) -> "Expression":
        return Expression(self.code, f"{self} < {self.same(other)}", "bool")

    def __ge__(self, other: Any) -> "Expression":
        return Expression(self.code, f"{self} >= {self.same(other)}", "bool")

    def nonzero(self) -> "Expression":
        return Expression(self.code, f"{self} != 0", "bool")

    def select(self, a: "Expression", b: Any) -> "Expression":
        return a.let(f"{self} ? {a} : {a.same(b)}")

    def indicator(self, like: "Expression") -> "Expression":
        return self.select(like.same(1.0), 0.0)

    def intrinsic(self, name: str) -> "Expression":
        return self.let(f"{library(name, self.kind)}({self})")

    def to(self, bits: int) -> "Expression":
        return self if self.kind == REAL[bits] else self.code.let(REAL[bits], f"{REAL[bits]}({self})")

    def double(self) -> "Expression":
        return self.to(64)


def library(name: str, kind: str) -> str:
    """A function of the C library, in a precision."""
    return name + "f" * (kind == "float")


class Text:
    """Lines of C++."""

    def __init__(self, depth: int = 0) -> None:
        self.lines, self._depth, self._names = list[str](), depth, itertools.count()

    def __str__(self) -> str:
        return "\n".join(self.lines)

    def line(self, *lines: str) -> None:
        self.lines += ["  " * self._depth + line for line in lines]

    def number(self, value: float, kind: str) -> Expression:
        return Expression(self, spelled(value, kind), kind)

    def let(self, kind: str, formula: str) -> Expression:
        result = Expression(self, f"t{next(self._names)}", kind)
        self.line(f"const {kind} {result} = {formula};")
        return result

    @contextlib.contextmanager
    def block(self, head: str, tail: str = "") -> Iterator[None]:
        self.line(f"{head} {{")
        self._depth += 1
        yield
        self._depth -= 1
        self.line(f"}}{tail}")
