"""Tableaux of the resonance Runge-Kutta class, and the ones that ship."""

import functools
import itertools
from typing import Any

import numpy as np
from numpy.polynomial import Polynomial

from ..equations.maps.general import Integral, lagrange, overlap
from ..equations.maps.spectral import GAUSS_NODES
from ..model.checks import whole_number

__all__ = ["EULER", "GAUSS", "HEUN", "MIDPOINT"]

ROUND_OFF = 1e-12


def _array(value: Any, name: str, shape: tuple[int, ...] | None = None) -> np.ndarray:
    try:
        array = np.array(value, dtype=float)
    except (TypeError, ValueError) as error:
        raise ValueError(f"Tableau: {name} must be a regular array of real numbers, not {value!r}.") from error
    if not np.isfinite(array).all():
        raise ValueError(f"Tableau: {name} is not finite.")
    if shape is None and (array.ndim != 1 or array.size == 0):
        raise ValueError(f"Tableau: {name} must be a list of at least one number, not {value!r}.")
    if shape is not None and array.shape != shape:
        raise ValueError(f"Tableau: b has {shape[0]} stages, so {name} must have shape {shape}, not {array.shape}.")
    array.flags.writeable = False
    return array


def _weight(p: Any) -> tuple[float, ...]:
    return (0.0,) * whole_number(p, "Tableau: p") + (1.0,) if np.isscalar(p) else tuple(_array(p, "a weight in p"))


class Tableau:
    """The coefficients of

        U_A = u + t sum_B a_AB F_B(U_B) + sqrt(t) sum_B a_noise_AB P_B(U_B),
        u+  = E (u + t sum_A b_A F_A(U_A) + sqrt(t) sum_A b_noise_A P_A(U_A)).

    Args:
        a_noise, b_noise: default to `a` and `b`.
        p: for each stage the power of s that weights its integrals, or the coefficients of a polynomial in s/t,
            lowest first. One integer serves every stage.
        c: the upper limit of each stage's integrals as a share of the step, in (0, 1]. One number serves all.
        nodes: the `d` distinct interpolation nodes in [0, 1].
        order: the order without noise, if known. Error estimates use it.
    """

    def __init__(
        self,
        a: Any,
        b: Any,
        *,
        a_noise: Any = None,
        b_noise: Any = None,
        p: Any = 0,
        c: Any = 1.0,
        nodes: Any = (0.0,),
        order: int = 1,
    ) -> None:
        self.b = _array(b, "b")
        stages = len(self.b)
        self.a = _array(a, "a", (stages, stages))
        self.a_noise = self.a if a_noise is None else _array(a_noise, "a_noise", (stages, stages))
        self.b_noise = self.b if b_noise is None else _array(b_noise, "b_noise", (stages,))
        self.nodes = tuple(_array(nodes, "nodes").tolist())
        self.order = whole_number(order, "Tableau: order", least=1)
        limits = _array([c] * stages if np.isscalar(c) else c, "c", (stages,))
        weights = [_weight(one) for one in ([p] * stages if np.isscalar(p) else p)]
        if len(weights) != stages:
            raise ValueError(f"Tableau: b has {stages} stages, but p has {len(weights)}.")
        if len(set(self.nodes)) < len(self.nodes) or not all(0 <= node <= 1 for node in self.nodes):
            raise ValueError(f"Tableau: the nodes must be distinct and lie in [0, 1], not {self.nodes}.")
        if not ((limits > 0) & (limits <= 1)).all():
            raise ValueError(f"Tableau: c must lie in (0, 1], not {limits.tolist()}. The midpoint rule has c = 1.")
        self.integrals = tuple(Integral(q, limit) for q, limit in zip(weights, limits.tolist(), strict=True))

    @functools.cached_property
    def is_symplectic(self) -> bool:
        """Whether bi_A bj_B - bi_A aj_AB - bj_B ai_BA = 0, which also conserves mass."""
        pairs = itertools.product([(self.a, self.b), (self.a_noise, self.b_noise)], repeat=2)
        defects = [np.outer(bi, bj) - bi[:, None] * aj - (bj[:, None] * ai).T for (ai, bi), (aj, bj) in pairs]
        return bool(np.abs(defects).max() < ROUND_OFF)

    @functools.cached_property
    def _gram(self) -> np.ndarray:
        """The inner products of the stages' weights and, last, the constant 1."""
        functions = [*[(Polynomial(q), c) for q, c in self.integrals], (Polynomial([1.0]), 1.0)]
        return np.array([[overlap(p, q, min(c, limit)) for q, limit in functions] for p, c in functions])

    @property
    def is_consistent(self) -> bool:
        """Whether the scheme converges without noise: a step applies the whole cubic term."""
        return bool(abs(self.b @ self._gram[:-1, -1] - 1) < ROUND_OFF)

    @property
    def is_stratonovich(self) -> bool:
        """Whether it converges to the Stratonovich solution: a step applies dW, and dW^2/2 in the mean."""
        shortfall = np.append(self.b_noise, -1)
        square = self.b_noise @ (self.a_noise * self._gram[:-1, :-1]).sum(1)
        return self.is_consistent and bool(max(shortfall @ self._gram @ shortfall, abs(square - 0.5)) < ROUND_OFF)

    @functools.cached_property
    def integrates_potentials(self) -> bool:
        """Whether the noise maps take a potential beyond order 2, and to the order of the tableau.

        They do if they have the drift's coefficients, and the nodes are those of a quadrature rule of that order.
        """
        weights = np.array([overlap(polynomial, Polynomial([1.0]), 1.0) for polynomial in lagrange(self.nodes)])
        errors = [weights @ np.array(self.nodes) ** m - 1 / (m + 1) for m in range(max(self.order, 3))]
        alike = np.array_equal(self.a, self.a_noise) and np.array_equal(self.b, self.b_noise)
        return bool(alike and np.abs(errors).max() < ROUND_OFF)

    def __repr__(self) -> str:
        return f"Tableau(stages={len(self.b)}, nodes={self.nodes})"


MIDPOINT = Tableau([[0.5]], [1.0], order=2)
"""`ResonanceMidpoint`, with the noise iterated as in the paper."""

GAUSS = Tableau(
    [[0.5, 0.5 - 3**0.5 / 3], [0.5 + 3**0.5 / 3, 0.5]],
    [1.0, 1.0],
    p=[polynomial.coef for polynomial in lagrange(GAUSS_NODES)],
    nodes=GAUSS_NODES,
    order=4,
)
"""Two-stage Gauss: symplectic, order 4 without noise and strong order 1 with it."""

HEUN = Tableau([[0.0, 0.0], [1.0, 0.0]], [0.5, 0.5], order=2)
"""Explicit and not symplectic: a control."""

EULER = Tableau([[0.0]], [1.0])
"""Explicit Euler. With noise it would converge to the Ito solution, so it is for noise-free and additive runs."""
