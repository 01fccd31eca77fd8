"""Unnormalised in-place transforms of power-of-two size, with the vector lanes across one transform.

The forward transform decimates in frequency and the inverse in time, so modes stay in the scrambled order of
`mode_order` and nothing is ever permuted. Radix-4 passes pair whole blocks. The last pass takes a tile of blocks
into registers and transposes it, so that it too needs only whole-register arithmetic.
"""

from typing import Any

import numpy as np
from numba import types
from numba.extending import intrinsic

from .algebra import Complex
from .compile import inline, routine
from .rows import Access
from .vectors import lanes

CACHED_BLOCKS = 256  # a stretch that stays in L1 with its twiddles is finished before the next is begun


def tile_blocks(lane_count: int) -> int:
    """The blocks in a tile. Sixteen would not fit in the registers, so sixteen lanes are done as two rounds of four."""
    return 4 if lane_count == 16 else lane_count


@intrinsic
def _tile(typing: Any, rows: Any) -> Any:
    blocks = tile_blocks(lanes(rows.dtype.bitwidth))
    return types.intp(rows), lambda context, *_: context.get_constant(types.intp, blocks)


def _rounds(lane_count: int) -> tuple[int, ...]:
    """For each round of the last pass, the distance between the lanes that it combines."""
    return (4, 1) if lane_count == 16 else (1,)


def _bit_reversal(size: int) -> np.ndarray:
    return np.arange(size).reshape([2] * (size.bit_length() - 1)).T.ravel()


def mode_order(size: int, lane_count: int) -> np.ndarray:
    """For each position in a transformed row, the index that a plain FFT would give it."""
    return _bit_reversal(size).reshape(-1, lane_count, tile_blocks(lane_count)).swapaxes(1, 2).ravel()


def _factors(size: int, radix: int, lane_count: int) -> np.ndarray:
    """The twiddles of the first pass of a transform, in blocks. Short transforms lie side by side in a block."""
    points = np.arange(max(size // radix, lane_count)).reshape(-1, 1, lane_count) % (size // radix)
    turns = (points * _bit_reversal(radix)[1:, None]).astype(np.longdouble) / size
    return np.exp(-8j * np.arctan(np.longdouble(1)) * turns).reshape(-1, lane_count)


def twiddles(size: int, lane_count: int) -> np.ndarray:
    """For every size up to `size`. Those of the last pass come first; a pass over `span` blocks has its at `span`."""
    table, tile = np.zeros((2 * size // lane_count, lane_count), dtype=complex), tile_blocks(lane_count)
    last = np.concatenate([_factors(tile * tile * apart, tile, lane_count) for apart in _rounds(lane_count)])
    table[: len(last)], span = last, 2 * tile
    while span * lane_count <= size:
        factors = _factors(span * lane_count, 2 if span == 2 * tile else 4, lane_count)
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


def _transpose(x: list[Complex], apart: int) -> list[Complex]:
    """Swap each bit of the register's index with the bit of the lane's that is worth `apart` times as much."""
    x, count = list(x), x[0].real.value.type.count
    for bit in (1 << power for power in range(len(x).bit_length() - 1)):
        flip = bit * apart
        low = [count + (lane ^ flip) if lane & flip else lane for lane in range(count)]
        high = [count + lane if lane & flip else lane ^ flip for lane in range(count)]
        for r in (r for r in range(len(x)) if not r & bit):
            x[r], x[r | bit] = x[r].shuffle(x[r | bit], low), x[r].shuffle(x[r | bit], high)
    return x


def _butterfly(radix: int | None, inverse: bool) -> Any:
    """Transform `radix` blocks, `gap` apart, in registers. No radix means the last pass."""

    @intrinsic
    def butterfly(typing: Any, rows: Any, row: Any, block: Any, gap: Any, factors: Any, factor: Any) -> Any:
        def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
            data, table = Access(context, builder, rows, values[0]), Access(context, builder, factors, values[4])
            _, row, block, gap, _, factor = values
            lane_count, index = lanes(rows.dtype.bitwidth), block.type
            count, rounds = (radix, []) if radix else (tile_blocks(lane_count), list(enumerate(_rounds(lane_count))))
            places = [builder.add(block, builder.mul(gap, index(q))) for q in range(count)]

            def twiddled(x: list[Complex], turn: int = 0) -> list[Complex]:
                w = [table.load(index(0), builder.add(factor, index(turn * (count - 1) + q))) for q in range(count - 1)]
                return [x[0], *[z * (f.conj() if inverse else f) for z, f in zip(x[1:], w, strict=True)]]

            x = [data.load(row, place) for place in places]
            if inverse:
                x = _inverse_dft(twiddled(x) if radix else x)
                for turn, apart in reversed(rounds):
                    x = _inverse_dft(twiddled(_transpose(x, apart), turn))
            else:
                x = twiddled(_dft(x)) if radix else _dft(x)
                for turn, apart in rounds:
                    x = _dft(_transpose(twiddled(x, turn), apart))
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
            if span == 2 * _tile(rows):
                for j in range(_tile(rows)):
                    radix_two(rows, row, start + j, _tile(rows), factors, span + j)
            else:
                for j in range(gap):
                    radix_four(rows, row, start + j, gap, factors, span + 3 * j)
            start += span

    @inline
    def last_pass(rows: Any, row: int, start: int, end: int, factors: Any) -> None:
        while start < end:
            last(rows, row, start, 1, factors, 0)
            start += _tile(rows)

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
            while span > _tile(rows):
                if start & (span - 1) == 0:
                    _forward_pass(rows, row, start, start + stretch, span, factors)
                span >>= 2
            _forward_last(rows, row, start, start + stretch, factors)
            start += stretch


@routine
def ifft(rows: Any, first: int, count: int, blocks: int, factors: Any) -> None:
    stretch, narrowest = min(blocks, CACHED_BLOCKS), 4 * blocks
    while narrowest > 4 * _tile(rows):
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
