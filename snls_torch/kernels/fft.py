"""Unnormalised in-place transforms of power-of-two size, with the vector lanes across one transform.

The forward transform decimates in frequency and the inverse in time, so modes stay in the scrambled order of
`mode_order` and nothing is ever permuted. Radix-4 passes pair whole blocks. The last pass takes lanes^2 points
into registers and transposes them, so that it too needs only whole-register arithmetic.
"""

from typing import Any

import numpy as np
from numba import types
from numba.extending import intrinsic

from .algebra import Complex
from .compile import inline, routine
from .rows import Access, width
from .vectors import lanes

CACHED_BLOCKS = 256  # a stretch that stays in L1 with its twiddles is finished before the next is begun


def _bit_reversal(size: int) -> np.ndarray:
    return np.arange(size).reshape([2] * (size.bit_length() - 1)).T.ravel()


def mode_order(size: int, lane_count: int) -> np.ndarray:
    """For each position in a transformed row, the index that a plain FFT would give it."""
    return _bit_reversal(size).reshape(-1, lane_count, lane_count).swapaxes(1, 2).ravel()


def twiddles(size: int, lane_count: int) -> np.ndarray:
    """The factors for every size up to `size`. Those of the pass over `span` blocks begin at block `span`."""
    table = np.zeros((2 * size // lane_count, lane_count), dtype=complex)
    span = lane_count
    while span * lane_count <= size:
        radix = lane_count if span == lane_count else 2 if span == 2 * lane_count else 4
        points = np.arange(span * lane_count // radix).reshape(-1, 1, lane_count)
        turns = (points * _bit_reversal(radix)[1:, None]).astype(np.longdouble) / (span * lane_count)
        factors = np.exp(-8j * np.arctan(np.longdouble(1)) * turns).reshape(-1, lane_count)
        table[span : span + len(factors)] = factors
        span *= 2
    return table.ravel()


def _rotate(z: Complex, eighths: int) -> Complex:
    """z e^{2 pi i eighths / 8}, with no more arithmetic than it needs."""
    if eighths % 2:
        z = (z + z.times_i()) * 0.5**0.5
    for _ in range(eighths // 2 % 4):
        z = z.times_i()
    return z


def _dft(x: list[Complex]) -> list[Complex]:
    """The transform of up to eight registers, lane by lane, in bit-reversed order."""
    half = len(x) // 2
    if not half:
        return x
    pairs = list(zip(x[:half], x[half:], strict=True))
    return _dft([a + b for a, b in pairs]) + _dft([_rotate(a - b, -4 * j // half) for j, (a, b) in enumerate(pairs)])


def _inverse_dft(y: list[Complex]) -> list[Complex]:
    half = len(y) // 2
    if not half:
        return y
    odd = [_rotate(z, 4 * j // half) for j, z in enumerate(_inverse_dft(y[half:]))]
    pairs = list(zip(_inverse_dft(y[:half]), odd, strict=True))
    return [a + b for a, b in pairs] + [a - b for a, b in pairs]


def _transpose(x: list[Complex]) -> list[Complex]:
    """Swap each bit of the register's index with that bit of the lane's."""
    x, count = list(x), len(x)
    for bit in (1 << power for power in range(count.bit_length() - 1)):
        low = [count + (lane ^ bit) if lane & bit else lane for lane in range(count)]
        high = [count + lane if lane & bit else lane ^ bit for lane in range(count)]
        for r in (r for r in range(count) if not r & bit):
            x[r], x[r | bit] = x[r].shuffle(x[r | bit], low), x[r].shuffle(x[r | bit], high)
    return x


def _butterfly(radix: int | None, inverse: bool) -> Any:
    """Transform `radix` blocks, `gap` apart, in registers. No radix means the last pass."""

    @intrinsic
    def butterfly(typing: Any, rows: Any, row: Any, block: Any, gap: Any, factors: Any, factor: Any) -> Any:
        def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
            data, table = Access(context, builder, rows, values[0]), Access(context, builder, factors, values[4])
            _, row, block, gap, _, factor = values
            count, index = radix or lanes(rows.dtype.bitwidth), block.type
            places = [builder.add(block, builder.mul(gap, index(q))) for q in range(count)]

            def twiddled(x: list[Complex]) -> list[Complex]:
                w = [table.load(index(0), builder.add(factor, index(q))) for q in range(count - 1)]
                return [x[0], *[z * (f.conj() if inverse else f) for z, f in zip(x[1:], w, strict=True)]]

            x = [data.load(row, place) for place in places]
            if inverse:
                x = _inverse_dft(twiddled(x if radix else _transpose(_inverse_dft(x))))
            else:
                x = twiddled(_dft(x)) if radix else _dft(_transpose(twiddled(_dft(x))))
            for place, z in zip(places, x, strict=True):
                data.store(row, place, z)
            return context.get_dummy_value()

        return types.none(rows, types.intp, types.intp, types.intp, factors, types.intp), generate

    return butterfly


def _passes(inverse: bool) -> tuple[Any, Any]:
    radix_four, radix_two, last = _butterfly(4, inverse), _butterfly(2, inverse), _butterfly(None, inverse)

    @inline
    def wide_pass(rows: Any, row: int, start: int, end: int, span: int, factors: Any) -> None:
        gap = span >> 2
        while start < end:
            if span == 2 * width(rows):
                for j in range(width(rows)):
                    radix_two(rows, row, start + j, width(rows), factors, span + j)
            else:
                for j in range(gap):
                    radix_four(rows, row, start + j, gap, factors, span + 3 * j)
            start += span

    @inline
    def last_pass(rows: Any, row: int, start: int, end: int, factors: Any) -> None:
        while start < end:
            last(rows, row, start, 1, factors, width(rows))
            start += width(rows)

    return wide_pass, last_pass


_forward_pass, _forward_last = _passes(inverse=False)
_inverse_pass, _inverse_last = _passes(inverse=True)


@routine
def fft(rows: Any, first: int, count: int, blocks: int, factors: Any) -> None:
    stretch = min(blocks, CACHED_BLOCKS)
    for row in range(first, first + count):
        start = 0
        while start < blocks:
            span = blocks
            while span > width(rows):
                if start & (span - 1) == 0:
                    _forward_pass(rows, row, start, start + stretch, span, factors)
                span >>= 2
            _forward_last(rows, row, start, start + stretch, factors)
            start += stretch


@routine
def ifft(rows: Any, first: int, count: int, blocks: int, factors: Any) -> None:
    stretch, narrowest = min(blocks, CACHED_BLOCKS), 4 * blocks
    while narrowest > 4 * width(rows):
        narrowest >>= 2
    for row in range(first, first + count):
        end = stretch
        while end <= blocks:
            _inverse_last(rows, row, end - stretch, end, factors)
            span = narrowest
            while span <= blocks and end & (span - 1) == 0:
                _inverse_pass(rows, row, end - max(span, stretch), end, span, factors)
                span <<= 2
            end += stretch
