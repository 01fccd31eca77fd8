"""Transforms of any length along the lines of a tile. Each lane has its own line, and the modes come in order."""

import math
from collections.abc import Sequence

import numpy as np

from ...model.fourier import turn
from ..butterflies import chirps, small_transform
from ..cpu.machine import Machine
from ..cpu.vectors import INT, POINTER, Code, Register, real
from ..graph.values import Complex
from ..memory import footprint

LARGEST_RADIX = 31  # a length with a larger prime factor takes Bluestein's method


def radices(length: int) -> list[int] | None:
    """Those of the stages, in turn. The first has no twiddles, so it is the widest."""
    twos, odd = (length & -length).bit_length() - 1, list[int]()
    length >>= twos
    for prime in range(3, LARGEST_RADIX + 1, 2):
        while length % prime == 0:
            odd, length = [prime, *odd], length // prime
    even = [2] if twos == 1 else [8] * (twos % 2) + [4] * (twos // 2 - twos % 2)
    return sorted(even + odd, reverse=True) if length == 1 else None


def _padded(length: int) -> int:
    return 1 << (2 * length - 2).bit_length()


def scratch_bytes(length: int, lanes: int) -> int:
    return 0 if radices(length) else 4 * footprint(_padded(length) * lanes, 64)


class _Lines:
    def __init__(self, machine: Machine, bits: int, lanes: int) -> None:
        self.machine, self.bits, self.lanes, self.code = machine, bits, lanes, Code([POINTER] * 5)
        self.vector, self.bytes = real(bits, lanes), lanes * bits // 8

    def load(self, rows: Sequence[Register], offset: Register | int) -> Complex:
        return Complex(*[row.at(offset).load(self.vector, self.bytes) for row in rows])

    def store(self, rows: Sequence[Register], offset: Register | int, z: Complex) -> None:
        for row, part in zip(rows, z, strict=True):
            row.at(offset).store(part, self.bytes)

    def table(self, values: np.ndarray) -> Register:
        return self.machine.table(self.code, np.stack([values.real, values.imag], -1), self.bits)

    def factor(self, table: Register, index: Register | int) -> Complex:
        entry = table.at(index * (self.bits // 4))
        return Complex(*[entry.at(at).load(real(self.bits)).splat(self.lanes) for at in (0, self.bits // 8)])


def transform(machine: Machine, length: int, bits: int, lanes: int) -> Code:
    """(target real, target imaginary, source real, source imaginary, scratch), for one group of lines. It is forward.

    With the parts swapped on both sides it is the inverse. The target must not be the source.
    """
    if (stages := radices(length)) is None:
        return _bluestein(machine, length, bits, lanes)
    lines, (first, *later) = _Lines(machine, bits, lanes), stages
    code, step, count = lines.code, lines.bytes, length // first
    target, source = code.arguments[:2], code.arguments[2:4]
    # Decimation in time: the first stage reads in order, and writes each result where its digits reversed point.
    places = machine.table(code, step * first * np.arange(count).reshape(later[::-1]).T.ravel(), 64, "i")
    with code.count(count) as j:
        origin, goal = [row.at(j * step) for row in source], [row.at(places.at(8 * j).load(INT)) for row in target]
        for q, z in enumerate(small_transform([lines.load(origin, q * count * step) for q in range(first)])):
            lines.store(goal, q * step, z)
    for index, radix in enumerate(later, 1):
        gap = math.prod(stages[:index])
        twiddles = lines.table(turn(-np.arange(gap)[:, None] * np.arange(1, radix), gap * radix))
        with code.count(length * step, gap * radix * step) as start, code.count(gap) as j:
            rows, own = [row.at(start + j * step) for row in target], twiddles.at(j * ((radix - 1) * bits // 4))
            x = [lines.load(rows, q * gap * step) for q in range(radix)]
            for q, z in enumerate(small_transform([x[0], *[z * lines.factor(own, q) for q, z in enumerate(x[1:])]])):
                lines.store(rows, q * gap * step, z)
    return code


def _bluestein(machine: Machine, length: int, bits: int, lanes: int) -> Code:
    """A convolution with a chirp, on a power of two."""
    lines, size = _Lines(machine, bits, lanes), _padded(length)
    code, longer, (chirp, spectrum) = lines.code, machine.routine(transform, size, bits, lanes), chirps(length, size)
    scratch = [code.arguments[4].at(i * footprint(size * lanes, 64)) for i in range(4)]

    def multiply(goal: Sequence[Register], origin: Sequence[Register], factors: np.ndarray) -> None:
        table = lines.table(factors)
        with code.count(len(factors)) as j:
            lines.store(goal, j * lines.bytes, lines.load(origin, j * lines.bytes) * lines.factor(table, j))

    multiply(scratch[:2], code.arguments[2:4], chirp)
    with code.count((size - length) * lines.bytes, lines.bytes) as j:
        lines.store(scratch[:2], j + length * lines.bytes, Complex(*[code.constant(lines.vector, 0.0)] * 2))
    code.call(longer, *scratch[2:], *scratch[:2], scratch[0])
    multiply(scratch[2:], scratch[2:], spectrum)
    code.call(longer, *scratch[1::-1], *scratch[:1:-1], scratch[0])
    multiply(code.arguments[:2], scratch[:2], chirp)
    return code
