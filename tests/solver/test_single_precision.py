"""complex64 states, float32 times, and modules that are cast."""

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from torch.utils._python_dispatch import TorchDispatchMode

import snls_torch as snls
from tests.support import CLOSED_FORM, SCHEMES, Formula, gap, gradient_of_data, setting


def mass_change(equation, u, steps, dt, scheme, **options):
    final = snls.solve(equation, u.cfloat(), steps * dt, dt, scheme, watch=False, **options).final
    assert final.dtype == torch.complex64
    return gap(snls.mass(final.cdouble(), equation.grid), snls.mass(u, equation.grid))


@pytest.mark.parametrize("noise", [snls.RealNoise(kappa=0.1), snls.AdditiveNoise(kappa=1e-8)], ids=["real", "additive"])
@pytest.mark.parametrize("name", CLOSED_FORM)
def test_mass_does_not_leak_over_100000_steps(name, noise):
    assert mass_change(*setting(32, None, noise=noise, potential=torch.cos), 100_000, 1e-3, SCHEMES[name]) < 2e-5


@pytest.mark.parametrize("name", ["midpoint", "strang"])
def test_nor_on_the_torch_back_end(name):
    """At this rate a leak would reach 2e-4 in 100,000 steps."""
    equation, u = setting(32, 64)
    final = snls.solve(equation, u.cfloat(), 0.5, 1e-3, SCHEMES[name], backend="torch").final
    assert abs(snls.mass(final.cdouble(), equation.grid).mean() / snls.mass(u, equation.grid).mean() - 1) < 1e-6


@pytest.mark.parametrize("name", ["midpoint", "strang"])
def test_nor_does_the_gradient(name):
    """The mass is conserved, so its gradient at the end is its gradient at the start."""
    equation, u = setting(32, None, lam=0.01, noise=snls.RealNoise(kappa=0.1))
    u = u.cfloat().requires_grad_()
    final = snls.solve(equation, u, 100.0, 1e-3, SCHEMES[name]).final
    assert gap(torch.autograd.grad(final.abs().square().sum(), u)[0], 2 * u) < 2e-4


def test_the_gradient_is_that_of_double_precision(backend):
    equation, u = setting(64, potential=torch.cos)
    single, double = (gradient_of_data(equation, z, 0.1, 1e-2, backend=backend) for z in (u.cfloat(), u))
    assert gap(single, double) < 1e-5


def test_a_scheme_of_your_own_keeps_the_precision_of_the_run():
    seen, (equation, u) = [], setting()
    snls.solve(equation, u.cfloat(), 0.01, 0.01, Formula(lambda u, *_: seen.append(u.dtype) or u))
    assert set(seen) == {torch.complex64}


@pytest.mark.parametrize("amplitude", [1e-12, 1e12])
def test_observables_hold_at_any_amplitude(amplitude):
    equation, u = setting(lam=amplitude**-2)
    u = (amplitude * u).cfloat()
    for observable, of in ((snls.energy, equation), *((f, equation.grid) for f in (snls.mass, snls.sobolev_norm))):
        assert observable(u, of).dtype == torch.float32
        assert gap(observable(u, of), observable(u.cdouble(), of)) < 1e-7


@given(st.integers(4, 40), st.integers(0, 99))
def test_a_real_field_has_no_momentum(n, seed):
    u = torch.randn(n, dtype=torch.float64, generator=torch.Generator().manual_seed(seed))
    assert abs(snls.momentum(u, snls.Grid(n))) < 1e-12


@given(
    end=st.sampled_from([0.1, 1.0, 3.0, 70.0]),
    times=st.sampled_from([4, 11, 14]),
    first=st.integers(0, 2),
    substeps=st.sampled_from([1, 3, 10, 1000]),
    form=st.sampled_from([lambda t: t, lambda t: t.numpy(), lambda t: t.tolist()]),
)
def test_times_from_float32_give_the_run_that_was_meant(end, times, first, substeps, form):
    equation, u = setting(4, lam=0.0)

    def run(t, form):
        arguments = {"t_start": form(t[first]), "save_at": form(t[first:]), "watch": False}
        return snls.solve(equation, u, form(t[-1]), form(t[1] / substeps), snls.Strang(), **arguments)

    single, double = run(torch.linspace(0, end, times), form), run(torch.tensor(np.linspace(0, end, times)), form)
    assert single.stats.steps == double.stats.steps
    assert gap(single.t, double.t) < 3e-7
    assert gap(single.u, double.u) < 1e-4


def test_float32_times_serve_paths_and_layers_and_get_sound_advice():
    (equation, u), tenth = setting(), torch.tensor(0.1)
    path = snls.BrownianPath(resolution=tenth / 100)
    expected = snls.solve(equation, u, 0.7, 0.01, path=snls.BrownianPath(resolution=1e-3), watch=False).final
    for noise in (path, path.record(equation.grid, 7 * tenth, tenth / 10, 2)):
        assert gap(snls.SNLSLayer(equation, 7 * tenth, tenth / 10)(u, noise), expected) < 1e-6
    with pytest.raises(ValueError, match=r"t_end = 0\.25 is not .* dt = 0\.1 from.* or t_end = 0\.3\.$"):
        snls.solve(equation, u, torch.tensor(0.25), tenth)
    with pytest.raises(ValueError, match="not a whole number"):
        snls.solve(equation, u, 0.7000001, 0.01)


@pytest.mark.parametrize("cast", [lambda m: m.double(), lambda m: m.to(torch.float64), lambda m: m.half().float()])
def test_a_cast_module_follows_plain_tensors_that_are_being_trained(cast):
    values = torch.tensor(1.0), torch.ones(9), torch.tensor(0.5), torch.ones(16)
    lam, phi, kappa, potential = trained = [x.requires_grad_() for x in values]
    equation, u = setting(lam=lam, noise=snls.RealNoise(phi, kappa), potential=potential)
    layer = cast(snls.SNLSLayer(equation, 0.02, 0.01))
    layer(u).real.sum().backward()
    torch.optim.SGD(trained, 0.1).step()
    fresh = snls.SNLS(equation.grid, lam, snls.RealNoise(phi, kappa), potential)
    assert lam != 1
    assert torch.equal(layer(u, snls.BrownianPath()), snls.solve(fresh, u, 0.02, 0.01).final)


class Products(TorchDispatchMode):
    def __init__(self):
        super().__init__()
        self.dtypes = set()

    def __torch_dispatch__(self, function, types, arguments=(), options=None):
        if function.overloadpacket.__name__ in ("mm", "bmm", "addmm", "mv", "dot"):
            self.dtypes.add(arguments[0].dtype.to_real())
        return function(*arguments, **(options or {}))


def test_no_matrix_product_is_in_single_precision_where_tf32_could_round_it():
    basis = torch.ones(2, 16, requires_grad=True)
    equation, u = setting(noise=snls.BasisNoise(basis))
    path = snls.BrownianPath().record(equation.grid, 0.01, 0.005, 2).mapped(torch.Tensor.cfloat)
    with Products() as products:
        snls.solve(
            equation, u.cfloat(), 0.01, 0.01, snls.AveragedResonance(), path, backend="torch"
        ).final.real.sum().backward()
    assert products.dtypes == {torch.float64}


@pytest.mark.parametrize("lam", [5e-51, torch.tensor(-5e-51, dtype=torch.float64)])
def test_a_coefficient_that_would_underflow_is_refused(lam):
    grid = snls.Grid(16)
    with pytest.raises(ValueError, match="lam is 5e-51 in size"):
        snls.solve(snls.SNLS(grid, lam), snls.initial.smooth(grid, dtype=torch.complex64), 0.01, 0.01)
