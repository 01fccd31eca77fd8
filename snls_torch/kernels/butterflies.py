"""The arithmetic of every target's transforms. The forward one decimates in frequency, and the inverse in time."""

from collections.abc import Sequence

import numpy as np

from ..model.fourier import turn
from .graph.values import Complex


def bit_reversal(size: int) -> np.ndarray:
    return np.arange(size).reshape([2] * (size.bit_length() - 1)).T.ravel()


def twiddles(points: np.ndarray, gap: int, radix: int, shifted: bool) -> np.ndarray:
    """(..., radix - 1, points) for the butterflies that begin at `points`, whose legs are `gap` apart."""
    return turn(-(2 * (points[..., None, :] % gap) + shifted) * bit_reversal(radix)[1:, None], 2 * gap * radix)


def last_twiddles(radix: int, shifted: bool) -> list[int]:
    """Where the gap is 1, in eighths of a turn. They make the upper half of the modes the negative ones."""
    return [2, -1, 1][: shifted * (radix - 1)]


def _turned(z: Complex, twiddle: Complex | int, sign: int) -> Complex:
    """Times the twiddle, or for sign 1 its conjugate. A whole number counts eighths of a turn."""
    if isinstance(twiddle, Complex):
        return z * (twiddle if sign < 0 else twiddle.conj())
    quarter = z.times_i() if twiddle * sign < 0 else Complex(z.imag, -z.real)
    return quarter if twiddle == 2 else (z + quarter) * 0.5**0.5


def butterfly(x: list[Complex], factors: Sequence[Complex | int], sign: int) -> list[Complex]:
    """Of radix 2 or 4, with the modes in bit-reversed order."""
    if sign > 0 and factors:
        x = [x[0], *[_turned(z, w, sign) for z, w in zip(x[1:], factors, strict=True)]]
    if len(x) == 2:
        x = [x[0] + x[1], x[0] - x[1]]
    elif sign < 0:
        a, b, c, d = x[0] + x[2], x[1] + x[3], x[0] - x[2], (x[1] - x[3]).times_i()
        x = [a + b, a - b, c - d, c + d]
    else:
        a, b, c, d = x[0] + x[1], x[0] - x[1], x[2] + x[3], (x[2] - x[3]).times_i()
        x = [a + c, b + d, a - c, b - d]
    return [x[0], *[_turned(z, w, sign) for z, w in zip(x[1:], factors, strict=True)]] if sign < 0 and factors else x


def small_transform(x: list[Complex]) -> list[Complex]:
    """Forward, with the modes in order, for a prime or a power of two that is small enough to be written out."""
    count, half = len(x), len(x) // 2
    if count in (2, 4):
        modes = butterfly(x, [], -1)
        return [modes[index] for index in bit_reversal(count)]
    if count == 8:
        even, odd = small_transform(x[::2]), small_transform(x[1::2])
        odd = [odd[0], _turned(odd[1], 1, 1), _turned(odd[2], 2, 1), _turned(_turned(odd[3], 2, 1), 1, 1)]
        return [*map(Complex.__add__, even, odd), *map(Complex.__sub__, even, odd)]
    pairs = [*zip(x[1 : half + 1], x[:half:-1], strict=True)]
    sums, differences = [a + b for a, b in pairs], [a - b for a, b in pairs]
    ahead, behind = list[Complex](), list[Complex]()
    for mode in range(1, half + 1):
        factors = turn(-mode * np.arange(1, half + 1), count).tolist()
        first, *rest = [z * float(w.imag) for z, w in zip(differences, factors, strict=True)]
        cosines, sines = sum((z * w.real for z, w in zip(sums, factors, strict=True)), x[0]), sum(rest, first).times_i()
        ahead, behind = [*ahead, cosines + sines], [cosines - sines, *behind]
    return [sum(sums, x[0]), *ahead, *behind]


def chirps(length: int, size: int) -> tuple[np.ndarray, np.ndarray]:
    """Of Bluestein's method on `size` points: the factor before and after, and the modes of what it convolves with."""
    lag = np.minimum(np.arange(size), size - np.arange(size))
    spectrum = np.fft.fft(turn(lag**2, 2 * length) * (lag < length), norm="forward")
    return turn(-(np.arange(length) ** 2), 2 * length), spectrum
