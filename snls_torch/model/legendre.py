"""A step's forcing, expanded in the orthonormal Legendre polynomials P_m of [0, 1].

The m-th moment of a Brownian motion over a step of length t is xi_m = int P_m(s/t) dW(s). The moments are
independent with variance t. xi_0 is the increment, and the space-time Levy area is H = -xi_1 / sqrt(12).
"""

import numpy as np

AREA_TO_MOMENT = -(12**0.5)


def gauss_rule(count: int) -> tuple[np.ndarray, np.ndarray]:
    """Nodes and weights on [0, 1]."""
    nodes, weights = np.polynomial.legendre.leggauss(count)
    return (nodes + 1) / 2, weights / 2


def basis(count: int, s: np.ndarray) -> np.ndarray:
    """P_0(s), ..., P_{count-1}(s) along a new last axis."""
    scale = np.sqrt(2 * np.arange(count) + 1)
    return scale * np.polynomial.legendre.legvander(2 * s - 1, count - 1)


def merge_weights(count: int, ratio: int, pieces: range) -> np.ndarray:
    """T[j, m, l]: what moment l of piece j adds to moment m of a step cut into `ratio` pieces (Chen's relation)."""
    nodes, weights = gauss_rule(count)
    coarse = basis(count, (np.array(pieces)[:, None] + nodes) / ratio)
    table = np.tril(np.einsum("jqm,q,ql->jml", coarse, weights, basis(count, nodes)))
    table[:, 0, 0] = 1
    return table
