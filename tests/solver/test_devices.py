"""What an accelerator needs, shown without one; and the same on CUDA where there is one."""

import pytest
import torch
from torch.utils._python_dispatch import TorchDispatchMode

import snls_torch as snls
from snls_torch.solver.torch_engine import TorchEngine
from tests.support import SCHEMES, gap, setting

cuda = pytest.mark.skipif(not torch.cuda.is_available(), reason="needs a CUDA device")
NOISES = [snls.RealNoise(), snls.ComplexNoise(), snls.AdditiveNoise(), snls.BasisNoise(torch.ones(2, 16))]


class Transfers(TorchDispatchMode):
    """Counts the tensors that come from the host."""

    count = 0

    def __torch_dispatch__(self, function, types, arguments=(), options=None):
        result = function(*arguments, **(options or {}))
        self.count += function is torch.ops.aten._to_copy.default and arguments[0].is_cpu and result.is_meta
        return result


@pytest.mark.parametrize(("name", "noise"), [*zip(SCHEMES, NOISES * 2, strict=False)])
def test_both_passes_stay_on_a_device_that_has_no_values(name, noise):
    """Reading a meta tensor on the host raises, and so does mixing it with a CPU tensor."""
    lam = torch.tensor(1.0, device="meta", requires_grad=True)
    equation, u = setting(lam=lam, noise=noise, potential=torch.cos)
    final = snls.solve(equation, u.to("meta"), 0.02, 0.01, SCHEMES[name], snls.BrownianPath(resolution=0.005)).final
    final.real.sum().backward()
    assert (final.device.type, lam.grad.device.type) == ("meta", "meta")


@pytest.mark.parametrize("name", ["midpoint", "averaged"])
def test_a_step_neither_reads_from_the_device_nor_copies_to_it(name):
    equation, u = setting()
    u, step = u.to("meta"), torch.tensor(3, device="meta")
    stepper = snls.Stepper(equation, u, 0.01, scheme=SCHEMES[name], path=snls.BrownianPath(resolution=0.005))
    with Transfers() as transfers:
        assert stepper(u, step)[0].is_meta
    assert transfers.count == 0


def test_checking_every_few_steps_gives_the_same_run_and_gradient(monkeypatch):
    equation, u = setting()
    results, checks, report = [], [], TorchEngine._report
    monkeypatch.setattr(TorchEngine, "_report", lambda *a: checks.append(1) or report(*a))
    for scheme in (snls.ResonanceMidpoint(), snls.ResonanceMidpoint(check_every=10)):
        checks.clear()
        final = snls.solve(equation, u.requires_grad_(), 0.6, 0.02, scheme, backend="torch").final
        results.append(torch.cat([final, *torch.autograd.grad((final.real**3).sum(), u)]))
    assert gap(*results) < 1e-14
    assert len(checks) <= 12
    with pytest.raises(snls.ConvergenceError, match="sample 0"):
        snls.solve(equation, 30 * u, 0.6, 0.02, scheme, backend="torch")


@pytest.mark.parametrize("name", ["midpoint", "averaged"])
def test_a_step_compiles_to_one_graph(name):
    equation, u = setting()
    stepper = snls.Stepper(equation, u, 1e-3, scheme=SCHEMES[name], iterations=5)
    compiled, state = torch.compile(stepper, fullgraph=True, backend="eager"), u
    for step in torch.arange(3):
        state, residual = compiled(state, step)
        assert (residual <= stepper.tol).all()
    assert gap(state, snls.solve(equation, u, 3e-3, 1e-3, SCHEMES[name]).final) < 1e-12
    assert (snls.Stepper(equation, u, 0.01, iterations=1)(u, step)[1] > stepper.tol).all()


@cuda
@pytest.mark.parametrize("name", SCHEMES)
def test_cuda_equals_the_cpu(name):
    equation, u = setting()
    results = []
    for start in (u.requires_grad_(), u.cuda()):
        final = snls.solve(equation, start, 0.2, 0.01, SCHEMES[name]).final
        results.append(torch.cat([final.cpu(), *torch.autograd.grad((final.real**3).sum(), u)]))
    assert gap(*results) < 1e-10


@cuda
def test_a_step_is_captured_in_a_cuda_graph():
    equation, u = setting()
    state, step = u.cuda(), torch.zeros((), dtype=torch.int64, device="cuda")
    stepper, graph = snls.Stepper(equation, state, 1e-3), torch.cuda.CUDAGraph()
    stepper(state, step)  # makes the FFT plans
    with torch.cuda.graph(graph):
        state.copy_(stepper(state, step)[0])
        step += 1
    for _ in range(5):
        graph.replay()
    assert gap(state.cpu(), snls.solve(equation, u, 5e-3, 1e-3).final) < 1e-11
