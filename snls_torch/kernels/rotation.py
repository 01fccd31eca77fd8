"""The averaged scheme's rotation, from the factors of `maps.rotation`."""

from typing import Any

from .compile import inline, routine
from .elementary import phase
from .layout import COUPLING, DIAGONAL, RESOLVENT, ROTATION_CHIRP, SQUARES, STATE, Space
from .rows import get, put, width
from .transforms import clear, multiply, transform, transform_back
from .vectors import abs2, dot, lane_sum, make_complex, times_i, total

RATE = RESOLVENT  # a row that the averaged scheme has no other use for
FOLDED, SUM, CONVOLVED = SQUARES, SQUARES + 1, SQUARES + 2  # these hold the modes 1..n//2 in natural order


@routine
def _couple(space: Space) -> None:
    """Replace the real part of RATE, a power spectrum, by C times it."""
    work, table, slots, shape = space.work, space.table, space.slots, space.shape
    middle = shape.n // 2
    used = (middle + width(work) - 1) // width(work)
    clear(work, FOLDED, 0, used)
    clear(work, SUM, 0, used)
    for mode in range(1, middle + 1):
        ahead = get(work, RATE, slots[middle + mode]).real if middle + mode < shape.n else 0.0
        put(work, FOLDED, mode - 1, ahead + get(work, RATE, slots[middle - mode]).real)
    for row in range(COUPLING + 2 * shape.bands, COUPLING + 2 * shape.bands + shape.rank):
        moment = table[row, 0].real * work[FOLDED, 0].real  # the right factor is the real part, the left the imaginary
        for j in range(1, used):
            moment += table[row, j].real * work[FOLDED, j].real
        moment = lane_sum(moment)
        for j in range(used):
            work[SUM, j] = make_complex(work[SUM, j].real + table[row, j].imag * moment, 0.0)
    for band in range(shape.bands):
        for j in range(used):
            work[CONVOLVED, j] = table[COUPLING + 2 * band, j] * work[FOLDED, j].real
        clear(work, CONVOLVED, used, shape.blocks)
        transform(space, CONVOLVED, 1)
        multiply(space, CONVOLVED, CONVOLVED, ROTATION_CHIRP, 1.0)
        transform_back(space, CONVOLVED, 1)
        for j in range(used):
            work[SUM, j] += table[COUPLING + 2 * band + 1, j] * work[CONVOLVED, j]
    for j in range(shape.blocks):
        work[RATE, j] = make_complex(-table[DIAGONAL, j].real * work[RATE, j].real, 0.0)
    for point in range(shape.n):
        if point != middle:
            rate = get(work, SUM, abs(point - middle) - 1).real
            put(work, RATE, slots[point], get(work, RATE, slots[point]).real + rate)


@inline
def _set_rate(space: Space, first: Any, second: Any) -> None:
    """RATE = C Re(conj(a) b), for the STATE rows of two workspaces."""
    for j in range(space.shape.blocks):
        space.work[RATE, j] = make_complex(dot(first[STATE, j], second[STATE, j]), 0.0)
    _couple(space)


@routine
def half_rotation(space: Space, strength: float) -> None:
    work = space.work
    _set_rate(space, work, work)
    for j in range(space.shape.blocks):
        work[STATE, j] = work[STATE, j] * phase(-0.5 * strength * work[RATE, j].real)


@routine
def undo_half_rotation(space: Space, tangents: Space, strength: float) -> float:
    """Returns the gradient of `strength`, divided by n."""
    work = space.work
    _set_rate(space, work, work)
    _set_rate(tangents, work, tangents.work)
    gradient = 0.0 * abs2(work[STATE, 0])
    for j in range(space.shape.blocks):
        v, d, rate = work[STATE, j], tangents.work[STATE, j], work[RATE, j].real
        turn = phase(0.5 * strength * rate)
        work[STATE, j] = turn * v
        tangents.work[STATE, j] = turn * (d + strength * tangents.work[RATE, j].real * times_i(v))
        gradient += rate * dot(d, v)
    return 0.5 * total(gradient)
