"""What an accelerator needs, shown without one."""

import pytest
import torch
from torch._subclasses import FakeTensorMode
from torch.utils._python_dispatch import TorchDispatchMode

import snls_torch as snls
from snls_torch.model import checks
from snls_torch.solver.problem import Problem
from snls_torch.solver.stepper import Steps, draw
from snls_torch.solver.torch_engine import TorchEngine
from tests.support import SCHEMES, gap, gradients, setting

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


@pytest.mark.parametrize(("name", "noise"), [*zip(SCHEMES, NOISES[::-1] * 2, strict=False)])
def test_what_a_cuda_graph_captures_neither_reads_from_the_device_nor_copies_to_it(name, noise):
    equation, u = setting(noise=noise, potential=torch.cos)
    problem = Problem(equation, u := u.to("meta"), SCHEMES[name], snls.BrownianPath(), 0.0, 0.01, 1)
    steps, inputs = Steps(problem), problem.steady | draw(problem, torch.zeros(1, dtype=torch.int64, device="meta"))
    names, inputs = tuple(inputs), inputs.values()
    with Transfers() as transfers:
        assert steps.take(2, names, u, *inputs)[0].is_meta
        assert steps.go_back(
            2, SCHEMES[name].invertible, tuple(problem.steady), names, u, u, u.real[:, 0], u, u, *inputs
        )[1].is_meta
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


def test_a_moving_potential_neither_waits_nor_copies_at_each_step(monkeypatch):
    waits, counts = [], []
    monkeypatch.setattr(checks, "has_values", lambda tensor: waits.append(1) and False)  # asked before each read
    for potential in (lambda t, x: torch.cos(x - t), lambda t, x: torch.zeros(16, device="meta").add_(t * x)):
        equation, u = setting(potential=potential, noise=None)
        for steps in (10, 100):
            waits.clear()
            with Transfers() as transfers:
                snls.solve(equation, u.to("meta"), steps * 0.01, 0.01, snls.Strang())
            counts.append((len(waits), transfers.count))
        assert counts[-1] == counts[-2]


@pytest.mark.parametrize("name", SCHEMES)
def test_a_default_device_does_not_move_a_run(name, backend):
    """Meta stands in for CUDA, and more strictly: nothing that lands on it can come back."""
    noise, grid = NOISES[list(SCHEMES).index(name) % 4], snls.Grid(12, 5.5)
    noise = snls.BasisNoise(lambda x: torch.stack([x.sin(), x.cos()])) if isinstance(noise, snls.BasisNoise) else noise

    def run():
        equation = snls.SNLS(grid, 0.7, noise, lambda t, x: torch.cos(x - t))
        u = snls.initial.rough(grid, samples=2, device="cpu").requires_grad_()
        path = snls.BrownianPath(resolution=0.005)
        path = path.record(grid, 0.02, 0.01, 2, noise=noise) if name == "strang" else path
        solution = snls.solve(equation, u, 0.02, 0.01, SCHEMES[name], path, save_at=[0.01], backend=backend)
        energy = snls.energy(solution.u, equation, solution.t).sum() + snls.sobolev_norm(solution.final, grid).sum()
        return torch.autograd.grad(energy, u)[0] + solution.stats.iterations[:, None]

    with torch.device("meta"):
        found = run()
        u = snls.initial.soliton(grid)
        assert all(
            x.is_meta for x in (grid.x, grid.k, u, snls.solve(snls.SNLS(grid, noise=noise), u, 0.01, 0.01).final)
        )
    assert torch.equal(found, run())


@pytest.mark.parametrize("device", ["cpu", "meta"])
@pytest.mark.parametrize("dtype", [torch.complex64, torch.complex128])
def test_functions_may_hold_a_float32_network_on_the_device_of_the_run(dtype, device):
    net, grid = torch.nn.Linear(1, 3, device=device), snls.Grid(16)
    noise = snls.BasisNoise(lambda x: net(x[:, None]).T)
    equation = snls.SNLS(grid, noise=noise, potential=lambda t, x: net((x - t)[:, None])[:, 0])
    final = snls.solve(equation, snls.initial.rough(grid, dtype=dtype, device=device), 0.03, 0.01).final
    final.real.sum().backward()
    assert (final.dtype, net.weight.grad.device.type) == (dtype, device)
    assert device == "meta" or gap(noise.covariance(grid), (lambda e: e @ e.T)(net(grid.x.float()[:, None]))) < 1e-6


def test_a_stepper_trains_the_equation_as_solve_does_under_autocast_too():
    basis, lam = torch.nn.Parameter(torch.rand(2, 16).double()), torch.nn.Parameter(torch.tensor(1.0).double())
    equation, u = setting(lam=lam, noise=snls.BasisNoise(basis))
    stepper, optimizer = snls.Stepper(equation, u, 1e-3), torch.optim.SGD(equation.parameters(), 0.1)
    for _ in range(2):
        state = u
        for step in torch.arange(3):
            state, _ = stepper(state, step)
        expected = gradients(snls.solve(equation, u, 3e-3, 1e-3).final, [basis, lam])
        basis.grad, lam.grad = found = gradients(state, [basis, lam])
        assert max(map(gap, found, expected)) < 1e-9
        optimizer.step()
    net = torch.nn.Linear(1, 2)
    equation, u = setting(noise=snls.BasisNoise(lambda x: net(x[:, None]).T))[0], u.cfloat()
    with torch.autocast("cpu"):
        state, _ = snls.Stepper(equation, u, 1e-3)(u, step)
    assert torch.equal(state, snls.Stepper(equation, u, 1e-3)(u, step)[0])


def test_a_replica_of_data_parallel_does_not_repeat_the_noise_silently():
    equation, u = setting()
    with pytest.raises(RuntimeError, match="Use DistributedDataParallel"):
        snls.SNLSLayer(equation, 0.01, 0.01)._replicate_for_data_parallel()(u)
    with pytest.warns(snls.NoiseReuseWarning, match="Under DataParallel"):
        snls.solve(equation._replicate_for_data_parallel(), u, 0.01, 0.01)


def test_mps_is_refused_by_name(cli, tmp_path):
    with FakeTensorMode(allow_non_fake_inputs=True):
        u = torch.empty(16, dtype=torch.complex64, device="mps")
        for call in (lambda: snls.solve(snls.SNLS(snls.Grid(16)), u, 0.01, 0.01), lambda: snls.mass(u, snls.Grid(16))):
            with pytest.raises(ValueError, match="MPS has no float64"):
                call()
    cli("simulate --device mps --dtype complex64 --out", tmp_path, fails="MPS has no float64")
