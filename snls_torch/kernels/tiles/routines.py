"""Filling a tile from an array or with random numbers, and emptying it into an array."""

from collections.abc import Iterator

from llvmlite import ir

from ...model import philox
from ..cpu.machine import Machine
from ..cpu.routines import fractions
from ..cpu.vectors import INT, POINTER, Code, Register, real
from ..memory import LINE
from .tiling import Tiling

LOAD, STORE, ADD = range(3)


def _transposed(rows: list[Register]) -> list[Register]:
    rows, lanes, gap = [*rows], len(rows), 1
    while gap < lanes:
        low = [lane + (lanes - gap) * bool(lane & gap) for lane in range(lanes)]
        for i in (i for i in range(lanes) if not i & gap):
            rows[i], rows[i + gap] = (rows[i].shuffle([j + by for j in low], rows[i + gap]) for by in (0, gap))
        gap *= 2
    return rows


def _resized(x: Register, lanes: int) -> Register:
    return x if x.lanes == lanes else x.shuffle([min(lane, x.lanes - 1) for lane in range(lanes)])


def move(machine: Machine, tiling: Tiling, lines: int, stride: int, parts: int, bits: int, way: int) -> Code:
    """(array, *a row for each part), for a tile with so many `lines`.

    One of the tile's two axes is the array's last, and the `stride` in entries is that of the other.
    """
    code, lanes, item, length = Code([POINTER] * (1 + parts)), tiling.lanes, bits // 8, tiling.length
    (array, *rows), vector, pitch = code.arguments, lanes * item, stride * parts * item
    groups = [(first, min(lanes, lines - first)) for first in range(0, lines, lanes)]

    def put(entries: Register, x: Register) -> None:
        entries.store(x + entries.load(x.type, item) if way == ADD else x, item)

    def in_tile(first: int, point: Register | int, part: int) -> Register:
        return rows[part].at(point * vector).at(first * length * item)

    def blocks() -> Iterator[tuple[Register | int, int]]:
        """Of the points of a line: where each begins, and its reals, which fill a vector but for the last."""
        if whole := length - length % (lanes // parts):
            with code.count(whole, lanes // parts) as point:
                yield point, lanes
        if length > whole:
            yield whole, (length - whole) * parts

    if tiling.across > tiling.axis:
        with code.count(length) as point:
            for first, count in groups:
                entries = array.at(point * pitch).at(first * parts * item)
                if way == LOAD:
                    for offset in range(0, count * parts * item, LINE):  # no hardware foresees the next tile's column
                        entries.at(tiling.width * parts * item + offset).prefetch()
                    both = entries.load(real(bits, count * parts), item)
                    for part in range(parts):
                        in_tile(first, point, part).store(both.shuffle(range(part, both.lanes, parts)), item)
                else:
                    one, *other = (in_tile(first, point, part).load(real(bits, count), item) for part in range(parts))
                    put(entries, one.shuffle([i + part * count for i in range(count) for part in range(parts)], *other))
        return code
    for first, count in groups:
        for start, reals in blocks():
            entries_of = [array.at(start * (parts * item)).at((first + line) * pitch) for line in range(count)]
            places = [in_tile(first, start, j % parts).at(j // parts * vector) for j in range(reals)]
            sources, size = (entries_of, reals) if way == LOAD else (places, lanes)
            square = [_resized(source.load(real(bits, size), item), lanes) for source in sources]
            square = _transposed(square + square[-1:] * (lanes - len(square)))
            for goal, x in zip(places if way == LOAD else entries_of, square, strict=False):
                put(goal, x if way == LOAD else _resized(x, reals))
    return code


def uniforms(machine: Machine, tiling: Tiling) -> Code:
    """`philox.uniforms` for the modes of a tile, from its first line and its index on the third axis."""
    code, lanes = Code([POINTER] * 2 + [INT] * 7), tiling.lanes
    *rows, first_line, outer, key0, key1, sample, step, stream = code.arguments
    line = code.constant(ir.VectorType(INT, tiling.width), list(range(tiling.width))) + first_line
    with code.count(tiling.length) as point:
        indices = {tiling.axis: point, tiling.across: line, tiling.outer: outer}
        modes = [
            (indices[axis] < (n + 1) // 2).select(indices[axis], indices[axis] - n)
            for axis, n in enumerate(tiling.shape)
        ]
        words = philox.words((line.same(key0), line.same(key1)), sample, step, stream, [*map(line.same, modes)])
        for row, values in zip(rows, fractions([*map(line.same, words)]), strict=True):
            for first in range(0, tiling.width, lanes):
                row.at(8 * (point * lanes + first * tiling.length)).store(
                    values.shuffle(range(first, first + lanes)), 8
                )
    return code
