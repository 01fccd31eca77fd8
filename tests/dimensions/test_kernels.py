"""The tiled kernels against plain autograd, and their threads."""

import _thread
import threading

import pytest
import torch

import snls_torch as snls
from snls_torch import terms
from snls_torch.kernels.cpu import machine as machines
from snls_torch.kernels.tiles import crew, target
from tests.support import gap, gradients, silence

STRANG = snls.Strang()


class Nonlocal(snls.Equation):
    """Somebody's own, with a sum and a transform of its own in the middle of a step."""

    any_dimension = True

    def linear_flow(self, k, t, c):
        return torch.exp(-1j * t * (k[0] ** 2 + k[0] * k[1]))

    def local_flow(self, u, part):
        density = u.real**2 + u.imag**2
        smoothed = torch.fft.ifft2(torch.fft.fft2(density) / (1 + part.k[0] ** 2 + part.k[1] ** 2)).real
        return u * torch.exp(-1j * (part.w + part.strength * smoothed / density.mean((-2, -1), keepdim=True)))


def further(b, V):
    own = terms.Damping(lambda k: 0.1 * b * k), terms.Source(1j * V), terms.Raman(0.2, 0.3, b)
    return {
        "dispersion": lambda kx, ky: b * kx**2 - ky**3,
        "terms": [*own, terms.Nonlinearity(lambda rho: b * rho / (1 + rho))],
    }


CASES = {  # the shape, the equation of lam, b and V, and the options
    "real noise": ((12, 10), lambda g, lam, b, V: snls.SNLS(g, lam, snls.RealNoise(kappa=b), V), {"scheme": None}),
    "primes": ((5, 37, 9), lambda g, lam, b, V: snls.SNLS(g, lam, snls.ComplexNoise(kappa=b), V), {}),
    "basis": ((4, 4), lambda g, lam, b, V: snls.SNLS(g, lam, snls.BasisNoise(torch.stack([V, V * V]), b, "ito")), {}),
    "recorded": ((6, 32), lambda g, lam, b, V: snls.SNLS(g, lam, snls.AdditiveNoise(kappa=b), V), {"path": True}),
    "wave": ((14, 8), lambda g, lam, b, V: snls.Wave(g, b, lam, snls.AdditiveNoise(kappa=b)), {}),
    "coupled": (
        (6, 8),
        lambda g, lam, b, V: snls.CoupledSNLS(
            g, lam, [snls.PolarizationNoise(b), snls.DispersionNoise(b)], V, [[1, 0.5], [0.5, 1]]
        ),
        {},
    ),
    "terms": ((6, 8), lambda g, lam, b, V: snls.SNLS(g, lam, None, lambda t, x, y: t * V, **further(b, V)), {}),
    "order 4": (
        (6, 8),
        lambda g, lam, b, V: snls.SNLS(g, lam, None, V, terms=[terms.SelfSteepening(0.1 * b)]),
        {"scheme": None},
    ),
    "thermal": ((6, 8), lambda g, lam, b, V: snls.GrossPitaevskii(g, lam, V, b, 0.2 * b, b, 3.0), {}),
    "own": ((6, 11), lambda g, lam, b, V: Nonlocal(g, potential=V, lam=lam), {}),
}


def assert_agrees_with_autograd(shape, make, options, dtype=torch.complex128):
    grid = snls.Grid(shape, (5, 4, 3)[: len(shape)])
    values = (
        torch.tensor([1.0, -0.3]).double(),
        torch.tensor(0.5).double(),
        snls.initial.smooth(grid, seed=2).real.clone(),
    )
    inputs, results = [x.requires_grad_() for x in values], []
    inputs.append(u := snls.initial.smooth(make(grid, *values), samples=2, dtype=dtype).requires_grad_())
    options = {"scheme": STRANG, "save_at": [0.01, 0.04]} | options
    if options.get("path"):
        options["path"] = snls.BrownianPath().record(grid, 0.04, 0.005, 2, moments=1)
        inputs.append(options["path"].increments.requires_grad_())
    for how in ({"backend": "fused"}, {"gradient": "unrolled"}):
        states = snls.solve(make(grid, *values), u, 0.04, 0.01, watch=False, **how, **options).u
        results.append([states.detach(), *gradients(states, inputs)])
    for found, expected in zip(*results, strict=True):
        assert (found - expected).abs().max() <= (1e-11 if dtype == torch.complex128 else 1e-4) * expected.abs().max()


@pytest.mark.parametrize("name", CASES)
@pytest.mark.filterwarnings("ignore:Casting complex")
def test_values_and_gradients_are_those_of_autograd(name, monkeypatch):
    monkeypatch.delattr("snls_torch.solver.fused_engine.TorchEngine")  # so the backward pass has a kernel
    assert_agrees_with_autograd(*CASES[name])


@pytest.mark.parametrize(("bits", "dtype"), [(128, torch.complex128), (512, torch.complex64)])
def test_other_vector_widths_and_single_precision(bits, dtype, monkeypatch):
    monkeypatch.setenv("SNLS_VECTOR_BITS", str(bits))
    machine = machines.host.__wrapped__()
    monkeypatch.setattr(machines, "host", lambda: machine)
    assert_agrees_with_autograd((11, 16), CASES["real noise"][1], {}, dtype)


@pytest.mark.parametrize("shape", [(128, 62), (512, 49), (256, 4), (30, 64)])
@pytest.mark.parametrize("dispersion", [1.0, lambda k: k**2])
def test_lines_of_many_lengths_are_transformed_as_torch_does(shape, dispersion):
    equation = snls.SNLS(snls.Grid(shape), 0.0, dispersion=dispersion)
    u = torch.randn(shape, dtype=torch.complex128)
    expected = torch.fft.ifft2(torch.exp(-1e-3j * sum(k**2 for k in equation.grid.k)) * torch.fft.fft2(u))
    assert gap(snls.solve(equation, u, 1e-3, 1e-3, STRANG, backend="fused").final, expected) < 1e-13


@pytest.mark.parametrize("shape", [(12, 10), (5, 37, 9)])
def test_threads_batches_and_legs_change_no_bit(shape, monkeypatch, set_threads):
    monkeypatch.setattr(target, "FEWEST_SHARED", 0)
    shared, launch = [], crew.launch
    monkeypatch.setattr(crew, "launch", lambda *given: (shared.append(given[-1]), launch(*given)))
    grid = snls.Grid(shape)
    V, u = snls.initial.smooth(grid).real.clone().requires_grad_(), snls.initial.rough(grid, samples=4).requires_grad_()
    equation = snls.SNLS(grid, torch.tensor(-0.1).double().requires_grad_(), snls.ComplexNoise(kappa=0.1), V)

    def run(threads, samples):
        set_threads(threads)
        final = snls.solve(equation, u[:samples], 0.2, 0.001, STRANG, watch=False).final[0]
        return [final.detach(), *gradients(final, [u, V, equation.lam])]

    expected = run(1, 4)
    for threads, samples in ((2, 1), (3, 2), (3, 4), (7, 1)):
        assert all(map(torch.equal, run(threads, samples), expected))
    assert {*shared} == {2, 3, 7}
    with torch.no_grad():
        first = snls.solve(equation, u[0], 0.077, 0.001, STRANG, watch=False)
        assert torch.equal(snls.solve(equation, first, 0.2, 0.001, watch=False).final, expected[0])


def test_threads_on_one_sample_stop_at_a_failure_and_at_ctrl_c(set_threads):
    set_threads(3)
    grid = snls.Grid((64, 64), 16, -8)
    u = torch.exp(-sum(x**2 for x in grid.x) / 2)
    with pytest.raises(snls.CollapseError):
        snls.solve(snls.SNLS(grid, -1.0), 3 * u, 1e6, 0.002, STRANG)
    threading.Timer(0.1, _thread.interrupt_main).start()
    with pytest.raises(KeyboardInterrupt):
        snls.solve(snls.SNLS(grid, -1.0), u, 1e6, 0.002, STRANG, watch=False)


@pytest.mark.parametrize(
    ("flow", "cause"),
    [
        (lambda u, part: u.roll(1, -1), "roll on a grid of several axes"),
        (lambda u, part: u * u[..., :1], "cuts or moves the axes"),
        (lambda u, part: u * u.mean(-1, keepdim=True), "only some axes"),
        (lambda u, part: u * torch.arange(6.0), "lack an axis"),
        (lambda u, part: part.iterate(lambda v: u + 0.1 * v, u), "an iteration"),
    ],
)
def test_what_has_no_kernel_says_why_and_runs_on_torch(flow, cause):
    own = type("Own", (Nonlocal,), {"any_dimension": True, "local_flow": lambda self, u, part: flow(u, part)})
    equation, u = own(snls.Grid((4, 6))), snls.initial.smooth(snls.Grid((4, 6)))
    with pytest.raises(ValueError, match=cause):
        snls.solve(equation, u, 0.01, 0.01, backend="fused")
    with silence():
        assert snls.solve(equation, u, 0.01, 0.01, backend="torch").final.isfinite().all()


def test_a_layer_a_stepper_and_a_way_back():
    equation = snls.SNLS(snls.Grid((12, 10), (5, 4)), 1.0, snls.RealNoise())
    u = snls.initial.smooth(equation, samples=2)
    there = snls.solve(equation, u, 0.01, 0.01)
    assert torch.equal(snls.SNLSLayer(equation, 0.01, 0.01)(u), there.final)
    assert gap(snls.Stepper(equation, u, 0.01)(u, torch.tensor(0))[0], there.final) < 1e-13
    assert gap(snls.solve(equation, there, 0.0, 0.01).final, u) < 1e-13
