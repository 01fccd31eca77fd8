import pytest
import torch
from torch import func, nn

import snls_torch as snls
from snls_torch.solver import adjoint
from tests.support import CLOSED_FORM, SCHEMES, gap, gradient_of_data, gradients, setting

MODES = ["reversible", "stored", "unrolled"]


def inputs_for(n, steps, dt, kind=snls.RealNoise):
    grid = snls.Grid(n, 5.0)
    phi = torch.rand(*((3, n) if kind is snls.BasisNoise else (n // 2 + 1,))).double() / 4
    record = snls.BrownianPath(1).record(grid, steps * dt, dt, 2, noise=kind(phi))
    numbers = torch.tensor([[0.8, 1.1], [1.0, -0.6]], dtype=torch.float64)
    values = [snls.initial.rough(grid, samples=2), phi, *numbers, grid.x.sin(), record.increments, record.areas]

    def run(u, phi, kappa, lam, potential, increments, areas, **options):
        path = snls.RecordedPath(increments, dt, areas, higher=record.higher)
        equation = snls.SNLS(grid, lam, kind(phi, kappa), potential)
        return snls.solve(equation, u, steps * dt, dt, path=path, save_at=[dt, steps * dt, 0], **options).u

    return run, [value.clone().requires_grad_() for value in values]


@pytest.mark.parametrize("gradient", MODES)
@pytest.mark.parametrize("name", SCHEMES)
def test_gradcheck_for_every_input_and_scheme(name, gradient):
    run, inputs = inputs_for(6, 3, 0.02)
    options = {"scheme": SCHEMES[name], "gradient": gradient}
    assert torch.autograd.gradcheck(lambda *x: run(*x, **options), inputs, fast_mode=True, atol=1e-8, rtol=1e-6)


@pytest.mark.parametrize("kind", [snls.ComplexNoise, snls.AdditiveNoise, snls.BasisNoise])
@pytest.mark.parametrize("name", SCHEMES)
def test_gradcheck_for_every_noise(name, kind):
    run, inputs = inputs_for(7, 3, 0.02, kind)
    assert torch.autograd.gradcheck(
        lambda *x: run(*x, scheme=SCHEMES[name]), inputs, fast_mode=True, atol=1e-8, rtol=1e-6
    )


@pytest.mark.parametrize("name", CLOSED_FORM)
def test_modes_and_back_ends_agree_over_100_steps(name):
    run, inputs = inputs_for(16, 100, 2e-3)
    expected = gradients(run(*inputs, scheme=SCHEMES[name], gradient="unrolled"), inputs)
    for backend in ("torch", "fused"):
        for gradient in MODES[:2]:
            found = gradients(run(*inputs, scheme=SCHEMES[name], backend=backend, gradient=gradient), inputs)
            assert all((a - b).abs().max() <= 1e-9 * b.abs().max() for a, b in zip(found, expected, strict=True))


def test_reversal_agrees_with_stored_states_over_10000_steps():
    reversible, stored = (gradient_of_data(*setting(64), 10.0, 1e-3, gradient=mode) for mode in MODES[:2])
    assert gap(reversible, stored) < 1e-6


@pytest.mark.parametrize("name", ["midpoint", "averaged"])
def test_single_precision_gradients_follow_double(name, backend):
    equation, u = setting(24)
    single, double = (
        gradient_of_data(equation, u.to(dtype), 0.1, 5e-3, scheme=SCHEMES[name], backend=backend)
        for dtype in (torch.complex64, torch.complex128)
    )
    assert gap(single, double) < 1e-4


@pytest.mark.parametrize("name", CLOSED_FORM)
@pytest.mark.parametrize("n", [20, 64])
def test_a_sound_reversal_is_not_replayed(name, n, monkeypatch):
    calls, pull_back = [], adjoint.pull_back
    monkeypatch.setattr(adjoint, "pull_back", lambda *a: calls.append(a) or pull_back(*a))
    gradient_of_data(*setting(n), 1.5, 0.01, scheme=SCHEMES[name], backend="fused")
    assert len(calls) == 1


def test_a_reversal_that_strays_is_replayed(monkeypatch):
    equation, u = setting(16, lam=-30.0)  # chaotic, so round-off grows between checkpoints
    stored, calls, pull_back = gradient_of_data(equation, u, 1.5, 0.004, gradient="stored"), [], adjoint.pull_back
    monkeypatch.setattr(adjoint, "pull_back", lambda *a: calls.append(a) or pull_back(*a))
    assert gap(gradient_of_data(equation, u, 1.5, 0.004), stored) < 1e-7
    assert len(calls) > 1


def test_the_reversible_mode_keeps_a_bounded_number_of_states():
    equation, u = setting(4, 1)

    def kept(steps, gradient):
        sizes = []
        with torch.autograd.graph.saved_tensors_hooks(lambda t: sizes.append(t.numel()) or t, lambda t: t):
            snls.solve(equation, u.requires_grad_(), steps * 1e-3, 1e-3, gradient=gradient)
        return sum(sizes) / 4

    assert kept(100_000, "reversible") < 70
    assert kept(1000, "stored") > 1000


@pytest.mark.parametrize("gradient", MODES)
def test_gradients_reach_networks_and_closures(gradient):
    net, scale = nn.Linear(1, 1).double(), torch.tensor(0.7, dtype=torch.float64, requires_grad=True)

    def run(scale, weight):
        def of(points):
            return func.functional_call(net, {"weight": weight}, points[:, None])[:, 0].sin()

        terms = {"lam": scale**2, "noise": snls.RealNoise(of), "potential": lambda t, x: scale * of(x + t)}
        return snls.solve(*setting(8, **terms), 0.04, 0.01, snls.AveragedResonance(), gradient=gradient).final

    assert torch.autograd.gradcheck(run, (scale, net.weight), fast_mode=True, atol=1e-8, rtol=1e-6)


@pytest.mark.parametrize("gradient", MODES)
@pytest.mark.parametrize("name", ["midpoint", "averaged", "strang"])
def test_zero_fields_and_spectra_have_the_right_gradients(name, gradient):
    run, inputs = inputs_for(6, 2, 0.02)
    for index in (0, 1):
        zeroed = [(0 * x.detach()).requires_grad_() if i == index else x for i, x in enumerate(inputs)]
        assert torch.autograd.gradcheck(
            lambda *x: run(*x, scheme=SCHEMES[name], gradient=gradient), zeroed, fast_mode=True
        )


def test_a_backward_iteration_that_does_not_converge_raises(backend):
    grid = snls.Grid(16)
    u = torch.zeros(16, dtype=torch.complex128, requires_grad=True)  # the state converges at once, its adjoint cannot
    equation, scheme = snls.SNLS(grid, 50.0), snls.ResonanceMidpoint(tol=1e-13, max_iterations=3)
    u = u + snls.initial.plane_wave(grid, 0, 0.02)
    final = snls.solve(equation, u, 0.2, 0.1, scheme, backend=backend).final
    with pytest.raises(snls.ConvergenceError, match="in the backward pass"):
        gradients(final, [u])


def test_flagging_failures_is_refused_when_differentiating():
    with pytest.raises(ValueError, match="cannot be differentiated"):
        gradient_of_data(*setting(), 0.1, 0.01, on_failure="flag")


def loss_of(lam, gradient="reversible"):
    final = snls.solve(*setting(8, lam=lam), 0.05, 0.01, gradient=gradient).final
    return (final.real**3).sum()


@pytest.mark.parametrize("gradient", MODES)
def test_function_transforms_and_second_derivatives(gradient):
    lam, h = torch.tensor(0.9, dtype=torch.float64), 1e-3
    low, middle, high = (loss_of(lam + shift) for shift in (-h, 0, h))
    first, second = (high - low) / (2 * h), (high - 2 * middle + low) / h**2

    def loss(lam):
        return loss_of(lam, gradient)

    assert gap(func.grad(loss)(lam), first) < 1e-6
    assert gap(func.jvp(loss, (lam,), (torch.ones_like(lam),))[1], first) < 1e-6
    assert gap(func.vmap(loss)(torch.stack([lam - h, lam + h])), torch.stack([low, high])) < 1e-12
    assert gap(func.vmap(func.grad(loss))(torch.stack([lam, lam])), first) < 1e-6
    assert gap(func.jacrev(loss)(lam), first) < 1e-6
    assert gap(func.grad(func.grad(loss))(lam), second) < 1e-5
    assert gap(func.hessian(loss)(lam), second) < 1e-5
    assert gap(torch.autograd.functional.hvp(loss, lam, torch.ones_like(lam))[1], second) < 1e-5


def test_gradgradcheck():
    run, inputs = inputs_for(4, 2, 0.02)
    assert torch.autograd.gradgradcheck(run, inputs, fast_mode=True)
