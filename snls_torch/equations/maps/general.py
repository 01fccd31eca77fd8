"""The paper's general maps F and P, for any interpolation nodes, weight and upper limit.

Time is in units of the step. With l_j the Lagrange polynomials of the nodes gamma_j, a weight q and a limit c,

    F_k = sum int_0^c K(s) q(s) ds conj(v_k1) v_k2 v_k3,        a = 2 t k2 k3,  b = 2 t k k1,
    K(s) = e^{-ibs} P[e^{ia.}] + e^{ias} P[e^{-ib.}] - P[e^{-ib.}] P[e^{ia.}],    P[f] = sum_j l_j(s) f(gamma_j).

Every factor is written as a sum of terms alpha(k2) beta(k3) e^{ia tau}, and each term is a product of two freely
flowed fields. The same terms, conjugated, serve (k, k1); that symmetry is what makes the schemes symplectic.
"""

import functools
import math
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
import torch
from numpy.polynomial import Polynomial
from torch import Tensor

from ...model.fourier import padded_size, to_grid, to_modes
from ...model.grid import Grid, wavenumbers
from ...model.legendre import basis, gauss_rule
from ...model.series import sum_terms
from .bands import staircase
from .spectral import combine, constant, flow_multiplier, project, reciprocal, refine


class Integral(NamedTuple):
    """int_0^limit ... q(s) ds, for the polynomial q with these coefficients, lowest power first."""

    weight: tuple[float, ...]
    limit: float

    def against(self, nodes: tuple[float, ...]) -> list[Polynomial]:
        """q l_j for each node."""
        return [Polynomial(self.weight) * polynomial for polynomial in lagrange(nodes)]


def lagrange(nodes: tuple[float, ...]) -> list[Polynomial]:
    factors = [[Polynomial([-other, 1]) / (node - other) for other in nodes if other != node] for node in nodes]
    return [math.prod(linear, start=Polynomial([1.0])) for linear in factors]


def _points_needed(phase: float, degree: int) -> int:
    """Gauss points that integrate a polynomial times an oscillation of this total phase to round-off."""
    order, error = 1, phase / 4
    while error > 1e-17:
        order += 1
        error *= phase / 4 / order
    return (order + degree + 1) // 2


def _oscillatory_terms(
    k: np.ndarray, dt: float, polynomials: list[Polynomial], c: float
) -> Iterator[tuple[float, np.ndarray, np.ndarray, list[complex]]]:
    """Terms (tau, alpha, beta, coefficients) of int_0^c e^{ias} polynomial(s) ds, for each polynomial."""
    degree = max(polynomial.degree() for polynomial in polynomials)
    low = 0.25 + 0.5 * degree  # integration by parts loses about degree! / low^(degree + 1)
    for rows, near in staircase(k, 2 * abs(dt) * c, low, high=12 * low):
        if near.any():
            phase = 2 * abs(dt) * c * np.abs(k[rows]).max() * np.abs(k[near]).max()
            for node, weight in zip(*gauss_rule(_points_needed(phase, degree)), strict=True):
                yield c * node, 1.0 * rows, 1.0 * near, [c * weight * p(c * node) for p in polynomials]
        if not near.all():
            first = np.abs(k[rows]).min()
            alpha, beta = rows * first * reciprocal(k), ~near * reciprocal(2 * dt * first * k)
            for r in range(degree + 1):
                for end, sign in ((c, 1), (0.0, -1)):
                    parts = [sign * 1j ** (r - 1) * p.deriv(r)(end) for p in polynomials]
                    yield end, alpha ** (r + 1), beta ** (r + 1), parts


@functools.lru_cache(maxsize=16)
def _expansion(
    grid: Grid, dt: float, nodes: tuple[float, ...], integral: Integral, size: int
) -> tuple[np.ndarray, ...]:
    """For the nodes: their flows on both grids, and the matrix that pairs them with each other.

    Then for the terms: their multipliers on the two inputs and on the output, and their weights with each node.
    """
    k, fine_k, polynomials = wavenumbers(grid), wavenumbers(grid, size), integral.against(nodes)
    taus, alphas, betas, exact = map(
        np.array, zip(*_oscillatory_terms(k, dt, polynomials, integral.limit), strict=True)
    )
    node_times, times = dt * np.array(nodes)[:, None], dt * taus[:, None]
    mixing = np.array([[-(p * other).integ()(integral.limit) for other in lagrange(nodes)] for p in polynomials])
    flows = flow_multiplier(k, times)
    of_terms = alphas * flows, betas * flows, flow_multiplier(fine_k, times), exact[..., None].astype(complex)
    return flow_multiplier(k, node_times), flow_multiplier(fine_k, node_times), mixing, *of_terms


class DriftMap:
    """v -> F(v), without the factor -i lam. Each term pairs with the nodes alone."""

    def __init__(self, grid: Grid, dt: float, like: Tensor, nodes: tuple[float, ...], integral: Integral) -> None:
        tables = _expansion(grid, dt, nodes, integral, padded_size(grid.n))
        self.flows, self.fine_flows, self.mixing, *self.terms = (constant(table, like) for table in tables)

    def __call__(self, v: Tensor) -> Tensor:
        def outer(alpha: Tensor, second: Tensor, flow: Tensor, pair: Tensor) -> Tensor:
            return alpha.conj() * project(second.conj() * to_grid(flow * pair), v.shape[-1])

        def term(alpha: Tensor, beta: Tensor, flow: Tensor, weights: Tensor) -> tuple[Tensor, Tensor]:
            second = refine(beta * v)
            pair = flow.conj() * to_modes(refine(alpha * v) * second)
            return outer(alpha, second, flow, (weights.conj() * pairs).sum(-2)), weights * pair.unsqueeze(-2)

        fields = refine(self.flows * v.unsqueeze(-2))
        pairs = self.fine_flows.conj() * to_modes(fields * fields)
        of_terms, mixed = sum_terms(term, v, *self.terms)
        return of_terms + outer(self.flows, fields, self.fine_flows, mixed + combine(self.mixing, pairs)).sum(-2)


def overlap(first: Polynomial, second: Polynomial, limit: float) -> float:
    """int_0^limit first second ds, by a rule that is exact for it."""
    nodes, weights = gauss_rule((first.degree() + second.degree()) // 2 + 1)
    return float(limit * weights @ (first(limit * nodes) * second(limit * nodes)))


def noise_weights(nodes: tuple[float, ...], integrals: tuple[Integral, ...]) -> tuple[np.ndarray, int]:
    """How the integrals int_0^c q l_j dW of each stage are formed from a step's moments.

    Returns weights (stages, nodes, moments) and the number of moments that are Legendre moments. A limit c < 1 is
    no polynomial, so it leaves a remainder that is independent of those. The remainder is given its exact law by
    drawing further moments.
    """
    functions = [(p, integral.limit) for integral in integrals for p in integral.against(nodes)]
    count = max(p.degree() for p, _ in functions) + 1
    points, weights = gauss_rule(count)
    known = np.array([(c * weights * p(c * points)) @ basis(count, c * points) for p, c in functions])
    gram = np.array([[overlap(p, q, min(c, limit)) for q, limit in functions] for p, c in functions])
    values, vectors = np.linalg.eigh(gram - known @ known.T)
    kept = values > 1e-13 * np.abs(gram).max()
    table = np.hstack([known, vectors[:, kept] * np.sqrt(values[kept])])
    return table.reshape(len(integrals), len(nodes), -1), count


class NoiseMap:
    """v -> sum_j E(-gamma_j) [w_j E(gamma_j) v + source_j], without the factor -i."""

    def __init__(self, grid: Grid, dt: float, like: Tensor, nodes: tuple[float, ...]) -> None:
        self.flows = constant(flow_multiplier(wavenumbers(grid), dt * np.array(nodes)[:, None]), like)

    def __call__(
        self, v: Tensor, w: Tensor, source: Tensor | None, further: Callable[[Tensor], Tensor] | None = None
    ) -> Tensor:
        """`v` is (..., n); `w` and `source` are (..., nodes, n). `further` adds to `w`, from the nodes' values."""
        values = to_grid(self.flows * v.unsqueeze(-2))
        forced = (w if further is None else w + further(values)) * values
        return torch.sum(self.flows.conj() * to_modes(forced if source is None else forced + source), -2)
