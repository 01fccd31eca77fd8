"""What holds of a solve for every equation, and what is refused."""

from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

import snls_torch as snls
from tests.equations.models import MODELS, PAIRS, GinzburgLandau, model
from tests.support import CATALOGUE, gap, rms, silence

GRID = snls.Grid(16)
every = pytest.mark.parametrize("name", MODELS)


@every
def test_times_and_saves(name, backend):
    equation, u = model(name, lam=0.1)
    solution = snls.solve(equation, u, 0.3, 0.1, save_at=[0.2, 0, 0.2, 0.3], backend=backend)
    assert (solution.stats.steps, solution.u.shape, solution.u.dtype) == (3, (2, 4, *equation.shape), u.dtype)
    for t, state in zip(solution.t.tolist(), solution.u.unbind(1), strict=True):
        assert gap(state, snls.solve(equation, u, t, 0.1).final) < 1e-12
    assert gap(snls.solve(equation, snls.solve(equation, u, 0.1, 0.1), 0.3, 0.1).final, solution.final) < 1e-12
    for options, cause in [({"t_end": 0.25}, r"0\.25 .* 0\.1"), ({"t_end": 0.3, "save_at": [0.15]}, "between")]:
        with pytest.raises(ValueError, match=cause):
            snls.solve(equation, u, dt=0.1, **options)


@every
def test_a_failure_names_its_sample_and_time_or_is_flagged(name, backend):
    equation, u = model(name, samples=3, lam=-1.0)
    wild = u.clone()
    wild[1] = 1e3 * (u[1] - u[1].mean())
    with pytest.raises(snls.ConvergenceError, match=r"sample 1 did not converge at t = 0\.5(.|\n)*Try"):
        snls.solve(equation, wild, 0.6, 0.01, t_start=0.5, backend=backend)
    flagged = snls.solve(equation, wild, 0.1, 0.01, backend=backend, on_failure="flag")
    assert flagged.stats.failed.tolist() == [False, True, False]
    assert flagged.final[1].isnan().all()
    assert gap(flagged.final[::2], snls.solve(equation, u, 0.1, 0.01).final[::2]) < 1e-12


@every
def test_single_precision_follows_double(name, backend):
    (equation, u), single = model(name, 64), model(name, 64, dtype=torch.complex64)[1]
    found = snls.solve(equation, single, 0.05, 1e-3, backend=backend).final
    assert found.dtype == single.dtype != u.dtype
    assert gap(found, snls.solve(equation, u, 0.05, 1e-3, backend="torch").final) < 1e-5
    if snls.ResonanceMidpoint().solves(equation):
        with pytest.raises(ValueError, match=f"out of reach in {single.dtype}"):
            snls.solve(equation, single, 0.1, 0.01, snls.ResonanceMidpoint(tol=1e-13))


@pytest.mark.parametrize("scheme", ["midpoint", "strang"])
@pytest.mark.parametrize(("length", "dt"), [(2 * np.pi, 1e-4), (400.0, 1e-2)])
def test_kdv_keeps_its_mass_in_single_precision(scheme, length, dt):
    equation = snls.KdV(snls.Grid(256, length))
    u = snls.initial.smooth(equation, 6 / length**0.5, 2, dtype=torch.float32) * 6 / length**0.5
    final = snls.solve(equation, u, 20_000 * dt, dt, CATALOGUE[scheme], watch=False).final
    assert gap(snls.mass(final, equation), snls.mass(u, equation)) < 4e-5


def test_kdv_converges_in_single_precision_on_a_long_torus():
    equation = snls.KdV(snls.Grid(256, 400.0))
    u = snls.initial.rough(equation, samples=2)
    single, double = (snls.solve(equation, x, 0.1, 0.01).final for x in (u.float(), u))
    assert gap(single, double) < 1e-5


@every
def test_input_is_converted_or_refused_by_name(name):
    equation, _ = model(name)
    values = np.arange(np.prod(equation.shape)).reshape(equation.shape) % 3
    expected = snls.solve(equation, torch.tensor(values).double(), 0.02, 0.01).final
    for u in (values, values.tolist(), values.astype(">f8"), torch.tensor(values)):
        assert torch.equal(snls.solve(equation, u, 0.02, 0.01).final, expected)
    with pytest.raises(ValueError, match=r"15,?\).*n = 16"):
        snls.solve(equation, values[..., 1:], 0.1, 0.01)
    with pytest.raises(ValueError, match="u0 is not finite"):
        snls.solve(equation, np.where(values, values, np.inf), 0.1, 0.01)
    for key, cause in [("lam", "lam|g"), ("kappa", "kappa|temperature"), ("b", "potential|coupling|lam|mass|b|mu")]:
        with pytest.raises(ValueError, match=rf"\b({cause}) .*finite"):
            snls.solve(*model(name, **{key: np.nan}), 0.1, 0.01)


@every
def test_views_equal_contiguous_copies_and_are_not_modified(name, backend):
    equation, u = model(name, samples=6)
    for view in (u[0].expand_as(u), u.mT.contiguous().mT, u.conj(), u.unflatten(0, (2, 3))):
        copy = view.resolve_conj().reshape(u.shape).clone()
        final = snls.solve(equation, view, 0.02, 0.01, backend=backend).final
        assert final.shape == view.shape
        assert gap(final.reshape(u.shape), snls.solve(equation, copy, 0.02, 0.01, backend=backend).final) < 1e-15
        assert torch.equal(view.reshape(u.shape), copy)


@pytest.mark.parametrize(("name", "scheme"), PAIRS)
def test_degenerate_runs_are_exact(name, scheme, backend):
    def final(equation, u, t_end=0.02, dt=0.01):
        return snls.solve(equation, u, t_end, dt, CATALOGUE[scheme], backend=backend).final

    equation, u = model(name, kappa=0.0)
    assert final(equation, u[:0]).shape == (0, *equation.shape)
    assert torch.equal(final(equation, 0 * u), 0 * u)
    assert torch.equal(final(equation, u, 0.0), u)
    linear, _ = model(name, lam=0.0, b=0.0, kappa=0.0)
    assert gap(final(linear, u), final(linear, u, dt=0.02)) < 1e-14 < gap(final(linear, u), u)


@every
def test_a_sample_has_its_own_data_coefficients_and_path_in_any_batch(name, backend):
    p = torch.tensor([[1.0, 0.2, 2.0], [0.7, 0.4, 0.1], [0.5, 0.0, 1.0]], dtype=torch.float64)
    equation, u = model(name, samples=3, lam=p[0], b=p[1], kappa=p[2])
    whole = snls.solve(equation, u, 0.05, 0.01, backend=backend, save_at=[0, 0.02, 0.05])
    alone, own = model(name, samples=None, lam=2.0, b=0.1, kappa=1.0, first_sample=2)
    assert torch.equal(own, u[2])
    found = snls.solve(alone, own, 0.05, 0.01, path=snls.BrownianPath(first_sample=2), backend="torch").final
    assert gap(found, whole.final[2]) < 1e-12 < gap(snls.solve(alone, own, 0.05, 0.01).final, found)
    for key, values in snls.invariants(whole.u, equation, whole.t).items():
        assert gap(values[2, -1], snls.invariants(found, alone)[key]) < 1e-11


@every
def test_the_noise_is_the_same_on_a_finer_grid(name):
    def final(n):
        equation, _ = model(name, n, lam=0.0, b=0.0)
        if hasattr(equation, "cutoff"):
            equation.cutoff = 1.0
        elif hasattr(equation.noise, "phi"):
            equation.noise = equation.noise.replaced("phi", snls.spectra.White(1))
        return snls.solve(equation, snls.initial.plane_wave(equation), 0.02, 0.01, backend="torch").final

    assert gap(final(64)[..., ::2], final(32)) < 1e-12


@every
def test_error_estimates_are_within_a_factor_of_two(name):
    equation, _ = model(name, kappa=2.0)
    u, path = snls.initial.smooth(equation, 1.5, 32), snls.BrownianPath(resolution=2**-13)
    options = {"path": path, "watch": False, "scheme": snls.Strang() if name == "wave" else None}
    solution = snls.solve(equation, u, 0.125, 2**-7, estimate_error="space", **options)
    exact = snls.solve(equation, u, 0.125, 2**-13, **options).final
    assert 0.5 < solution.error().strong_error[-1] / rms(solution.final - exact) < 2
    assert solution.error(lambda u: snls.mass(u, equation)).mean.shape == (2,)
    assert 0 < solution.space_error().strong_error[-1] < 0.1


def test_a_record_for_several_fields_serves_a_finer_grid_and_a_short_one_is_refused():
    equation, u = model("coupled")
    record = snls.BrownianPath().record(GRID, 0.02, 0.005, 2, noise=equation.noise, fields=2)
    assert (
        snls.solve(equation, u, 0.02, 0.01, path=record, estimate_error="space", backend="torch")
        .space_error()
        .strong_error[-1]
        < 0.02
    )
    with pytest.raises(ValueError, match=r"needs 18.*fields=2"):
        snls.solve(equation, u, 0.02, 0.01, path=snls.BrownianPath().record(GRID, 0.02, 0.01, noise=equation.noise))


@every
def test_a_stepper_takes_the_steps_of_solve(name):
    equation, u = model(name)
    stepper, expected = snls.Stepper(equation, u, 0.01, iterations=30), snls.solve(equation, u, 0.02, 0.01).final
    for step in torch.arange(2):
        u, residual = stepper(u, step)
    assert gap(u, expected) < 1e-12
    assert (residual <= stepper.tol).all()


@pytest.mark.parametrize("name", ["manakov", "kdv", "wave"])
def test_a_stepper_compiles_to_one_graph(name):
    equation, u = model(name)
    stepper, step = snls.Stepper(equation, u, 0.01, iterations=1), torch.tensor(3)
    assert gap(torch.compile(stepper, backend="eager", fullgraph=True)(u, step)[0], stepper(u, step)[0]) < 1e-14


def test_a_grid_that_is_outgrown_and_noise_that_is_used_again_are_noticed():
    kdv = snls.KdV(GRID, 60.0)
    with pytest.warns(snls.ResolutionWarning, match="too coarse"):
        snls.solve(kdv, 3 * GRID.x.cos(), 0.1, 1e-4)
    wave = snls.Wave(snls.Grid(128, 40.0, -20.0))
    with pytest.warns(snls.ResolutionWarning, match="too short"):
        snls.solve(wave, torch.stack([torch.exp(-(wave.grid.x**2)), 0 * wave.grid.x]), 20.0, 0.02)
    for name in ("manakov", "kdv", "wave"):
        equation, u = model(name)
        with silence():
            final = snls.solve(equation, u, 0.2, 0.01, path=snls.BrownianPath(77)).final
        with pytest.warns(snls.NoiseReuseWarning):
            snls.solve(equation, final, 0.2, 0.01, path=snls.BrownianPath(77))


@given(st.sampled_from(list(MODELS)), st.integers(4, 40), st.floats(0.6, 3), st.integers(0, 2**40))
def test_random_data_have_unit_mean_square_and_distinct_fields(name, n, theta, seed):
    equation, _ = model(name, n)
    u = snls.initial.rough(equation, theta, 2, seed)
    assert (u.shape, u.is_complex()) == ((2, *equation.shape), equation.is_complex)
    assert gap(snls.mass(u, equation), 2 * np.pi) < 1e-13
    assert len(u.flatten(0, -2).abs().sum(-1).unique()) == u[..., 0].numel()


ZEROS = torch.zeros(2, 16, dtype=torch.float64)


class Dispersive(snls.SNLS):
    def linear_flow(self, k, t, c):
        return torch.exp(-1j * t * k**4)


class Tweaked(snls.Strang):
    def step(self, u, terms, maps, iterate):
        return super().step(u, terms, maps, iterate)


def run(equation, u=ZEROS, scheme=None):
    return snls.solve(equation, u, 0.1, 0.1, scheme)


@pytest.mark.parametrize(
    ("attempt", "cause"),
    [
        (lambda: run(snls.KdV(GRID), ZEROS + 0j), r"u0 is torch.complex128, but a state of KdV is real. Pass u0.real"),
        (lambda: run(snls.Wave(GRID), ZEROS + 0j), "a state of Wave is real"),
        (lambda: run(snls.Wave(GRID), ZEROS[0]), r"\(16,\).* fields u, u_t. Stack them to \(\*batch, 2, 16\)"),
        (lambda: run(snls.CoupledSNLS(GRID, fields=3)), r"\(2, 16\).*\(\*batch, 3, 16\), or .* fields=2"),
        (lambda: snls.CoupledSNLS(GRID, fields=0), "fields must be at least 1"),
        (lambda: snls.CoupledSNLS(GRID, coupling=np.eye(3)), r"2 fields need .* pass fields=3"),
        (lambda: snls.CoupledSNLS(GRID, coupling=2.0), r"coupling has shape \(\)"),
        (lambda: snls.CoupledSNLS(GRID, coupling=[[1, 2], [3, 1]]), r"not symmetric: \[0, 1\] is 2 and \[1, 0\] is 3"),
        (
            lambda: snls.KdV(GRID, noise=snls.RealNoise()),
            "KdV cannot take RealNoise. Use None, or a real AdditiveNoise",
        ),
        (
            lambda: snls.Wave(GRID, noise=snls.AdditiveNoise(complex=True)),
            "which is complex.*AdditiveNoise or RealNoise",
        ),
        (lambda: snls.SNLS(GRID, noise=snls.PolarizationNoise(1)), "for 2 coupled fields. Use None, or RealNoise"),
        (lambda: snls.CoupledSNLS(GRID, noise=snls.PolarizationNoise(1), fields=3), "for 2 coupled fields"),
        (lambda: snls.PolarizationNoise(-1), "gamma must not be negative"),
        (lambda: snls.PolarizationNoise(torch.zeros((), requires_grad=True)), "no derivative in gamma at 0"),
        (
            lambda: run(snls.Wave(GRID), scheme=snls.ResonanceMidpoint()),
            r"not apply to Wave. Use Strang\(\).* or Gauss",
        ),
        (lambda: run(snls.KdV(GRID), scheme=snls.AveragedResonance()), r"not apply to KdV. Use ResonanceMidpoint\(\)"),
        (lambda: run(snls.CoupledSNLS(GRID), scheme=snls.CrankNicolson()), "CrankNicolson does not apply.*Averaged"),
        (lambda: run(snls.CoupledSNLS(GRID), scheme=snls.ResonanceMidpoint(padding=False)), r"\(padding=False\) does"),
        (lambda: run(snls.KdV(GRID), scheme=Tweaked()), "Tweaked does not apply to KdV"),
        (lambda: run(Dispersive(GRID), scheme=snls.ResonanceMidpoint()), "does not apply to Dispersive"),
        (lambda: snls.SNLSLayer(snls.Wave(GRID), 1.0, 0.1, snls.CrankNicolson()), "does not apply to Wave"),
        (lambda: snls.recover_noise(ZEROS, ZEROS, snls.CoupledSNLS(GRID), 0.1), "is for SNLS, and not for CoupledSNLS"),
        (lambda: snls.initial.soliton(snls.Wave(GRID)), "Wave has no soliton"),
        (lambda: snls.initial.soliton(snls.KdV(GRID), velocity=1), "its speed is 4 a"),
        (lambda: snls.energy(ZEROS, model("own")[0]), "GinzburgLandau has no energy"),
        (lambda: GinzburgLandau(GRID, shape=1.0), "cannot be called 'shape'"),
    ],
)
def test_what_does_not_fit_is_refused_with_what_would(attempt, cause):
    with pytest.raises(ValueError, match=cause):
        attempt()


def test_a_linear_flow_that_reads_an_undeclared_coefficient_is_told_so():
    class Forgetful(GinzburgLandau):
        linear = ()

    with (
        pytest.warns(UserWarning, match="slower"),
        pytest.raises(AttributeError, match=r"no coefficient 'b'.*`linear`"),
    ):
        run(Forgetful(GRID, lam=1.0, b=1.0, amplitude=ZEROS[0]))


@pytest.mark.parametrize("name", [name for name in CATALOGUE if not name.startswith("rk-")])
def test_a_subclass_of_a_shipped_scheme_may_wrap_its_step_and_its_maps(name):
    shipped = CATALOGUE[name]

    class OwnStep(type(shipped)):
        def step(self, *arguments):
            return -super().step(*arguments)

    class OwnMaps(OwnStep):
        def maps(self, *arguments):
            return super().maps(*arguments)

    equation = snls.SNLS(GRID, -0.7, snls.RealNoise(), dispersion=0.6)
    u = snls.initial.smooth(GRID)
    expected = -snls.solve(equation, u, 0.01, 0.01, shipped, backend="torch").final
    for scheme in (OwnStep(), OwnMaps()):
        assert gap(snls.solve(equation, u, 0.01, 0.01, scheme, backend="torch").final, expected) < 1e-13


@pytest.mark.parametrize("shipped", [snls.Strang, snls.ResonanceMidpoint, snls.AveragedResonance, snls.InteractionRK4])
def test_a_subclass_whose_maps_leave_out_the_equation_is_told_so(shipped):
    with pytest.raises(TypeError, match=r"Own.maps .* define maps\(self, grid, dt, like, equation\)"):

        class Own(shipped):
            def maps(self, grid, dt, like):
                return super().maps(grid, dt, like)


def test_the_unpadded_midpoint_rule_feels_the_dispersion():
    u, scheme = snls.initial.smooth(GRID), snls.ResonanceMidpoint(padding=False)
    slow = snls.solve(snls.SNLS(GRID, 0.5, dispersion=0.5), u, 0.02, 0.02, scheme, backend="torch").final
    assert gap(slow, snls.solve(snls.SNLS(GRID, 1.0), u, 0.01, 0.01, scheme, backend="torch").final) < 1e-13


@every
def test_python_threads_share_an_equation(name):
    equation, u = model(name)
    with ThreadPoolExecutor(4) as pool:
        results = list(pool.map(lambda _: snls.solve(equation, u, 0.2, 0.01, watch=False).final, range(8)))
    assert all(torch.equal(result, results[0]) for result in results)
