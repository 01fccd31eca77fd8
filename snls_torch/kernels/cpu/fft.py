"""Unnormalised transforms of power-of-two size, with the vector lanes across one transform.

Modes stay in the scrambled order of `mode_order` and are never sorted. A long transform is one pass and two or four
shorter ones. The last pass takes tiles of four vectors, and trades lanes for registers so that it too needs only
whole-register arithmetic.
"""

from collections.abc import Sequence

import numpy as np

from ..butterflies import bit_reversal, butterfly, last_twiddles, twiddles
from ..graph.values import Complex
from .machine import Machine
from .vectors import POINTER, Code, Register, real

SHORT = 16  # a transform of this many vectors is straight-line code
NONE, MIRRORS, ODD, ALL = range(4)  # which modes are skipped: the mirrors are those whose odd part is 3 modulo 4
_SKIPPING: dict[int, list[tuple[int, ...]]] = {  # for each radix and each of those, the same for the shorter transforms
    2: [(NONE, NONE), (MIRRORS, ODD), (NONE, ALL)],
    4: [(NONE,) * 4, (MIRRORS, ODD, NONE, ALL), (NONE, NONE, ALL, ALL)],
}


def _positions(size: int, tile: int) -> np.ndarray:
    return np.arange(size).reshape(-1, tile // 4, 4).swapaxes(1, 2).ravel()


def mode_order(size: int, tile: int) -> np.ndarray:
    """For each position, the index that a plain FFT would give it. Both precisions can share the longer `tile`."""
    return bit_reversal(size)[_positions(size, tile)]


def _tile_stages(lanes: int) -> tuple[list[tuple[list[int], int, np.ndarray]], np.ndarray]:
    """Stages (registers, gap, points) that are butterflies, or (registers, 0, order) that are shuffles.

    Also returns `points[register, lane]`, which follows each point as it moves.
    """
    points, stages, left = np.arange(4 * lanes).reshape(4, lanes), [], lanes

    def groups(gap: int, radix: int) -> list[list[int]]:
        register = {point: index for index, point in enumerate(points[:, 0])}
        return [[register[p + q * gap] for q in range(radix)] for p in register if p // gap % radix == 0]

    stages.append(([0, 1, 2, 3], lanes, points[0].copy()))
    while left > 1:
        radix, both = 2 if left in (2, 8) else 4, np.arange(2 * lanes)
        for bit in (left // 2, left // 4)[: radix // 2]:
            swap = both.reshape(2, -1, 2, bit).swapaxes(0, 2)
            # Within 128 bits of single precision, interleaving is one instruction and a swap is two.
            order = (both.reshape(2, -1, 2, 2).transpose(2, 1, 3, 0) if left == 4 < lanes else swap).ravel()
            for group in groups(4 * bit, 2):
                points[group] = points[group].ravel()[order].reshape(2, lanes)
                stages.append((group, 0, order))
        left //= radix
        stages += [(group, left, points[group[0]].copy()) for group in groups(left, radix)]
    return stages, points


def fft(machine: Machine, size: int, bits: int, sign: int, shifted: bool, skipping: int, tile: int) -> Code:
    """(target real, target imaginary, source real, source imaginary). The target may be the source.

    The modes that it is `skipping` count as zero.
    """
    code, lanes = Code([POINTER] * 4), machine.lanes(bits)
    target, source, vector, width = code.arguments[:2], code.arguments[2:], real(bits, lanes), lanes * bits // 8
    count, (stages, points) = size // lanes, _tile_stages(lanes)
    radix = 2 if count in (8, 2 * SHORT) else 4
    gap = count // radix * width

    def load(rows: Sequence[Register], offset: int) -> Complex:
        return Complex(*[row.at(offset).load(vector) for row in rows])

    def store(rows: Sequence[Register], offsets: Sequence[int], x: Sequence[Complex]) -> None:
        for offset, z in zip(offsets, x, strict=True):
            for row, part in zip(rows, z, strict=True):
                row.at(offset).store(part)
        code.fence()

    def tabled(points: np.ndarray, gap: int, radix: int, offset: Register | int = 0) -> list[Complex]:
        factors = twiddles(points.reshape(-1, lanes), gap, radix, shifted)
        table = machine.table(code, np.stack([factors.real, factors.imag], 2), bits).at(offset * 2 * (radix - 1))
        return [load([table, table.at(width)], 2 * q * width) for q in range(radix - 1)]

    def wide_pass(goal: Sequence[Register], origin: Sequence[Register], j: Register | int) -> None:
        x = [load([row.at(j) for row in origin], q * gap) for q in range(radix)]
        x = butterfly(x, tabled(np.arange(size // radix), size // radix, radix, j), sign)
        store([row.at(j) for row in goal], range(0, radix * gap, gap), x)

    def first(goal: Sequence[Register], origin: Sequence[Register]) -> None:
        if count > SHORT:
            with code.count(gap, width) as j:
                return wide_pass(goal, origin, j)
        for offset in range(0, gap, width):
            wide_pass(goal, origin, offset)

    def rest(goal: Sequence[Register], origin: Sequence[Register]) -> None:
        if count > SHORT:
            for offset, own in zip(range(0, radix * gap, gap), _SKIPPING[radix][skipping], strict=True):
                if own == ALL:
                    with code.count(gap, width) as j:
                        store([row.at(j) for row in goal], [offset], [Complex(*[code.constant(vector, 0.0)] * 2)])
                else:
                    shorter = machine.routine(fft, size // radix, bits, sign, shifted, own, tile)
                    code.call(shorter, *[row.at(offset) for row in (*goal, *origin)])
            return
        for start in range(0, size, 4 * lanes):
            ends = start + lanes * np.arange(4), _positions(size, tile).argsort()[start + points[:, 0]]
            taken, put = ((bits // 8 * end).tolist() for end in ends[::-sign])
            x = [load(origin, offset) for offset in taken]
            for group, apart, order in stages[::-sign]:
                old = [x[register] for register in group]
                if apart:
                    factors = tabled(order, apart, len(old)) if apart > 1 else last_twiddles(len(old), shifted)
                    new = butterfly(old, factors, sign)
                else:
                    masks = (order if sign < 0 else order.argsort()).reshape(2, lanes)
                    new = [Complex(*map(Register.shuffle, old[0], [mask, mask], old[1])) for mask in masks]
                for register, z in zip(group, new, strict=True):
                    x[register] = z
            store(goal, put, x)

    # The tiles of a short transform may change places, so it goes by way of the stack.
    between = target if count > SHORT else [code.scratch(vector, count) for _ in target]
    if count == 4:
        rest(target, source)
    else:
        early, late = (first, rest)[::-sign]
        early(between, source)
        late(target, between)
    return code
