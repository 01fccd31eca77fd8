"""From the points in a file to a torus: its length, and whether the last point repeats the first."""

import math
from typing import NamedTuple

import numpy as np

UNROUND = 99


class Torus(NamedTuple):
    n: int  # the first n points are kept
    length: float | None


def is_grid(x: np.ndarray) -> bool:
    """Whether these are evenly spaced real numbers, as far as a few printed digits can tell."""
    if len(x) < 4 or np.iscomplex(x).any() or not np.isfinite(x).all():
        return False
    return bool(_deviation(x.real) < 0.06 * abs(x[-1] - x[0]) / (len(x) - 1))


def is_index(x: np.ndarray) -> bool:
    return bool(x[0] in (0, 1) and (np.diff(x) == 1).all())


def _deviation(x: np.ndarray) -> float:
    return float(abs(x - np.linspace(x[0], x[-1], len(x))).max())


def _rounded(length: float, error: float) -> tuple[int, float]:
    """The simplest number or multiple of pi within the error, and how many digits it takes."""
    for digits in range(1, 5):
        for unit in (math.pi, 1.0):
            simple = unit * float(f"{length / unit:.{digits}g}")
            if abs(simple - length) <= error and 20 * error < length * 10.0 ** (1 - digits):
                return digits, simple
    return UNROUND, length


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
    span = float(x[-1] - x[0])
    error = 3 * _deviation(x) + 1e-14 * abs(x).max()
    options = {
        points: _rounded(span * points / (count - 1), error) for points in (count, count - 1) if n in (None, points)
    }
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
