"""From the points in a file to a torus: its length, its origin, and whether the last point repeats the first."""

import math
from typing import NamedTuple

import numpy as np

UNROUND = 99


class Torus(NamedTuple):
    n: int  # the first n points are kept
    length: float | None


def quantum(x: np.ndarray) -> np.ndarray:
    """The last printed digit of each value, whether the file has a set number of decimals or of digits."""
    probe = x[:: max(1, len(x) // 256)]
    leading = np.floor(np.log10(np.where(x == 0, 1e-300, abs(x))))

    def coarsest(exponents: np.ndarray) -> np.ndarray:
        for digits in range(10):
            steps = probe / 10.0 ** (exponents[:: max(1, len(x) // 256)] - digits)
            if (abs(steps - np.rint(steps)) < 1e-4).all():
                return 10.0 ** (exponents - digits)
        return np.zeros(len(x))

    return np.maximum(coarsest(leading.clip(-290)), coarsest(np.full(len(x), leading.max(initial=-290))))


def _is_rounded_line(x: np.ndarray, least: float, most: float) -> bool:
    """Whether evenly spaced points, from some start and with a spacing in this range, print as these."""
    half = 0.501 * quantum(x) + 2e-7 * abs(x)
    for _ in range(50 if most > least else 1):  # by bisection
        starts = x - (dx := (least + most) / 2) * np.arange(len(x))
        high, low = (starts - half).argmax(), (starts + half).argmin()
        if starts[high] - half[high] <= starts[low] + half[low]:
            return True
        least, most = (dx, most) if high > low else (least, dx)
    return False


def is_grid(x: np.ndarray) -> bool:
    """Whether these are evenly spaced real numbers, as far as their printed digits can tell."""
    if len(x) < 4 or np.iscomplex(x).any() or not np.isfinite(x).all():
        return False
    x = x.real
    dx, deviation = (x[-1] - x[0]) / (len(x) - 1), _deviation(x)
    if deviation < 0.06 * abs(dx) or deviation >= abs(dx) or len(x) < 8:
        return bool(deviation < 0.06 * abs(dx))
    step = quantum(x).max()  # a missing row must not pass for rounding
    return bool(step < 0.7 * abs(dx) and _is_rounded_line(x, dx - step / (len(x) - 1), dx + step / (len(x) - 1)))


def is_index(x: np.ndarray) -> bool:
    return bool(x[0] in (0, 1) and (np.diff(x) == 1).all())


def _deviation(x: np.ndarray) -> float:
    return float(abs(x - np.linspace(x[0], x[-1], len(x))).max())


def uncertainty(x: np.ndarray) -> float:
    """Of a length or an origin that is read from these points."""
    return 3 * _deviation(x) + 1e-14 * float(abs(x).max())


def _length(x: np.ndarray, points: int) -> tuple[int, float]:
    """The simplest number or multiple of pi that the points allow, and how many digits it takes."""
    length, error = float(x[-1] - x[0]) * points / (len(x) - 1), uncertainty(x)
    printed = error > 1e-5 * length and error < 4 * quantum(x).max()
    for digits in range(1, 5):
        for unit in (math.pi, 1.0):
            simple = unit * float(f"{length / unit:.{digits}g}")
            near = abs(simple - length) <= error and (5 if printed else 20) * error < length * 10.0 ** (1 - digits)
            if near and (not printed or _is_rounded_line(x, simple / points, simple / points)):
                return digits, simple
    return UNROUND, length


def origin_of(x: np.ndarray, n: int, length: float) -> float:
    """The first point, or the usual place that lies within its rounding."""
    usual = [start + cells * length / n for cells in (0, 0.5, 1) for start in (0, -length / 2)]
    nearest = min(usual, key=lambda origin: abs(origin - x[0]))
    return nearest if abs(nearest - x[0]) <= uncertainty(x) / 2 else float(x[0])


def _ends(u: np.ndarray) -> tuple[bool, bool]:
    """Whether the ends are equal, and whether that can only be a repeat, not flatness or a mirror symmetry."""
    scale, jump = abs(u).max(), abs(u[..., -1] - u[..., 0]).max()
    step = min(abs(u[..., 1] - u[..., 0]).max(), abs(u[..., -1] - u[..., -2]).max())
    equal = jump <= max(1e-3 * step, 1e-7 * scale)
    mirrored = abs(u[..., 1] - u[..., -2]).max() <= 0.01 * step
    return bool(equal), bool(equal and step > 1e-4 * scale and not mirrored)


def _repeats_by_values(u: np.ndarray) -> bool:
    count, (equal, certain) = u.shape[-1], _ends(u)
    flat = (u[..., 0] == u[..., 1]).all() and (u[..., -1] == u[..., -2]).all()
    if certain or not equal or flat:
        return certain
    if count % 2 == 0 and abs(u[..., -1] - u[..., 0]).max() < 1e-3 * abs(u[..., 1] - u[..., 0]).max():
        raise ValueError(
            f"The last of its {count} values equals the first, by symmetry or as a repeated end point. "
            f"Give n = {count} to keep it or n = {count - 1} to drop it."
        )
    return count % 2 == 1


def fit_torus(u: np.ndarray, x: np.ndarray | None, n: int | None = None, length: float | None = None) -> Torus:
    """The grid of the values `u` (..., points) at the ascending points `x`. `n` and `length` are the user's word."""
    count, (equal, certain) = u.shape[-1], _ends(u) if u.shape[-1] >= 4 else (False, False)
    if count < 4:
        raise ValueError(f"It has {count} points, but a grid needs at least 4.")
    if n not in (None, count) and not (n == count - 1 and (equal or x is not None)):
        raise ValueError(f"It has {count} points, but n = {n}.")
    if x is None:
        return Torus(n or count - (count > 4 and _repeats_by_values(u)), length)
    if not is_grid(x):
        raise ValueError("Its x is not evenly spaced, or a row is missing or repeated.")
    span, error = float(x[-1] - x[0]), uncertainty(x)
    options = {points: _length(x, points) for points in (count, count - 1) if n in (None, points)}
    if length is not None:
        points, (_, nearest) = min(options.items(), key=lambda option: abs(option[1][1] - length))
        if abs(nearest - length) > max(error, 1e-4 * length):
            raise ValueError(f"Its x gives the length {nearest:.8g}, not {length:.8g}.")
        return Torus(points, length)
    if n is None:
        (kept, _), (dropped, _) = options.values()
        if not equal and dropped <= 2 and kept == UNROUND:
            raise ValueError(
                f"Its x spans {span:.8g} with both ends, but the last value is not the first. If the last point is a "
                f"repeated end point, give the length {span:.8g}; if not, give {options[count][1]:.8g}."
            )
        n = count - (count > 4 and (certain or (equal and (dropped, 1 - count % 2) < (kept, count % 2))))
    return Torus(n, options[n][1])
