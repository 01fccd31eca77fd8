"""A `Nonlinearity` means what its torch code does, on both back ends."""

import numpy as np
import pytest
import torch
from torch import nn
from torch.nn import functional as F

import snls_torch as snls
from tests.support import gap, gradients

GRID, DT = snls.Grid(16), 0.05
ORDER, HALF = torch.arange(16).flip(0), torch.arange(16) < 8
WEIGHTS = torch.tensor([0.9, -0.4, 0.3], dtype=torch.float64)
MATRIX = torch.exp(-((GRID.x[:, None] - GRID.x) ** 2))


def in_place(r):
    shifted = r - 0.7
    F.relu(shifted, inplace=True)
    return shifted


def a_copy_in_place(r):
    units = r[..., None] * WEIGHTS
    return torch.cat([units, -units], -1).relu_().sum(-1) + units.sum(-1)


def hidden(r):
    with torch.no_grad():
        factor = 1 / (1 + r)
    return r * factor


def caught(r):
    try:
        return torch.sinc(r)
    except Exception:
        return r


WITH_A_KERNEL = {
    "where as a method": lambda r: (0.7 * r).where(r > 0.5, r * r),
    "keywords": lambda r: torch.clamp(input=r, max=0.5) + torch.where(r > 0.5, input=r * r, other=r),
    "in place": in_place,
    "no_grad": hidden,
    "a layer in place": lambda r: nn.ReLU(inplace=True)(r[..., None] * WEIGHTS - 0.2) @ WEIGHTS,
    "a sum of masks": lambda r: ((r > 0.3) + (r > 0.6)) * r,
    "a count of masks": lambda r: (r[..., None] > WEIGHTS).sum(-1) * r,
    "a mask in double": lambda r: 0.3 * (r > 0.5).double() * r,
    "a mask in single": lambda r: 0.3 * (r > 0.5) * r,
    "a mask of its own": lambda r: torch.where(HALF, r, r * r),
    "indices of its own": lambda r: r[..., ORDER],
    "whole powers of its own": lambda r: (r[..., None] ** torch.arange(3)) @ WEIGHTS,
    "a complex root": lambda r: (r - 1).to(torch.complex128).sqrt().imag,
    "the tail of a sigmoid": lambda r: 0.01 * torch.log(torch.sigmoid(-60 * r)),
    "a kink": lambda r: torch.maximum(r, r.detach()) + torch.relu(r - r.detach()),
}
WITHOUT = {
    "floor": lambda r: r * torch.div(r, 0.3, rounding_mode="floor"),
    "a cast to integers": lambda r: r * (3 * r).to(torch.int64).double(),
    "half precision": lambda r: r * r.detach().to(torch.float16).double(),
    "a sum with a dtype": lambda r: r * r.sum(-1, keepdim=True, dtype=r.dtype),
    "a norm of order 0": lambda r: r * torch.linalg.vector_norm(r.detach(), 0, -1, True),
    "along the units": lambda r: F.pad(r[..., None] * WEIGHTS, (1, -1)) @ WEIGHTS,
    "a layer with a slope": lambda r: F.prelu(r - 1, WEIGHTS[:1]),
    "a matrix": lambda r: (MATRIX * r[..., None, :]).sum(-1),
    "einsum": lambda r: torch.einsum("ij,...j->...i", MATRIX, r),
    "a lookup": lambda r: r * GRID.x[(4 * r).long().clamp(max=15)] + torch.bucketize(r, GRID.x),
    "a copy in place": a_copy_in_place,
    "a caught refusal": caught,
}


def by_hand(f, u):
    for _ in range(2):
        u = u * torch.exp(-0.5j * DT * f(u.real**2 + u.imag**2))
        u = torch.fft.ifft(torch.exp(-1j * DT * GRID.k**2) * torch.fft.fft(u))
        u = u * torch.exp(-0.5j * DT * f(u.real**2 + u.imag**2))
    return u


def solved(f, u, backend):
    equation = snls.SNLS(snls.Grid(u.shape[-1]), 0.0, terms=[snls.terms.Nonlinearity(f)])
    return snls.solve(equation, u, 2 * DT, DT, snls.Strang(), backend=backend, watch=False, gradient="stored").final


@pytest.mark.parametrize("name", WITH_A_KERNEL | WITHOUT)
@pytest.mark.filterwarnings("ignore:Solving on the slower.*no kernel", "error:.*differs from torch")
def test_it_equals_the_same_steps_by_hand(name):
    f, u = (WITH_A_KERNEL | WITHOUT)[name], snls.initial.smooth(GRID, samples=2, seed=1).requires_grad_()
    expected = by_hand(f, u)
    (slope,) = gradients(expected, [u])
    for backend in ("torch", "fused" if name in WITH_A_KERNEL else "auto"):
        found = solved(f, u, backend)
        assert gap(found, expected) < 1e-12
        assert gap(gradients(found, [u])[0], slope) < 1e-12


@pytest.mark.parametrize("kind", [np.array, torch.tensor])
def test_long_indices_that_differ_in_the_middle_share_no_kernel(kind):
    u, index = snls.initial.smooth(snls.Grid(2048)), kind(range(2048))
    first = solved(lambda r: r[..., index], u, "fused")
    index[1000] = 0
    second = solved(lambda r: r[..., index], u, "fused")
    assert gap(second, solved(lambda r: r[..., index], u, "torch")) < 1e-13 < 1e-4 < gap(second, first)


@pytest.mark.parametrize("f", [lambda r: r[..., :3].mul_(2), lambda r: torch.mul(r, 2, out=torch.empty(1, 16))])
def test_it_may_write_only_to_what_it_has_computed(f):
    with pytest.raises(ValueError, match="in place"):
        solved(f, snls.initial.smooth(GRID), "torch")


def branches_if_it_can(r):
    try:
        return r if (r < 2).all() else r / (1 + r)
    except Exception:
        return r


@pytest.mark.parametrize(
    "f", [branches_if_it_can, lambda r: r * torch.equal(r, r * r), lambda r: r * complex(r.max()).real]
)
def test_it_cannot_read_the_values_of_its_argument(f):
    with pytest.raises(ValueError, match="cannot branch"):
        solved(f, snls.initial.smooth(GRID), "torch")


class Threshold(torch.autograd.Function):
    @staticmethod
    def forward(ctx, r):
        return (r > 0.5).to(r.dtype)

    @staticmethod
    def backward(ctx, g):
        return g


def test_an_autograd_function_gives_its_values_and_refuses_a_gradient(backend):
    u = snls.initial.smooth(GRID).requires_grad_()
    final = solved(Threshold.apply, u, backend)
    assert gap(final, by_hand(Threshold.apply, u)) < 1e-12
    with pytest.raises(ValueError, match=r"autograd\.Function has no gradient"):
        gradients(final, [u])


@pytest.mark.parametrize("f", [lambda r: r.clamp(max=1), lambda r: torch.log(r + 1e-30)])
def test_undoing_steps_keeps_the_zeros_and_kinks_of_the_first_state(f):
    u = ((GRID.x < 2) + 0j).cdouble().requires_grad_()
    equation = snls.SNLS(GRID, 0.0, terms=[snls.terms.Nonlinearity(f)])
    final = snls.solve(equation, u, 2 * DT, DT, snls.Strang(), backend="fused", watch=False).final
    assert gap(gradients(final, [u])[0], gradients(by_hand(f, u), [u])[0]) < 1e-10
