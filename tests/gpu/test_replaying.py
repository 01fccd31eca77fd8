"""The torch back end as CUDA graphs, for the sizes that have no kernel."""

import dataclasses

import pytest
import torch

import snls_torch as snls
from snls_torch.solver import graph_engine
from tests.gpu import streams
from tests.gpu.test_results import NOISES
from tests.support import SCHEMES, Formula, gap, gradients, setting, silence


def run(scheme, backend="auto", n=12, steps=3, noise="real", lam=1.0, device="cpu", **options):
    lam, kappa = torch.tensor([lam, 0.5], dtype=torch.float64, device=device, requires_grad=True)
    equation, u = setting(n, lam=lam, noise=NOISES[noise](kappa=kappa), potential=lambda t, x: torch.cos(x - t))
    u = u.to(device).requires_grad_()
    solution = snls.solve(
        equation, u, steps * 0.01, 0.01, scheme, save_at=[0.01, steps * 0.01], backend=backend, **options
    )
    assert solution.stats.backend == "torch"
    return torch.cat([x.flatten() for x in (solution.u.detach(), *gradients(solution.u, [u, lam, kappa]))])


@pytest.mark.parametrize(("name", "noise"), [*zip(SCHEMES, [*NOISES, "real"], strict=True)])
def test_a_replayed_step_is_the_step(name, noise, device):
    scheme = SCHEMES[name]
    if isinstance(scheme, snls.ImplicitScheme):  # the default on a GPU, which the stand-in's tensors are not on
        scheme = dataclasses.replace(scheme, check_every=16)
    with silence():
        found, expected = (run(scheme, backend, noise=noise, device=device) for backend in ("auto", "torch"))
    assert gap(found, expected) < 1e-12


def test_graphs_serve_later_solves_with_other_coefficients_and_each_step_is_one_replay(driver):
    with torch.inference_mode():
        snls.solve(*setting(12, potential=lambda t, x: torch.cos(x - t)), 0.01, 0.01, snls.Strang())
    run(snls.Strang(), steps=4)
    driver.calls.clear()
    assert gap(run(snls.Strang(), steps=20, lam=-2.0), run(snls.Strang(), "torch", steps=20, lam=-2.0)) < 1e-12
    assert driver.calls == ["replay"] * 40


def test_too_few_iterations_are_taken_again_and_a_failure_is_raised(driver):
    equation, u = setting(12)
    options = {"scheme": snls.ResonanceMidpoint(check_every=2), "watch": False}
    found, expected = (snls.solve(equation, 3 * u, 0.08, 0.02, backend=b, **options) for b in ("auto", "torch"))
    assert found.stats.max_iterations.max() > 6
    assert gap(found.final, expected.final) < 1e-14
    with silence(), pytest.raises(snls.ConvergenceError, match="sample 0"):
        snls.solve(equation, 300 * u, 0.02, 0.02, **options)


def test_a_scheme_of_your_own_is_captured_for_each_solve_and_only_if_it_is_pure(driver):
    factor = [0.9]
    scheme = Formula(lambda u, w, s, *_: factor[0] * u * torch.exp(1j * (w + s)))
    for factor[0] in (0.9, 0.7):
        assert gap(run(scheme), run(scheme, "torch")) < 1e-14
    assert "replay" in driver.calls
    driver.calls.clear()
    with pytest.warns(UserWarning, match="random numbers"):
        run(Formula(lambda u, w, s, *_: u * (w + s + torch.rand(12))))
    assert driver.calls == []


@pytest.mark.parametrize(("method", "cause"), [("capture_end", "cannot be captured"), ("replay", "another result")])
def test_a_graph_that_fails_leaves_the_work_to_plain_torch(method, cause, driver, monkeypatch):
    def refused(graph):
        graph.capture.__exit__(None, None, None)
        raise RuntimeError("CUDA error: operation failed due to a previous error during capture")

    monkeypatch.setattr(streams._Graph, method, refused if method == "capture_end" else lambda graph: None)
    with pytest.warns(UserWarning, match=f"without CUDA graphs.*{cause}"):
        found = run(snls.Strang())
    with silence():
        assert torch.equal(run(snls.Strang()), found)
    assert (driver.calls, torch.equal(found, run(snls.Strang(), "torch"))) == (["empty_cache", "capture"], True)


def test_a_large_batch_is_not_captured_and_fused_names_the_sizes(driver, monkeypatch):
    monkeypatch.setattr(graph_engine, "MOST_POINTS", 23)
    run(snls.Strang())
    assert driver.calls == []
    with pytest.raises(ValueError, match="powers of two from 16 to 2048, and n = 4096"):
        run(snls.Strang(), "fused", n=4096)


@pytest.mark.parametrize(
    "make",
    [
        lambda grid, b: snls.SNLS(grid, -b, snls.RealNoise(kappa=b), lambda t, x, y: torch.cos(x - t) * y),
        lambda grid, b: snls.GrossPitaevskii(grid, b, 0.3, b, 0.1, b, cutoff=2.0),
    ],
)
def test_a_grid_of_several_axes_is_replayed(make, device):
    b = torch.tensor(0.5, dtype=torch.float64, device=device, requires_grad=True)
    equation = make(snls.Grid((16, 8)), b)
    u = snls.initial.smooth(equation, 1.0, 2, device=device).requires_grad_()
    with silence():
        found, expected = (snls.solve(equation, u, 0.03, 0.01, backend=name).final for name in ("auto", "torch"))
        for pair in zip([found, *gradients(found, [u, b])], [expected, *gradients(expected, [u, b])], strict=True):
            assert gap(*pair) < 1e-12
    with pytest.raises(ValueError, match="on CUDA it takes one dimension"):
        snls.solve(equation, u, 0.03, 0.01, backend="fused")
