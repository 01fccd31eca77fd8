"""What the equations' solitons share."""

import math
from typing import Any

import numpy as np
from torch import Tensor

from .checks import finite_number


def sech(y: np.ndarray) -> np.ndarray:
    decay = np.exp(-abs(y))
    return 2 * decay / (1 + decay**2)


def one_number(value: Any, name: str) -> float:
    """The value of a coefficient that a soliton's shape depends on."""
    if isinstance(value, Tensor) and value.numel() != 1:
        raise ValueError(f"A soliton needs one {name}, not {tuple(value.shape)}. Make one for each, and stack them.")
    return finite_number(value.detach() if isinstance(value, Tensor) else value, name)


def bright_soliton(y: np.ndarray, a: float, lam: Any, velocity: float, dispersion: float = 1.0) -> np.ndarray:
    if (lam := one_number(lam, "lam")) * dispersion >= 0:
        sign = "lam < 0" if dispersion > 0 else f"lam of the other sign than the dispersion, {dispersion:g}"
        raise ValueError(f"A soliton needs the focusing equation, {sign}, not lam = {lam:g}.")
    return math.sqrt(2 * dispersion / -lam) * a * sech(a * y) * np.exp(0.5j * velocity / dispersion * y)
