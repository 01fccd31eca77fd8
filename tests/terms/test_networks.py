"""A network in a `Nonlinearity`, on the kernels."""

import math

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from torch import nn

import snls_torch as snls
from tests.support import gap, gradients

GRID = snls.Grid(16)


def layers(*activations, width=3):
    inner = [part for activation in activations[1:] for part in (nn.Linear(width, width), activation)]
    return nn.Sequential(nn.Linear(1, width), activations[0], *inner, nn.Linear(width, 1, bias=False)).double()


class ByHand(nn.Module):
    def __init__(self):
        super().__init__()
        self.centres, self.weights = (nn.Parameter(torch.randn(size, dtype=torch.float64)) for size in (4, (4, 2)))

    def forward(self, rho):
        first, second = (torch.exp(-((rho.reshape(-1, 1) - self.centres) ** 2)) @ self.weights.exp()).unbind(-1)
        return torch.stack([first, first * second], -1).mean(-1).reshape(rho.shape)


def assert_kernels_equal_torch(network, equation, scheme, dtype=torch.complex128, device="cpu"):
    equation = equation(terms=[snls.terms.Nonlinearity(network.to(device))])
    u0, results = snls.initial.rough(equation, samples=2).to(device, dtype).requires_grad_(), []
    for options in ({"backend": "fused"}, {"gradient": "unrolled"}):
        final = snls.solve(equation, u0, 0.04, 0.02, scheme, watch=False, **options).final
        results.append([final, *gradients(final, [u0, *network.parameters()])])
    assert max(map(gap, *results)) < (1e-11 if dtype == torch.complex128 else 1e-4)


def on(grid, kind=snls.SNLS):
    return lambda **terms: kind(grid, noise=snls.RealNoise(), **terms)


@pytest.mark.parametrize(
    ("network", "equation", "scheme", "dtype"),
    [
        (lambda: layers(nn.Tanh()), on(GRID), snls.ResonanceMidpoint(), torch.complex128),
        (lambda: layers(nn.SiLU(), nn.GELU(), nn.Softplus()), on(GRID), snls.Strang(), torch.complex128),
        (lambda: layers(nn.ELU(), nn.LeakyReLU(), nn.GELU("tanh")), on(GRID), snls.Strang(), torch.complex64),
        (lambda: layers(nn.Sigmoid(), nn.ReLU()), on(GRID, snls.CoupledSNLS), snls.Strang(), torch.complex128),
        (lambda: layers(nn.Tanh()), on(snls.Grid((8, 6))), snls.Strang(), torch.complex128),
        (ByHand, on(GRID), snls.ExponentialRK4(), torch.complex128),
    ],
)
def test_values_and_gradients_equal_those_of_torch(network, equation, scheme, dtype):
    assert_kernels_equal_torch(network(), equation, scheme, dtype)


@pytest.mark.parametrize(
    "f",
    [
        layers(nn.Tanh(), nn.Tanh(), width=32),
        lambda rho: rho[..., None].flip(-2)[..., 0],
        lambda rho: (rho[..., None] - rho[..., None].mean(-2, keepdim=True))[..., 0],
    ],
    ids=["large", "moves points", "sums over points"],
)
def test_what_cannot_be_written_out_runs_on_torch(f):
    equation, u0 = snls.SNLS(GRID, terms=[snls.terms.Nonlinearity(f)]), snls.initial.rough(GRID)
    with pytest.raises(ValueError, match=r"uses (a network of over 400 weights|this (flip|mean) in a Nonlinearity)"):
        snls.solve(equation, u0, 0.01, 0.01, snls.Strang(), backend="fused")
    assert snls.solve(equation, u0, 0.01, 0.01, snls.Strang(), backend="torch").final.isfinite().all()


@given(st.floats(-300, 3), st.sampled_from([-1, 1]))
def test_the_kernel_s_tanh_is_accurate_from_underflow_to_saturation(exponent, sign):
    x = torch.tensor(sign * 10**exponent, dtype=torch.float64)
    ratio = snls.terms.Nonlinearity(lambda rho: torch.tanh(x * rho) * scale)
    scale = 1 / torch.tanh(x)
    equation = snls.SNLS(GRID, 0.0, terms=[ratio])
    final = snls.solve(equation, torch.ones(16).double(), 1.0, 1.0, snls.Strang(), backend="fused").final
    assert (final - complex(math.cos(1), -math.sin(1))).abs().max() < 3e-15


def test_the_energy_and_the_ground_state_are_those_of_the_same_formula():
    network = layers(nn.Tanh()).requires_grad_(False)
    (slopes, shifts, heights), grid = (x.flatten() for x in network.parameters()), snls.Grid(16, 8, -4)

    def formula(rho):
        return sum(
            height * torch.tanh(slope * rho + shift)
            for slope, shift, height in zip(slopes, shifts, heights, strict=True)
        )

    equations = [snls.SNLS(grid, potential=grid.x**2, terms=[snls.terms.Nonlinearity(f)]) for f in (network, formula)]
    u = snls.initial.rough(grid, samples=6).unflatten(0, (2, 3))
    assert gap(*(snls.energy(u, equation) for equation in equations)) < 1e-14
    assert gap(*(snls.ground_state(equation, 1.0) for equation in equations)) < 1e-8
