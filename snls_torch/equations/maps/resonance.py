"""The two first-order resonance integrals of the cubic term.

Each is S_k = sum weight(k, k1, k2, k3) conj(v_k1) v_k2 v_k3 over k + k1 = k2 + k3, and the step adds
G = -i lam t S. With phi1(z) = (e^z - 1)/z, the weights are built from phi1(2i t k2 k3) and phi1(-2i t k k1).

Those are differences over t. Taking them between transformed fields would lose a factor 1/(t k2 k3) of accuracy,
so the differences are moved into the multipliers, where `expm1` takes them exactly.
"""

import numpy as np
import torch
from torch import Tensor

from ...model.fourier import cut, pad, padded_size, to_grid, to_modes
from ...model.grid import Grid, wavenumbers
from .pairing import Pairing
from .spectral import constant, flow_multiplier, flow_slope, reciprocal

ONE_FIELD = Pairing()


def nyquist_defect(grid: Grid, dt: float) -> np.ndarray:
    """What the unpadded grid adds to the weight of conj(v_{-n/2}) B_{k - n/2} in S_k.

    The conjugate of mode -n/2 is mode n/2, which that grid takes for -n/2 again, so the antiderivative of conj(u)
    has the wrong sign there. It is this that costs mass; the aliased products alone would conserve it.
    """
    k, half = wavenumbers(grid), grid.n // 2
    weight = 0.5j * np.expm1(1j * dt * (k**2 + k[half] ** 2 - np.roll(k, half) ** 2)) * reciprocal(dt * k * k[half])
    return -2 * weight * (grid.n % 2 == 0)


class ResonanceMaps:
    """The maps of one grid, step and precision. `padding=False` leaves the products aliased."""

    def __init__(self, grid: Grid, dt: float, like: Tensor, padding: bool = True) -> None:
        self.n, self.size, self.dt = grid.n, padded_size(grid.n) if padding else grid.n, dt
        k = wavenumbers(grid)
        self.flow = constant(flow_multiplier(k, dt), like)
        self.inverse_k = constant(reciprocal(k), like)
        self.slope = constant(flow_slope(k, dt) * reciprocal(k), like)
        self.fine_slope = constant(flow_slope(wavenumbers(grid, self.size), dt), like)
        self.is_mean = torch.arange(self.size, device=like.device) == 0
        self.defect = None if padding else constant(nyquist_defect(grid, dt), like)

    def _refine(self, *modes: Tensor) -> Tensor:
        return to_grid(pad(torch.stack(modes), self.size))

    def _project(self, *values: Tensor) -> Tensor:
        return cut(to_modes(torch.stack(values)), self.n)

    def _outer_products(
        self, ax: Tensor, dx: Tensor, pair: Tensor, pair_slope: Tensor, pairing: Pairing
    ) -> tuple[Tensor, Tensor]:
        """The fields whose modes `_outer` needs, for a pair field and the slope of its free flow."""
        flowed, contract = pair + self.dt * pair_slope, pairing.contract
        return contract(ax + self.dt * dx, flowed), contract(dx, flowed) + contract(ax, pair_slope)

    def _outer(self, v: Tensor, pair_modes: Tensor, flowed: Tensor, difference: Tensor, pairing: Pairing) -> Tensor:
        """sum_k1 phi1(-2i t k k1) conj(v_k1) B_{k + k1}. The weight is 1 where k or k1 is 0."""
        b = cut(pair_modes, self.n)
        rest = 0.5j * (self.slope.conj() * flowed + self.inverse_k * difference) + pairing.contract(v[..., :1], b)
        if self.defect is not None:
            rest = rest + self.defect * v[..., self.n // 2, None].conj() * b.roll(self.n // 2, -1)
        return torch.where(self.is_mean[: self.n], pairing.contract(v, b).sum(-1, keepdim=True), rest)

    def midpoint(self, v: Tensor, pairing: Pairing = ONE_FIELD) -> Tensor:
        """The weight phi1(-2i t k k1) + phi1(2i t k2 k3) - 1, in ten transforms."""
        (x, ax, dx), pairs = self._refine(v, v * self.inverse_k, v * self.slope), pairing.pairs
        bx, square, waves = ax + self.dt * dx, pairs(x, x), x - v[..., :1]
        square_modes, q = to_modes(torch.stack([square, pairs(bx, bx)]))
        square_slope, qx = to_grid(torch.stack([square_modes * self.fine_slope, q * self.fine_slope.conj()]))
        inner = -0.5j * (qx + pairs(dx, ax + bx)) - pairs(waves, waves)  # less x^2, for the -1 in the weight
        products = self._outer_products(ax, dx, square, square_slope, pairing)
        local, flowed, difference = self._project(pairing.contract(x, inner), *products)
        return local + self._outer(v, square_modes, flowed, difference, pairing)

    def averaged(self, v: Tensor, pairing: Pairing = ONE_FIELD) -> Tensor:
        """The weight phi1(-2i t k k1) phi1(2i t k2 k3), in eight transforms."""
        (ax, dx), pairs = self._refine(v * self.inverse_k, v * self.slope), pairing.pairs
        bx, v0 = ax + self.dt * dx, v[..., :1]
        q, r = to_modes(torch.stack([pairs(bx, bx), pairs(dx, ax + bx)]))
        inner = -0.5j * (q * self.fine_slope.conj() + r) + pairs(v0, 2 * pad(v, self.size) - v0 * self.is_mean)
        pair, pair_slope = to_grid(torch.stack([inner, inner * self.fine_slope]))
        flowed, difference = self._project(*self._outer_products(ax, dx, pair, pair_slope, pairing))
        return self._outer(v, inner, flowed, difference, pairing)
