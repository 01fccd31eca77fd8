"""Gradients and the layer, for every equation."""

import copy
import io
import pickle

import pytest
import torch
from torch import func, nn
from torch.utils.checkpoint import checkpoint

import snls_torch as snls
from snls_torch.solver import adjoint
from tests.equations.models import DISSIPATIVE, MODELS, PAIRS, model, numbers, solved
from tests.support import CATALOGUE, gap, gradients

every = pytest.mark.parametrize("name", [name for name in MODELS if name != "nls"])


@pytest.mark.parametrize(("name", "scheme"), PAIRS)
def test_the_adjoint_is_the_derivative_in_the_state_and_every_coefficient(name, scheme):
    inputs = [numbers(1.0, 0.7, 0.5), model(name)[1].requires_grad_()]

    def run(p, u, **options):
        return solved(name, p, u, scheme=CATALOGUE[scheme], **options)

    assert torch.autograd.gradcheck(run, inputs, fast_mode=True, atol=1e-8, rtol=1e-6)
    expected = gradients(run(*inputs, gradient="unrolled"), inputs)
    for options in ({"backend": "fused"}, {"backend": "torch"}, {"backend": "torch", "gradient": "stored"}):
        assert max(map(gap, gradients(run(*inputs, **options), inputs), expected)) < 1e-11


@every
def test_zero_fields_and_coefficients_have_the_right_gradients(name):
    u, kappa = model(name)[1], 0.5 * (name == "gross-pitaevskii")  # a temperature of 0 has none, and says so
    for p, state in ((numbers(0.0, 0.0, kappa), u), (numbers(1.0, 0.7, 0.5), 0 * u)):
        inputs = p, state.clone().requires_grad_()
        assert torch.autograd.gradcheck(lambda p, u: solved(name, p, u), inputs, fast_mode=True)


@pytest.mark.parametrize("name", ["manakov", "coupled", "wave"])
def test_gradients_reach_a_recorded_path_and_gamma(name):
    equation, u = model(name)
    record = snls.BrownianPath().record(equation.grid, 0.02, 0.01, 2, noise=equation.noise, fields=equation.fields)

    def run(increments, value):
        equation.noise = equation.noise.replaced("gamma" if name == "manakov" else "phi", value)
        return snls.solve(equation, u, 0.02, 0.01, snls.Strang(), snls.RecordedPath(increments, 0.01)).final

    inputs = record.increments.clone().requires_grad_(), numbers(0.1)[0]
    assert torch.autograd.gradcheck(run, inputs, fast_mode=True, atol=1e-8, rtol=1e-6)


@every
def test_a_long_gradient_keeps_few_states_and_is_replayed_only_if_it_must_be(name, monkeypatch):
    inputs, sizes, calls, pull_back = (
        [numbers(0.2, 0.7, 0.1), model(name)[1].requires_grad_()],
        [],
        [],
        adjoint.pull_back,
    )
    stored = gradients(solved(name, *inputs, 20_000, 1e-4, gradient="stored", watch=False), inputs)
    monkeypatch.setattr("snls_torch.solver.engine.KEPT_POINTS", 0)  # as for states too large for the room of a replay
    monkeypatch.setattr(adjoint, "pull_back", lambda *a: calls.append(len(a[1].marks)) or pull_back(*a))
    with torch.autograd.graph.saved_tensors_hooks(lambda t: sizes.append(t.numel()) or t, lambda t: t):
        final = solved(name, *inputs, 20_000, 1e-4, watch=False)
    assert max(map(gap, gradients(final, inputs), stored)) < 1e-8
    assert max(sum(sizes) / final.numel(), *calls) < 75
    assert (len(calls) > 1) == (name in DISSIPATIVE)


@every
def test_function_transforms_and_second_derivatives(name):
    u, x, h = model(name, 8)[1], torch.tensor(0.9, dtype=torch.float64), 1e-3

    def loss(x):
        return (solved(name, (x, x, x), u, 2, 0.05, backend="torch").real ** 3).sum()

    low, middle, high = (loss(x + shift) for shift in (-h, 0, h))
    first, second = (high - low) / (2 * h), (high - 2 * middle + low) / h**2
    assert gap(func.jvp(loss, (x,), (torch.ones_like(x),))[1], first) < 1e-5
    assert gap(func.vmap(loss)(torch.stack([x - h, x + h])), torch.stack([low, high])) < 1e-12
    assert gap(func.vmap(func.grad(loss))(torch.stack([x, x])), first) < 1e-5
    assert gap(func.grad(func.grad(loss))(x), second) < 1e-4


def make(name, seed=5, **options):
    """Each of the equation's coefficients is a parameter, and so is kappa."""
    equation, _ = model(name)
    if "temperature" not in equation.coefficient_names:  # which sets the noise
        equation.noise = equation.noise.replaced("kappa", nn.Parameter(numbers(0.5)[0].detach()))
        if hasattr(equation.noise, "phi"):
            equation.noise = equation.noise.replaced("phi", snls.spectra.PowerLaw())
    for key in equation.coefficient_names:
        equation = equation.replaced(key, nn.Parameter(torch.as_tensor(getattr(equation, key), dtype=torch.float64)))
    return snls.SNLSLayer(equation, 0.03, 0.01, seed=seed, **options)


def slopes(layer, output):
    return torch.cat([x.flatten() for x in torch.autograd.grad((output.real**3).sum(), [*layer.parameters()])])


@every
def test_a_layer_draws_fresh_noise_that_checkpoints_and_copies_repeat(name):
    layer, wrapped, loaded, buffer, u = make(name), make(name), make(name, 0), io.BytesIO(), model(name)[1]
    expected = snls.solve(layer.equation, torch.cat([u, u]), 0.03, 0.01, path=snls.BrownianPath(5)).final
    assert torch.equal(found := torch.cat([layer(u), layer(u)]), expected)
    again = torch.cat([checkpoint(wrapped, u, use_reentrant=False) for _ in range(2)])
    assert gap(slopes(wrapped, again), slopes(layer, found)) < 1e-12
    torch.save(layer.state_dict(), buffer)
    loaded.load_state_dict(torch.load(io.BytesIO(buffer.getvalue()), weights_only=True))
    copies = [copy.deepcopy(layer), pickle.loads(pickle.dumps(layer)), loaded]
    assert all(
        torch.equal(
            other(u), snls.solve(layer.equation, u, 0.03, 0.01, path=snls.BrownianPath(5, first_sample=4)).final
        )
        for other in copies
    )


@every
def test_a_layer_under_casts_autocast_and_compiling(name):
    u, single = (model(name, dtype=dtype)[1] for dtype in (torch.complex128, torch.complex64))
    plain, mixed, compiled, full = (make(name, backend="torch") for _ in range(4))
    with torch.autocast("cpu", torch.bfloat16):
        found = slopes(mixed, mixed.float()(single))
    assert torch.equal(found, slopes(plain, plain.float()(single)))
    assert gap(found, expected := slopes(full, full(u))) < 1e-4
    assert gap(slopes(compiled, torch.compile(lambda u: compiled(1 * u), backend="aot_eager")(u)), expected) < 1e-12


@every
def test_inference_mode_then_training_then_an_update(name, backend):
    layer, fresh, path, u = make(name, backend=backend), make(name), snls.BrownianPath(), model(name)[1]
    with torch.inference_mode():
        before = layer(u, path)
    (layer(u, path).real ** 3).sum().backward()
    torch.optim.Adam(layer.parameters(), 0.1).step()  # a coupling must stay symmetric
    fresh.load_state_dict(layer.state_dict())
    assert gap(layer(u, path), fresh(u, path)) < 1e-12 < 1e-3 < gap(layer(u, path), before)


def test_a_number_of_the_linear_flow_is_read_at_each_solve_and_kept_for_its_gradient(backend):
    (equation, u), (heavy, _) = model("wave"), model("wave", b=3.0)
    final = snls.solve(equation, u.requires_grad_(), 0.03, 0.01, backend=backend).final
    equation.mass = 3.0
    assert torch.equal(*[snls.solve(one, u, 0.03, 0.01, backend=backend).final for one in (equation, heavy)])
    expected = snls.solve(model("wave")[0], u, 0.03, 0.01, gradient="unrolled").final
    assert gap(*[gradients(x, [u])[0] for x in (final, expected)]) < 1e-12
