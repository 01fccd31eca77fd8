"""Sine, cosine and logarithm without branches or library calls, so that they vectorise."""

import math
from typing import Any

import numpy as np

from .compile import inline
from .vectors import make_complex, nearest

# Taylor coefficients, highest power first, enough for double precision on the reduced ranges.
_SINE = tuple((-1) ** r / math.factorial(2 * r + 1) for r in range(8, 0, -1))
_COSINE = tuple((-1) ** r / math.factorial(2 * r) for r in range(8, 0, -1))
_ARTANH = tuple(1 / (2 * r + 1) for r in range(10, 0, -1))
# pi/2 in three parts, of which the first two multiply small integers exactly in either precision.
_HALF_PI = (1.5703125, 4.837512969970703125e-4, 7.54978995489188216e-8)
_ONE = 0x3FF << 52
_SQRT_HALF = 0x3FE6A09E667F3BCD


@inline
def _series(coefficients: tuple[float, ...], x: Any) -> Any:
    """The polynomial with these coefficients and no constant term."""
    value = coefficients[0] * x
    for coefficient in coefficients[1:]:
        value = (value + coefficient) * x
    return value


@inline
def cos_sin(angle: Any) -> tuple[Any, Any]:
    quarters = nearest(angle * (2 / math.pi))
    x = angle - quarters * _HALF_PI[0] - quarters * _HALF_PI[1] - quarters * _HALF_PI[2]
    cosine, sine = 1.0 + _series(_COSINE, x * x), x + x * _series(_SINE, x * x)
    turn = quarters - 4.0 * nearest(quarters * 0.25)  # from -2 to 2
    along, across = 1.0 - abs(turn), turn * (2.0 - abs(turn))  # i^turn, exactly
    return cosine * along - sine * across, sine * along + cosine * across


@inline
def phase(angle: Any) -> Any:
    """e^{i angle} of a real vector."""
    cosine, sine = cos_sin(angle)
    return make_complex(cosine, sine)


@inline
def unit_interval(bits: int) -> float:
    """(bits + 1/2) / 2^52 for 52 random bits."""
    return np.int64(bits | _ONE).view(np.float64) - (1 - 2.0**-53)


@inline
def log(x: float) -> float:
    """The logarithm of a positive, normal float64."""
    shifted = np.float64(x).view(np.int64) + (_ONE - _SQRT_HALF)
    exponent = np.int64((shifted >> 52 & 0x7FF) | 0x433 << 52).view(np.float64) - (2.0**52 + 1023)
    mantissa = np.int64((shifted & (1 << 52) - 1) + _SQRT_HALF).view(np.float64)
    s = (mantissa - 1) / (mantissa + 1)
    return exponent * math.log(2) + 2 * (s + s * _series(_ARTANH, s * s))
