"""Kernels and gradients for every parameter of the wider NLS."""

import copy
import pickle

import numpy as np
import pytest
import torch
from torch import nn

import snls_torch as snls
from snls_torch import terms
from snls_torch.solver import adjoint, engine
from tests.support import CATALOGUE, gap, gradients, silence
from tests.terms.reference import GRID, U0


def parameters(device="cpu"):
    return (0.3 + 0.02 * torch.arange(14, dtype=torch.float64, device=device)).requires_grad_()


def widest(p, u, scheme, t_end=0.02, **options):
    """The last states under all that the scheme takes, with a parameter of each term from `p`."""
    grid, is_local = snls.Grid(u.shape[-1]), scheme.needs not in (None, "rate")
    noise = [
        snls.RealNoise(kappa=p[0], calculus="ito"),
        snls.DispersionNoise(p[1] / grid.n),
        snls.AdditiveNoise(kappa=p[2]),
    ]
    further = [
        terms.Damping(lambda k: p[3] * (1 + (k / grid.n) ** 2)),
        terms.Source(lambda t, x: p[4] * torch.exp(1j * (x - 9 * t))),
        terms.Nonlinearity(lambda rho: p[5] * rho / (1 + p[6].exp() * rho)),
        terms.Quintic(p[7]),
    ]
    further += [] if is_local else [terms.Raman(p[8], p[9], p[10]), terms.SelfSteepening(p[11] / grid.n)]
    dispersion = -0.7 if is_local else lambda k: p[12] * k**2 + 0.01 * k**3
    kind = snls.CoupledSNLS if u.ndim == 3 else snls.SNLS
    equation = kind(grid, lambda t: p[13] * (1 + 9 * t), noise, torch.cos, dispersion=dispersion, terms=further)
    return snls.solve(equation, u, t_end, 0.01, scheme, watch=False, **options).final


def assert_kernels_equal_autograd(name, shape, dtype=torch.complex128, t_end=0.02, device="cpu"):
    u = snls.initial.smooth(snls.Grid(shape[-1]), 2.0, int(np.prod(shape[:-1])), dtype=dtype, device=device)
    inputs, results = [parameters(device), u.reshape(shape).requires_grad_()], []
    for options in ({"backend": "fused"}, {"gradient": "unrolled"}):
        final = widest(*inputs, CATALOGUE[name], t_end, **options)
        results.append([final, *gradients(final, inputs)])
    assert max(map(gap, *results)) < (1e-11 if dtype == torch.complex128 else 1e-4)


@pytest.mark.parametrize(
    ("name", "shape", "dtype", "t_end"),
    [
        ("midpoint", (2, 16), torch.complex128, 0.02),
        ("rk-gauss", (2, 8), torch.complex128, -0.02),
        ("strang", (2, 2, 8), torch.complex128, -0.02),
        ("gauss-splitting", (2, 20), torch.complex128, 0.02),
        ("rk4ip", (2, 64), torch.complex128, -0.02),
        ("etdrk4", (2, 64), torch.complex64, 0.02),
    ],
)
def test_kernels_equal_plain_autograd(name, shape, dtype, t_end):
    assert_kernels_equal_autograd(name, shape, dtype, t_end)


def test_the_adjoint_is_the_derivative_in_every_parameter():
    def run(p):
        return widest(p, snls.initial.smooth(snls.Grid(8), 2.0, 2), snls.ExponentialRK4(), backend="torch").real.sum()

    assert torch.autograd.gradcheck(run, [p := parameters()], atol=1e-9, rtol=1e-6)
    assert torch.autograd.grad(run(p), p)[0].abs().min() > 1e-7


def test_the_gauss_tableau_has_kernels_for_the_terms_in_its_stages():
    results = []
    for options in ({"backend": "fused"}, {"gradient": "unrolled"}):
        p, grid = parameters(), snls.Grid(8)
        further = [terms.Damping(lambda k, p=p: p[0] * k**2), terms.Quintic(p[1]), terms.Source(p[2] * grid.x.cos())]
        equation = snls.SNLS(grid, lambda t, p=p: p[3] + 9 * t, terms=further)
        final = snls.solve(equation, snls.initial.smooth(grid), 0.02, 0.01, CATALOGUE["rk-gauss"], **options).final
        results.append([final, *gradients(final, [p])])
    assert max(map(gap, *results)) < 1e-11


@pytest.mark.parametrize(
    ("name", "rate", "points", "replays"),
    [("midpoint", 2.0, 2**22, False), ("strang", 2.0, 0, True), ("strang", lambda k: 1 + 10 * k**2, 2**22, True)],
)
def test_a_long_and_strongly_damped_run_has_the_right_gradient(name, rate, points, replays, monkeypatch):
    """Undone in one go, it would multiply round-off by e^400. Beyond its room, it keeps a set number of states."""
    p, grid, sizes, calls, pull_back = parameters(), snls.Grid(16), [], [], adjoint.pull_back

    def found(**options):
        further = [terms.Damping(rate), terms.Source(p[0] * torch.exp(1j * grid.x))]
        equation = snls.SNLS(grid, p[1], snls.AdditiveNoise(kappa=p[2]), terms=further)
        with torch.autograd.graph.saved_tensors_hooks(lambda t: sizes.append(t.numel()) or t, lambda t: t):
            u = snls.solve(
                equation, torch.zeros(16).double(), 200.0, 0.01, CATALOGUE[name], save_at=[70, 200], **options
            ).u
        return gradients(u, [p])[0]

    expected = found(gradient="stored")
    sizes.clear()
    monkeypatch.setattr(engine, "KEPT_POINTS", points)
    monkeypatch.setattr(adjoint, "pull_back", lambda *a: calls.append(len(a[1].marks)) or pull_back(*a))
    assert gap(found(), expected) < 1e-9
    assert sum(sizes) / 16 < (75 if replays else 110)  # 64 checkpoints, or one for each e^4, and the inputs
    assert (len(calls) > 1) == replays
    assert points or max(calls) < 75


def network():
    return nn.Sequential(nn.Linear(1, 4), nn.Tanh(), nn.Linear(4, 1))


@pytest.mark.parametrize("coupled", [False, True])
def test_a_network_is_trained_through_the_adjoint_on_the_torch_back_end(coupled):
    net, u = network(), torch.stack([U0, 0.5 * U0, U0.conj()])
    u = torch.stack([u, u.roll(1, 0)], 1) if coupled else u
    kind, double = snls.CoupledSNLS if coupled else snls.SNLS, copy.deepcopy(net).double()
    equation = kind(GRID, terms=[terms.Nonlinearity(net)])
    final = snls.solve(equation, u, 0.01, 0.01, snls.Strang(), backend="torch").final

    def kick(u):
        return u * torch.exp(-0.005j * double(u.abs().square()[..., None])[..., 0])

    expected = kick(snls.solve(kind(GRID), kick(u), 0.01, 0.01, snls.Strang(), backend="torch").final)
    assert gap(final, expected) < 1e-14
    pairs = gradients(final, [*equation.parameters()]), gradients(expected, [*double.parameters()])
    assert max(map(gap, *pairs)) < 1e-6


def test_a_function_is_read_at_each_solve_and_kept_for_its_gradient(backend):
    strength, weight = 1.0, torch.tensor(0.5, requires_grad=True)

    def f(rho):
        total = torch.where(rho > 1, strength * rho, torch.sigmoid(rho).float())
        total *= weight**2
        return total

    def final(f):
        return snls.solve(
            snls.SNLS(GRID, terms=[terms.Nonlinearity(f)]), U0, 0.02, 0.01, snls.Strang(), backend=backend
        ).final

    first = final(f)
    strength = 3.0
    assert gap(final(f), first) > 1e-3
    expected = final(lambda rho: weight**2 * torch.where(rho > 1, rho, 1 / (1 + (-rho).exp())))
    assert max(gap(first, expected), gap(*[gradients(x, [weight])[0] for x in (first, expected)])) < 1e-14


def test_a_layer_holds_the_parameters_of_its_terms_and_noises():
    def make():
        rate, tau, sigma, d = (nn.Parameter(torch.rand((), dtype=torch.float64) / 20) for _ in range(4))
        further = [terms.Damping(rate), terms.SelfSteepening(tau), terms.Source(nn.Parameter(U0.clone()))]
        equation = snls.SNLS(GRID, 1.0, [snls.RealNoise(), snls.DispersionNoise(sigma)], None, d, further)
        return snls.SNLSLayer(equation, 0.02, 0.01, backend="torch")

    layer, other, path = make(), make(), snls.BrownianPath()
    assert all(x.abs().max() > 0 for x in gradients(layer(U0), [*layer.parameters()]))
    assert len([*layer.parameters()]) == 5
    other.load_state_dict(layer.state_dict())
    assert all(torch.equal(x(U0, path), layer(U0, path)) for x in (other, pickle.loads(pickle.dumps(layer))))
    stepper = snls.Stepper(layer.equation, U0[None], 0.01)
    assert gap(stepper(stepper(U0[None], torch.tensor(0))[0], torch.tensor(1))[0][0], layer(U0, path)) < 1e-13


def test_function_transforms_reach_the_tensors_of_a_closure():
    def loss(x):
        further = [
            terms.Nonlinearity(lambda rho: x * rho**2),
            terms.Damping(lambda k: x * k**2),
            terms.Raman(x, 0.3, x),
        ]
        equation = snls.SNLS(GRID, dispersion=x, terms=further)
        return (snls.solve(equation, U0, 0.02, 0.01, snls.ExponentialRK4(), backend="torch").final.real ** 3).sum()

    x, h = torch.tensor(0.5, dtype=torch.float64), 1e-4
    low, middle, high = (loss(x + shift) for shift in (-h, 0, h))
    with silence():
        assert gap(torch.func.vmap(torch.func.grad(loss))(torch.stack([x, x])), (high - low) / (2 * h)) < 1e-6
    assert gap(torch.func.hessian(loss)(x), (high - 2 * middle + low) / h**2) < 1e-4


@pytest.mark.parametrize("n", [12, 128, 2048])
def test_the_raman_filter_skips_only_modes_that_it_has_in_their_mirrors(n):
    grid, results = snls.Grid(n), []
    inputs = [parameters(), snls.initial.rough(grid, 0.6).requires_grad_()]
    equation = snls.SNLS(grid, terms=[terms.Raman(inputs[0][0], inputs[0][1], 0.5)])
    for options in ({"backend": "fused"}, {"gradient": "unrolled"}):
        final = snls.solve(equation, inputs[1], 0.1, 0.1, snls.Strang(), **options).final
        results.append([final, *gradients(final, inputs)])
    assert max(map(gap, *results)) < 1e-11
