"""Unnormalised transforms of power-of-two size, with the vector lanes across one transform.

The forward transform decimates in frequency and the inverse in time, so modes stay in the scrambled order of
`mode_order` and are never sorted. A long transform is one radix-4 pass and four shorter ones. A short one is
straight-line code, whose last stages trade lanes for registers so that they too need only whole-register arithmetic.
"""

import functools
from collections.abc import Callable, Iterator, Sequence

import numpy as np

from ...model.fourier import turn
from ..graph.values import Complex
from ..memory import aligned
from .machine import Machine
from .vectors import INT, POINTER, Code, Register, real

SHORT = 16  # vectors
Stage = tuple[Sequence[int], Callable[[list[Complex], int], list[Complex]]]  # registers, and their map for a sign


def _bit_reversal(size: int) -> np.ndarray:
    return np.arange(size).reshape([2] * (size.bit_length() - 1)).T.ravel()


def _positions(size: int, tile: int) -> np.ndarray:
    """For each position in a transformed row, its position in the bit-reversed order."""
    return np.arange(size).reshape(-1, tile // 4, 4).swapaxes(1, 2).ravel()


def mode_order(size: int, tile: int) -> np.ndarray:
    """For each position, the index that a plain FFT would give it. Both precisions can share a tile of four vectors."""
    return _bit_reversal(size)[_positions(size, tile)]


def _butterfly(x: list[Complex], twiddles: Sequence[Complex], sign: int) -> list[Complex]:
    """Of radix 2 or 4, with the modes in bit-reversed order."""
    if sign > 0 and twiddles:
        x = [x[0], *[z * w.conj() for z, w in zip(x[1:], twiddles, strict=True)]]
    if len(x) == 2:
        x = [x[0] + x[1], x[0] - x[1]]
    elif sign < 0:
        a, b, c, d = x[0] + x[2], x[1] + x[3], x[0] - x[2], (x[1] - x[3]).times_i()
        x = [a + b, a - b, c - d, c + d]
    else:
        a, b, c, d = x[0] + x[1], x[0] - x[1], x[2] + x[3], (x[2] - x[3]).times_i()
        x = [a + c, b + d, a - c, b - d]
    return [x[0], *[z * w for z, w in zip(x[1:], twiddles, strict=True)]] if sign < 0 and twiddles else x


def _twiddles(points: np.ndarray, gap: int, radix: int) -> np.ndarray:
    return turn(-(points % gap) * _bit_reversal(radix)[1:, None], gap * radix)


def _stages(points: np.ndarray) -> Iterator[Stage]:
    """The stages of a short transform. `points[register, lane]` follows each point as it moves."""
    lanes = points.shape[1]

    def pairs(registers: Sequence[int], gap: int, radix: int) -> list[list[int]]:
        by_point = {points[r, 0]: r for r in registers}
        return [[by_point[p + q * gap] for q in range(radix)] for p in sorted(by_point) if p // gap % radix == 0]

    def butterflies(registers: Sequence[int], gap: int, radix: int) -> Iterator[Stage]:
        def apply(factors: np.ndarray, x: list[Complex], sign: int) -> list[Complex]:
            same = x[0].real.same
            return _butterfly(x, [Complex(same(w.real.tolist()), same(w.imag.tolist())) for w in factors], sign)

        for group in pairs(registers, gap, radix):
            yield group, functools.partial(apply, _twiddles(points[group[0]], gap, radix)[: 4 * (gap > 1)])

    def shuffles(registers: Sequence[int], gap: int, order: np.ndarray) -> Iterator[Stage]:
        def apply(x: list[Complex], sign: int) -> list[Complex]:
            masks = (order if sign < 0 else order.argsort()).reshape(2, lanes)
            return [Complex(*[a.shuffle(mask, b) for a, b in zip(*x, strict=True)]) for mask in masks]

        for group in pairs(registers, gap, 2):
            points[group] = points[group].ravel()[order].reshape(2, lanes)
            yield group, apply

    def swap(bit: int) -> np.ndarray:
        return np.arange(2 * lanes).reshape(2, -1, 2, bit).swapaxes(0, 2).ravel()

    def transform(registers: range) -> Iterator[Stage]:
        radix = 2 if len(registers) == 8 else 4
        yield from butterflies(registers, lanes * len(registers) // radix, radix)
        if len(registers) > 4:
            for start in registers[:: len(registers) // radix]:
                yield from transform(range(start, start + len(registers) // radix))
            return
        left = lanes
        while left > 1:
            radix = 2 if left in (2, 8) else 4
            # Within 128 bits of single precision, interleaving is one instruction and a swap is two.
            interleave = np.arange(2 * lanes).reshape(2, -1, 2, 2).transpose(2, 1, 3, 0).ravel() if lanes > 4 else None
            for bit in (left // 2, left // 4)[: radix // 2]:
                yield from shuffles(
                    registers, 4 * bit, interleave if interleave is not None and left == 4 else swap(bit)
                )
            left //= radix
            yield from butterflies(registers, left, radix)

    return transform(range(len(points)))


def fft(machine: Machine, size: int, bits: int, sign: int, tile: int) -> Code:
    """(target real, target imaginary, source real, source imaginary). The target may be the source."""
    code, lanes = Code([POINTER] * 4), machine.lanes(bits)
    target, source, vector, width = code.arguments[:2], code.arguments[2:], real(bits, lanes), lanes * bits // 8

    def load(rows: Sequence[Register], offset: int) -> Complex:
        return Complex(*[row.at(offset).load(vector) for row in rows])

    def store(rows: Sequence[Register], offset: int, z: Complex) -> None:
        for row, part in zip(rows, z, strict=True):
            row.at(offset).store(part)

    if size <= SHORT * lanes:
        stages = list(_stages(points := np.arange(size).reshape(-1, lanes)))
        places = [np.arange(len(points)), _positions(size, tile).argsort()[points[:, 0]] // lanes][::-sign]
        stages, x = stages[::-sign], dict[int, Complex]()
        last = {r: index for index, (group, _) in enumerate(stages) for r in group}
        for index, (group, apply) in enumerate(stages):
            x |= zip(group, apply([x.get(r) or load(source, places[0][r] * width) for r in group], sign), strict=True)
            for r in (r for r in group if last[r] == index):
                store(target, places[1][r] * width, x[r])
        return code
    quarter, shorter = size // 4 * bits // 8, machine.routine(fft, size // 4, bits, sign, tile)

    def recurse(source: Sequence[Register]) -> None:
        for q in range(4):
            code.call(shorter, *[row.at(q * quarter) for row in (*target, *source)])

    if sign > 0:
        recurse(source)
    factors = code.constant(INT, _table(size, bits, lanes).ctypes.data).cast("inttoptr", POINTER)
    with code.count(quarter, width) as j:
        rows, here = ([row.at(j) for row in side] for side in (source if sign < 0 else target, target))
        twiddles = [load([factors.at(6 * j), factors.at(6 * j).at(width)], 2 * q * width) for q in range(3)]
        for q, z in enumerate(_butterfly([load(rows, q * quarter) for q in range(4)], twiddles, sign)):
            store(here, q * quarter, z)
    if sign < 0:
        recurse(target)
    return code


@functools.cache
def _table(size: int, bits: int, lanes: int) -> np.ndarray:
    """The twiddles of a long transform's pass, as it reads them. Compiled code holds their address."""
    factors = _twiddles(np.arange(size // 4), size // 4, 4).reshape(3, -1, lanes).swapaxes(0, 1)
    table = aligned(factors.size * bits // 4).view(f"f{bits // 8}")
    table[:] = np.stack([factors.real, factors.imag], 2).ravel()
    return table
