"""What only a GPU can show. The tests that take the `device` fixture run on one too."""

import pytest
import torch

import snls_torch as snls
from tests.support import SCHEMES, gap, gradient_of_data, setting, silence

pytestmark = [pytest.mark.gpu, pytest.mark.skipif(not torch.cuda.is_available(), reason="needs a CUDA device")]


@pytest.mark.parametrize(("n", "dt"), [(16, 0.01), (20, 1e-4), (256, 1e-4), (2048, 1e-4)])
@pytest.mark.parametrize("name", SCHEMES)
def test_cuda_equals_the_cpu(name, n, dt):
    equation, u = setting(n)
    results = []
    for start in (u.requires_grad_(), u.cuda()):
        with silence():
            final = snls.solve(equation, start, 20 * dt, dt, SCHEMES[name], watch=False).final
            results.append(torch.cat([final.cpu(), *torch.autograd.grad((final.real**3).sum(), u)]))
    assert gap(*results) < 1e-10


@pytest.mark.parametrize("n", [64, 100])
def test_work_on_a_side_stream_of_the_last_device_waits_for_its_input(n):
    (equation, u), device = setting(n, 512), torch.device("cuda", torch.cuda.device_count() - 1)
    expected, current = gradient_of_data(equation, u, 0.02, 1e-3), torch.cuda.current_device()
    with torch.cuda.stream(torch.cuda.Stream(device)), torch.cuda.device(current), silence():
        slow = torch.eye(4096, device=device).matrix_power(64)[0, 0]
        assert gap(gradient_of_data(equation, slow * u.to(device), 0.02, 1e-3).cpu(), expected) < 1e-10
        assert torch.cuda.current_device() == current


def test_the_check_passes(cli):
    assert "cuda:0, 256 samples" in cli("check")


def test_a_step_is_captured_in_a_cuda_graph():
    equation, u = setting()
    state, step = u.cuda(), torch.zeros((), dtype=torch.int64, device="cuda")
    stepper, graph = snls.Stepper(equation, state, 1e-3), torch.cuda.CUDAGraph()
    stepper(state, step)  # makes the FFT plans
    with torch.cuda.graph(graph):
        state.copy_(stepper(state, step)[0])
        step += 1
    state.copy_(u)  # a replay reads what the tensors hold then
    step.zero_()
    for _ in range(5):
        graph.replay()
    assert gap(state.cpu(), snls.solve(equation, u, 5e-3, 1e-3).final) < 1e-11
