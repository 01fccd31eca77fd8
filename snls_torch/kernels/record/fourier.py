"""Discrete Fourier transforms of any length, from the target's transform of a power of two."""

import numpy as np

from ...model.fourier import turn
from ..butterflies import chirps
from ..graph.barriers import transform
from ..graph.values import Complex
from .rows import Geometry, Row, constant, geometry, layout, natural, placed, pointwise, rearranged, remembered


def mode_labels(shape: Geometry, length: int) -> np.ndarray:
    """The mode that each position of a transformed row holds, or -1. A short transform is every few of a longer one."""
    size = max(shape.tile, 1 << (length - 1).bit_length())
    if length & (length - 1):
        return np.where(np.arange(size) < length, np.arange(size), -1)
    order, step = shape.order(size), size // length
    return np.where(order % step, -1, order // step)


def dft(row: Row, sign: int, halved: bool = False) -> Row:
    """Unnormalised. The sign is that of the exponent, and `halved` is as for `transform`."""
    length, shape = row.length, geometry()
    size = max(shape.tile, 1 << (length - 1).bit_length())
    if length & (length - 1):
        return _bluestein(row, sign, size).of([row])
    if length == 2 * shape.size:
        return _doubled(row, sign, shape.size).of([row])
    source, target = [natural(length, size), layout(mode_labels(shape, length))][::-sign]
    return placed(
        length, [target], [transform(source.clean(row.at(source)), size, sign, False, halved and size == length)]
    ).of([row])


def _doubled(row: Row, sign: int, size: int) -> Row:
    """The padded grid is its even and odd points, and its modes the inner and outer half, so padding moves nothing."""
    order = geometry().order(size)
    inner = np.where(2 * order < size, order, order + size)
    points, modes = [layout(2 * np.arange(size) + odd) for odd in (0, 1)], [layout(inner), layout(inner ^ size)]
    if sign > 0:
        low, high = map(row.at, modes)
        return placed(2 * size, points, [transform(low + high, size, 1), transform(low - high, size, 1, shifted=True)])
    even, odd = (transform(row.at(where), size, -1, where is points[1]) for where in points)
    return placed(2 * size, modes, [even + odd, even - odd])


def _bluestein(row: Row, sign: int, size: int) -> Row:
    """A convolution with a chirp, as a cyclic and a negacyclic one."""
    length, j = row.length, np.arange(row.length)
    where, modes = natural(length, size), layout(geometry().order(size))

    def tables() -> list[Complex]:
        (chirp, spectrum), twist = chirps(length, 2 * size), turn(-j, 2 * size)
        factors = [constant(x).at(where) for x in (chirp, chirp * twist, chirp * twist.conj())]
        return [*factors, *[constant(spectrum[odd::2]).at(modes) for odd in (0, 1)]]

    chirp, before, after, *spectra = remembered(("chirps", length), tables)
    if sign > 0:
        chirp, before, after, *spectra = (z.conj() for z in (chirp, after, before, *spectra))
    z = row.at(where)
    cyclic, negacyclic = (
        transform(transform(z * first, size, -1) * spectrum, size, 1) * last
        for first, spectrum, last in ((chirp, spectra[0], chirp), (before, spectra[1], after))
    )
    return placed(length, [where], [cyclic + negacyclic], at_home=sign > 0)  # modes are moved once, if at all


def real_filter(multiplier: Row, row: Row) -> Row:
    """The modes of a real field come in conjugate pairs. If their number is a power of two, one of each is enough."""
    length, k = row.length, np.arange(row.length)
    counts = np.where((2 * k % length == 0) | (length & (length - 1) > 0), 1, 3 - k // np.maximum(k & -k, 1) % 4)
    weights = remembered(("pairs of modes", length), lambda: constant(counts / length))
    modes = pointwise(lambda z, a, w: z * (a * w), dft(row, -1, halved=True), multiplier, weights)
    return pointwise(lambda z: Complex(z.real), dft(modes, 1, halved=True))


def real_dfts(rows: list[Row], length: int) -> list[Row]:
    """The real fields with these modes 0, 1, ... Two share a transform."""
    count, k = rows[0].length, np.arange(length)
    own = np.arange(count)
    weights = remembered(("halves", count, length), lambda: constant(np.where(2 * own % length, 1.0, 0.5)))
    ahead, behind = (np.where((index < count) & (2 * index <= length), index, -1) for index in (k, -k % length))
    if len(rows) == 1:
        field = dft(rearranged(length, [(pointwise(Complex.__mul__, *rows, weights), ahead)]), 1)
        return [pointwise(lambda z: Complex(2 * z.real), field)]
    positive = pointwise(lambda a, b, w: (a + b.times_i()) * w, *rows, weights)
    negative = pointwise(lambda a, b, w: (a.conj() + b.conj().times_i()) * w, *rows, weights)
    field = dft(rearranged(length, [(positive, ahead), (negative, behind)]), 1)
    return [pointwise(lambda z: Complex(z.real), field), pointwise(lambda z: Complex(z.imag), field)]
