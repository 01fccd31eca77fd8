"""Cutting the plane of wavenumber pairs where a closed form would cancel.

The weights of the schemes depend on a pair through x = scale |k l|. A series or a quadrature rule is cheap only
for small x, and the closed forms, which divide by powers of x, are accurate only for large x. Both factor over
rectangles, so a staircase of rectangles that follows the hyperbola makes each of them a few transforms.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np


class Band(NamedTuple):
    rows: np.ndarray  # a mask of the first wavenumber
    near: np.ndarray  # a mask of the second: x <= high here, and x >= low for the rest


def staircase(k: np.ndarray, scale: float, low: float, high: float) -> Iterator[Band]:
    """Bands that cover every pair once. There are at most 2 + log(n) / log(high / low) of them."""
    size = np.abs(k)
    done = scale * size * size.max() <= high
    if done.any():
        yield Band(done, np.ones_like(done))
    while not done.all():
        first = size[~done].min()
        rows = ~done & (size <= first * high / low)
        yield Band(rows, scale * first * size < low)
        done = done | rows
