"""LLVM's values with Python's operators, so that the code that emits reads like the code that is emitted."""

import contextlib
from collections.abc import Callable, Iterator, Sequence
from typing import Any

from llvmlite import ir

INT, INT32, POINTER = ir.IntType(64), ir.IntType(32), ir.PointerType()


def real(bits: int, lanes: int = 0) -> Any:
    scalar = ir.DoubleType() if bits == 64 else ir.FloatType()
    return ir.VectorType(scalar, lanes) if lanes else scalar


def _operator(of_integers: str, of_reals: str = "", reflected: bool = False) -> Callable[["Register", Any], "Register"]:
    def apply(self: "Register", other: Any) -> "Register":
        builder, operands = self.code.builder, (self.value, self.same(other).value)[:: -1 if reflected else 1]
        if of_integers in ("<", ">="):
            compare = builder.icmp_signed if self.is_integer else builder.fcmp_ordered
            return Register(self.code, compare(of_integers, *operands))
        if self.is_integer:
            return Register(self.code, getattr(builder, of_integers)(*operands))
        # Fusing a * b + c is the only liberty taken with rounding.
        return Register(self.code, getattr(builder, of_reals)(*operands, flags=("contract",)))

    return apply


class Register:
    """A number, a vector or an address. Addresses count bytes."""

    truth: "Register | None" = None

    def __init__(self, code: "Code", value: Any) -> None:
        self.code, self.value, self.type = code, value, value.type
        self.lanes, self.scalar = getattr(value.type, "count", 0), getattr(value.type, "element", value.type)
        self.is_integer = isinstance(self.scalar, ir.IntType)
        self.bits = self.scalar.width if self.is_integer else 32 if self.scalar == ir.FloatType() else 64

    __add__, __radd__ = _operator("add", "fadd"), _operator("add", "fadd")
    __sub__, __rsub__ = _operator("sub", "fsub"), _operator("sub", "fsub", reflected=True)
    __mul__, __rmul__ = _operator("mul", "fmul"), _operator("mul", "fmul")
    __truediv__, __rtruediv__ = _operator("", "fdiv"), _operator("", "fdiv", reflected=True)
    __and__, __or__, __xor__ = _operator("and_"), _operator("or_"), _operator("xor")
    __lshift__, __rshift__, __lt__, __ge__ = _operator("shl"), _operator("lshr"), _operator("<"), _operator(">=")

    __rxor__ = __xor__

    def __neg__(self) -> "Register":
        return self.code.emit("fneg", self)

    def same(self, other: Any) -> "Register":
        """A number, or a scalar of the same kind, in every lane."""
        return other.splat(self.lanes) if isinstance(other, Register) else self.code.constant(self.type, other)

    def splat(self, lanes: int) -> "Register":
        if self.lanes or not lanes:
            return self
        first = self.code.emit("insert_element", ir.VectorType(self.type, 1)(ir.Undefined), self, INT32(0))
        return first.shuffle([0] * lanes)

    def shuffle(self, lanes: Any, other: "Register | None" = None) -> "Register":
        mask = ir.Constant(ir.VectorType(INT32, len(lanes)), [int(lane) for lane in lanes])
        return self.code.emit("shuffle_vector", self, other or self, mask)

    def cast(self, how: str, scalar: Any) -> "Register":
        return self.code.emit(how, self, ir.VectorType(scalar, self.lanes) if self.lanes else scalar)

    def to(self, bits: int) -> "Register":
        return self if bits == self.bits else self.cast("fpext" if bits == 64 else "fptrunc", real(bits))

    def reinterpreted(self) -> "Register":
        """The bits of reals as integers, and back."""
        return self.cast("bitcast", real(self.bits) if self.is_integer else ir.IntType(self.bits))

    def indicator(self, like: "Register") -> "Register":
        """A truth value as 1 or 0."""
        (number := self.select(like.same(1.0), 0.0)).truth = self
        return number

    def nonzero(self) -> "Register":
        compare = "icmp_signed" if self.is_integer else "fcmp_unordered"
        return self.truth or self.code.emit(compare, "!=", self, self.same(0))

    def select(self, a: "Register", b: Any) -> "Register":
        return self.code.emit("select", self, a, a.same(b))

    def intrinsic(self, name: str) -> "Register":
        return self.code.call(f"llvm.{name}.v{self.lanes}f{self.bits}", self, result=self.type)

    def lane_sum(self) -> "Register":
        x = self
        while (half := x.lanes // 2) > 0:
            x = x.shuffle(range(half)) + x.shuffle(range(half, 2 * half))
        return self.code.emit("extract_element", x, INT32(0))

    def at(self, offset: Any) -> "Register":
        index = offset.value if isinstance(offset, Register) else INT(int(offset))
        return Register(self.code, self.code.builder.gep(self.value, [index], source_etype=ir.IntType(8)))

    def load(self, kind: Any = INT, align: int | None = None) -> "Register":
        return self.code.emit("load", self, typ=kind, align=align)

    def prefetch(self) -> None:
        """Into the second level of the cache. Any address will do."""
        flags = [self.code.constant(ir.IntType(32), flag) for flag in (0, 2, 1)]
        self.code.call("llvm.prefetch.p0", self, *flags, result=ir.VoidType())

    def store(self, x: "Register", align: int | None = None) -> None:
        self.code.builder.store(x.value, self.value, align)


class Code:
    """One function, in a module of its own."""

    def __init__(self, arguments: Sequence[Any]) -> None:
        self.module = ir.Module()
        self.function = ir.Function(self.module, ir.FunctionType(INT, arguments), "entry")
        self.function.attributes.alignstack = 64  # or spilled vectors would straddle lines of the cache
        self.builder = ir.IRBuilder(self.function.append_basic_block())
        self.arguments = [Register(self, argument) for argument in self.function.args]

    def emit(self, instruction: str, *operands: Any, **options: Any) -> Register:
        values = (x.value if isinstance(x, Register) else x for x in operands)
        return Register(self, getattr(self.builder, instruction)(*values, **options))

    def fence(self) -> None:
        """Keeps LLVM from interleaving what comes before and after, which would take more registers than there are."""
        self.builder.asm(ir.FunctionType(ir.VoidType(), []), "", "~{memory}", [], side_effect=True)

    def scratch(self, kind: Any, count: int) -> Register:
        (memory := self.builder.alloca(kind, count)).type = POINTER
        return Register(self, memory)

    def constant(self, kind: Any, value: Any) -> Register:
        """A number for every lane, or a list of them."""
        return Register(self, ir.Constant(kind, value))

    def call(self, name: str, *operands: Any, result: Any = INT) -> Register:
        values = [x.value if isinstance(x, Register) else INT(x) for x in operands]
        signature = ir.FunctionType(result, [value.type for value in values])
        return self.emit("call", self.module.globals.get(name) or ir.Function(self.module, signature, name), values)

    @contextlib.contextmanager
    def loop(self, condition: Callable[[list[Register]], Register], *initial: Register) -> Iterator[list[Register]]:
        """`while condition(state)`. The body replaces entries of the state, which afterwards holds the last values."""
        builder, before = self.builder, self.builder.block
        head, body, after = (builder.append_basic_block() for _ in range(3))
        builder.branch(head)
        builder.position_at_end(head)
        state = list(phis := [self.emit("phi", x.type) for x in initial])
        builder.cbranch(condition(state).value, body, after)
        builder.position_at_end(body)
        yield state
        for phi, first, following in zip(phis, initial, state, strict=True):
            phi.value.add_incoming(first.value, before)
            phi.value.add_incoming(following.value, builder.block)
        builder.branch(head)
        builder.position_at_end(after)
        state[:] = phis

    @contextlib.contextmanager
    def count(self, end: Any, step: int = 1) -> Iterator[Register]:
        with self.loop(lambda state: state[0] < end, self.constant(INT, 0)) as state:
            yield state[0]
            state[0] += step
