"""Routines on whole rows: elementary functions without branches, random numbers, and moving points about."""

import math
from collections.abc import Sequence
from typing import Any

from llvmlite import ir
from numpy.polynomial import Chebyshev, Polynomial

from ...model import philox
from .machine import Machine
from .vectors import INT, INT32, POINTER, Code, Register, real

# In parts, of which all but the last multiply small integers exactly in either precision.
HALF_PI = (1.5703125, 4.837512969970703125e-4, 7.54978995489188216e-8)
LOG_TWO = (0.693359375, -2.1219444005469058277e-4)
LARGEST_ANGLE = {32: 2.0**15, 64: 2.0**30}  # that those parts reduce to round-off
FRACTION = {32: 23, 64: 52}  # bits


def _polynomial(taylor: Sequence[float], domain: tuple[float, float], terms: int, x: Register) -> Any:
    """A Taylor series, economised to this many terms."""
    *rest, value = Polynomial(taylor).convert(domain, Chebyshev).truncate(terms).convert(kind=Polynomial).coef.tolist()
    for coefficient in reversed(rest):
        value = value * x + coefficient
    return value


def _reduce(x: Register, period: Sequence[float]) -> tuple[Register, Register]:
    """x = count * period + rest. The count is in the low bits of an integer."""
    shifted = x * (1 / sum(period)) + (rounder := 1.5 * 2 ** FRACTION[x.bits])
    for part in period:
        x = x - (shifted - rounder) * part
    return shifted.reinterpreted(), x


def _small_cis(x: Register) -> list[Register]:
    """The cosine and sine of angles up to pi/4."""
    square, series = x * x, [[(-1) ** r / math.factorial(2 * r + odd) for r in range(1, 12)] for odd in (0, 1)]
    cosine, sine = (square * _polynomial(taylor, (0, 0.62), 6 if x.bits == 64 else 4, square) for taylor in series)
    return [cosine + 1.0, x + x * sine]


def _cis(angle: Register) -> list[Register]:
    (quarters, x), top = _reduce(angle, HALF_PI), angle.bits - 2
    (cosine, sine), odd = _small_cis(x), (quarters << top + 1) < 0
    pairs = (odd.select(sine, cosine), quarters + 1), (odd.select(cosine, sine), quarters)
    return [(y.reinterpreted() ^ (turn & 2) << top).reinterpreted() for y, turn in pairs]


def _doublings(x: Register, bound: float) -> tuple[Register, Register]:
    """exp(x) = 2^count (1 + rest), for an x that is first clamped."""
    count, y = _reduce((x < -bound).select(x.same(-bound), (x >= bound).select(x.same(bound), x)), LOG_TWO)
    return count, y + y * y * _polynomial(
        [1 / math.factorial(r) for r in range(2, 20)], (-0.35, 0.35), x.bits // 6 + 1, y
    )


def _power_of_two(count: Register) -> Register:
    return (count + (1023 if count.bits == 64 else 127) << FRACTION[count.bits]).reinterpreted()


def _exp(x: Register) -> list[Register]:
    count, rest = _doublings(x, 1400.0 if x.bits == 64 else 170.0)
    half = count >> 1  # two factors reach the subnormal numbers and infinity
    return [(1.0 + rest) * _power_of_two(half) * _power_of_two(count - half)]


def _tanh(x: Register) -> list[Register]:
    count, rest = _doublings(x + x, 40.0)
    power = _power_of_two(count)
    change = power * rest + (power - 1.0)  # expm1(2x), in which nothing cancels near 0
    return [change / (change + 2.0)]


def _log(x: Register) -> list[Register]:
    wide = x.to(64)
    tiny, root_half = wide < 2.0**-1000, 0x3FE6A09E667F3BCD
    shifted = tiny.select(wide * 2.0**100, wide).reinterpreted() + ((0x3FF << 52) - root_half)
    exponent = (shifted >> 52 | 0x433 << 52).reinterpreted() - tiny.select(wide.same(2.0**52 + 1123), 2.0**52 + 1023)
    mantissa = ((shifted & (1 << 52) - 1) + root_half).reinterpreted()
    s = (mantissa - 1.0) / (mantissa + 1.0)
    square = s * s
    tail = s * square * _polynomial([2 / (2 * r + 1) for r in range(1, 16)], (0, 0.03), 7, square)
    y = exponent * math.log(2) + (s + s + tail)
    special = x.nonzero().select((x < 0.0).select(x.same(math.nan), x), -math.inf)
    return [((x.same(0.0) < x) & (x < math.inf)).select(y.to(x.bits), special)]


OWN = {"cis": _cis, "exp": _exp, "log": _log, "tanh": _tanh}  # the others come from the C library, one point at a time


def _from_library(name: str, *arguments: Register) -> Register:
    first = arguments[0]
    return first.code.call(name, *[x.to(64) for x in arguments], result=real(64)).to(first.bits)


def _in_any_lane(truth: Register) -> Register:
    return truth.code.emit("bitcast", truth, ir.IntType(truth.lanes or 1)).nonzero()


def _cis_from_library(machine: Machine, bits: int) -> Code:
    """(bytes, angles, cosines, sines), for angles of any size."""
    code = Code([INT] + [POINTER] * 3)
    size, angles, *results = code.arguments
    with code.count(size, bits // 8) as j:
        angle = angles.at(j).load(real(bits))
        for name, row in zip(("cos", "sin"), results, strict=True):
            row.at(j).store(_from_library(name, angle))
    return code


def function(machine: Machine, name: str, bits: int, inputs: int, lanes: int) -> Code:
    """(bytes, *inputs, *outputs)."""
    code = Code([INT] + [POINTER] * (inputs + 1 + (name == "cis")))
    size, *rows = code.arguments

    def store(results: Sequence[Register]) -> None:
        for row, y in zip(rows[inputs:], results, strict=True):
            row.at(j).store(y, 4)

    with code.count(size, (lanes or 1) * bits // 8) as j:
        x, *others = (row.at(j).load(real(bits, lanes), 4) for row in rows[:inputs])
        if name not in OWN:
            store([_from_library(name, x, *others)])
        elif name != "cis":
            store(OWN[name](x))
        else:  # small angles need no reduction, which would not change them
            with code.builder.if_else(_in_any_lane(x * x >= 0.6).value) as (large, small):
                with large:
                    # The library finishes the row. A call that came back to this loop would cost it its registers.
                    with code.builder.if_then(_in_any_lane(x * x >= LARGEST_ANGLE[bits] ** 2).value, likely=False):
                        rest = machine.routine(_cis_from_library, bits)
                        code.builder.ret(code.call(rest, size - j, *[row.at(j) for row in rows]).value)
                    store(_cis(x))
                with small:
                    store(_small_cis(x))
    return code


def fractions(words: Sequence[Register]) -> list[Register]:
    """The two uniforms of a counter and a key: (fraction + 1/2) / 2^52."""
    r0, r1, r2, r3 = philox.philox(*words)
    return [(philox.fraction(*pair) | 0x3FF << 52).reinterpreted() - (1 - 2.0**-53) for pair in ((r0, r1), (r2, r3))]


def uniforms(machine: Machine) -> Code:
    """`philox.uniforms` for `size` modes. Those from `negative_from` on are negative, in a row of `length`."""
    code, lanes = Code([POINTER] * 2 + [INT] * 8), 2 * machine.lanes(64)
    *rows, size, negative_from, length, key0, key1, sample, step, stream = code.arguments
    with code.count(size, lanes) as j:
        index = code.constant(ir.VectorType(INT, lanes), list(range(lanes))) + j
        words = philox.counter(sample, step, stream, (index < negative_from).select(index, index - length))
        for row, values in zip(rows, fractions([*map(index.same, (*words, key0, key1))]), strict=True):
            row.at(8 * j).store(values, 8)
    return code


def gather(machine: Machine, bits: int, transposed: bool) -> Code:
    """(target, its bytes, source, pairs, their bytes). Several points may add to one in the transpose."""
    code, item = Code([POINTER, INT, POINTER, POINTER, INT]), bits // 8
    target, size, source, pairs, end = code.arguments
    with code.count(size, machine.vector_bits // 8) as j:
        target.at(j).store(code.constant(real(bits, machine.lanes(bits)), 0.0))
    with code.count(end, 8) as j:
        to, of = [item * pairs.at(j).at(i).load(INT32).cast("zext", INT) for i in (0, 4)][:: -1 if transposed else 1]
        x = source.at(of).load(real(bits))
        target.at(to).store(x + target.at(to).load(real(bits)) if transposed else x)
    return code
