import copy
import io
import pickle

import pytest
import torch
from torch import nn
from torch.utils.checkpoint import checkpoint

import snls_torch as snls
from tests.support import gap, setting

U = setting()[1]


def make(**options):
    noise = snls.RealNoise(nn.Parameter(torch.full((9,), 0.25, dtype=torch.float64)))
    equation, _ = setting(lam=nn.Parameter(torch.tensor(1.0, dtype=torch.float64)), noise=noise)
    return snls.SNLSLayer(equation, 0.03, 0.01, **{"seed": 5, **options})


def phi_gradient(layer, output):
    return torch.autograd.grad((output.real**3).sum(), layer.equation.noise.phi)[0]


def test_each_call_takes_the_next_samples_of_the_seed():
    layer = make()
    assert {name for name, _ in layer.named_parameters()} == {"equation.lam", "equation.noise.phi"}
    expected = snls.solve(layer.equation, U.repeat(2, 1), 0.03, 0.01, path=snls.BrownianPath(5)).final
    assert torch.equal(torch.cat([layer(U), layer(U)]), expected)
    assert torch.equal(layer(U, snls.BrownianPath(5)), expected[:2])
    assert layer.position == 4


@pytest.mark.parametrize("reentrant", [False, True])
def test_activation_checkpointing_replays_the_noise(reentrant):
    plain, wrapped, u = make(), make(), U.clone().requires_grad_()
    (plain(plain(u)).real ** 3).sum().backward()
    once = checkpoint(wrapped, u, use_reentrant=reentrant)
    (checkpoint(wrapped, once, use_reentrant=reentrant).real ** 3).sum().backward()
    assert gap(wrapped.equation.noise.phi.grad, plain.equation.noise.phi.grad) < 1e-12
    assert wrapped.position == plain.position


def test_copies_continue_the_noise_stream():
    layer, loaded, buffer = make(), make(seed=0), io.BytesIO()
    layer(U)
    torch.save(layer.state_dict(), buffer)
    loaded.load_state_dict(torch.load(io.BytesIO(buffer.getvalue()), weights_only=True))
    copies = [copy.deepcopy(layer), pickle.loads(pickle.dumps(layer)), loaded]
    expected = layer(U)
    assert all(torch.equal(other(U), expected) for other in copies)


def test_changing_precision_drops_nothing(backend):
    expected = make()(U)
    assert gap(make(backend=backend).float()(U.to(torch.complex64)), expected) < 1e-5
    assert gap(make(backend=backend).float().double().to("cpu")(U), expected) < 1e-12


def test_autocast_leaves_the_solver_its_own_precision(backend):
    u, layers = (
        U.to(torch.complex64),
        [make(scheme=snls.AveragedResonance(), backend=backend).float() for _ in range(2)],
    )
    with torch.autocast("cpu", torch.bfloat16):
        mixed = phi_gradient(layers[0], layers[0](u))
    assert torch.equal(mixed, phi_gradient(layers[1], layers[1](u)))


def test_inference_mode_then_training_then_an_update(backend):
    layer, path = make(backend=backend), snls.BrownianPath()
    with torch.inference_mode():
        before = layer(U, path)
    (layer(U, path).real ** 3).sum().backward()
    torch.optim.SGD(layer.parameters(), 0.1).step()
    fresh = make()
    fresh.load_state_dict(layer.state_dict())
    assert gap(layer(U, path), fresh(U, path)) < 1e-12
    assert gap(layer(U, path), before) > 1e-3


def test_a_compiled_model_around_the_layer():
    def model(layer, x):
        return layer(torch.complex(x.sin(), x.cos()) * 0.5).real * 2

    plain, inside = make(), make()
    compiled = torch.compile(model, backend="aot_eager")
    for _ in range(2):
        assert gap(phi_gradient(inside, compiled(inside, U.real)), phi_gradient(plain, model(plain, U.real))) < 1e-12


def test_function_transforms_through_the_layer():
    layer, path = make(), snls.BrownianPath()
    parameters = dict(layer.named_parameters())
    found = torch.func.grad(lambda p: (torch.func.functional_call(layer, p, (U, path)).real ** 3).sum())(parameters)
    assert gap(found["equation.noise.phi"], phi_gradient(layer, layer(U, path))) < 1e-12
    assert torch.func.vmap(layer)(U).shape == U.shape
