"""Transforms of the n-point grid for any n, and to and from the padded grid."""

from typing import Any

from .compile import inline, routine
from .fft import fft, ifft
from .layout import CHIRP_IN, CHIRP_OUT, CHIRP_SPECTRUM, KEEP, MODES, SCRATCH, SHIFT, Space
from .rows import get, put, width, written
from .vectors import abs2, conj, make_complex, total, unknown, zero_like


@inline
def transform(space: Space, first: int, count: int) -> None:
    fft(written(space.work), first, count, space.shape.blocks, space.table)


@inline
def transform_back(space: Space, first: int, count: int) -> None:
    ifft(written(space.work), first, count, space.shape.blocks, space.table)


@inline
def oriented(z: Any, sign: float) -> Any:
    """z for sign = 1, and its conjugate for sign = -1."""
    return make_complex(z.real, sign * z.imag)


@inline
def clear(work: Any, row: int, start: int, end: int) -> None:
    for j in range(start, end):
        work[row, j] = zero_like(work[row, j])


@routine
def _chirp_transform(work: Any, table: Any, row: int, blocks: int, sign: float) -> None:
    """Bluestein's convolution: values to modes in natural order for sign = 1, and back for sign = -1."""
    before, after = (CHIRP_IN, CHIRP_OUT) if sign > 0 else (CHIRP_OUT, CHIRP_IN)
    for j in range(blocks):
        work[SCRATCH, j] = work[row, j] * oriented(table[before, j], sign)
    clear(work, SCRATCH, blocks, 2 * blocks)
    fft(work, SCRATCH, 1, 2 * blocks, table)
    for j in range(2 * blocks):
        work[SCRATCH, j] = work[SCRATCH, j] * oriented(table[CHIRP_SPECTRUM, j], sign)
    ifft(work, SCRATCH, 1, 2 * blocks, table)
    for j in range(blocks):
        work[SCRATCH, j] = work[SCRATCH, j] * oriented(table[after, j], sign)


@routine
def _to_modes(work: Any, table: Any, slots: Any, blocks: int, target: int, source: int) -> None:
    scale = 1.0 / len(slots)
    for j in range(blocks):
        work[target, j] = scale * work[source, j]
    if len(slots) == blocks * width(work):
        fft(work, target, 1, blocks, table)
        return
    _chirp_transform(work, table, target, blocks, 1.0)
    clear(work, target, 0, blocks)
    for point in range(len(slots)):
        put(work, target, slots[point], get(work, SCRATCH, point))


@routine
def _to_grid(work: Any, table: Any, slots: Any, blocks: int, row: int) -> None:
    if len(slots) == blocks * width(work):
        ifft(work, row, 1, blocks, table)
        return
    clear(work, SCRATCH, 0, blocks)
    for point in range(len(slots)):
        put(work, SCRATCH, point, get(work, row, slots[point]))
    _chirp_transform(work, table, SCRATCH, blocks, -1.0)
    for j in range(blocks):
        work[row, j] = work[SCRATCH, j]


@inline
def to_modes(space: Space, target: int, source: int) -> None:
    _to_modes(written(space.work), space.table, space.slots, space.shape.blocks, target, source)


@inline
def to_grid(space: Space, row: int) -> None:
    _to_grid(written(space.work), space.table, space.slots, space.shape.blocks, row)


@inline
def multiply(space: Space, target: int, source: int, multiplier: int, sign: float) -> None:
    """Multiply modes by a row of the tables, or for sign = -1 by its conjugate."""
    for j in range(space.shape.blocks):
        space.work[target, j] = space.work[source, j] * oriented(space.table[multiplier, j], sign)


@routine
def flow(space: Space, row: int, multiplier: int, sign: float) -> None:
    """A free flow of values on the grid: forwards for sign = 1, backwards for sign = -1."""
    to_modes(space, MODES, row)
    multiply(space, row, MODES, multiplier, sign)
    to_grid(space, row)


@inline
def spread(space: Space, row: int, j: int, v: Any) -> None:
    """Store modes so that transforming two rows back gives the field on the padded grid."""
    space.work[row, j], space.work[row + 1, j] = v, v * space.table[SHIFT, j]


@inline
def halves(space: Space, row: int, j: int) -> tuple[Any, Any]:
    """The inner and outer padded modes, times 2 size, from the transforms of the even and odd points."""
    even, odd = space.work[row, j], space.work[row + 1, j] * conj(space.table[SHIFT, j])
    return even + odd, even - odd


@inline
def spread_halves(space: Space, row: int, j: int, low: Any, high: Any) -> None:
    space.work[row, j], space.work[row + 1, j] = low + high, (low - high) * space.table[SHIFT, j]


@inline
def gather(space: Space, row: int, j: int) -> Any:
    """The n modes of a transformed field on the padded grid."""
    return halves(space, row, j)[0] * space.table[KEEP, j].real


@inline
def squared_norm(space: Space, row: int) -> float:
    squares = abs2(unknown(space.work[row, 0]))
    for j in range(1, space.shape.blocks):
        squares += abs2(unknown(space.work[row, j]))
    return total(squares)
