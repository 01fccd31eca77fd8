import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

import snls_torch as snls
from tests.support import CLOSED_FORM, SCHEMES, gap, gradients, rms, setting


@given(st.sampled_from(CLOSED_FORM), st.integers(4, 130), st.floats(4, 30), st.booleans())
def test_the_back_ends_agree(name, n, length, basis):
    grid = snls.Grid(n, length)
    noise = snls.BasisNoise(torch.randn(3, 4, n) / 4) if basis else snls.RealNoise(kappa=torch.tensor([0, 0.1, 0.2]))
    equation = snls.SNLS(grid, torch.tensor([1.0, -1.0, 0.0]), noise, lambda t, x: torch.sin(x + 9 * t))
    u = snls.initial.rough(grid)
    slow, fast = (snls.solve(equation, u, 0.03, 0.01, SCHEMES[name], backend=b) for b in ("torch", "auto"))
    assert (slow.stats.backend, fast.stats.backend) == ("torch", "fused")
    assert gap(fast.u, slow.u) < 1e-12


@pytest.mark.parametrize("name", SCHEMES)
@pytest.mark.parametrize("n", [20, 64])
def test_single_precision_follows_double(name, n):
    equation, u = setting(n)
    double = snls.solve(equation, u, 0.05, 1e-3, SCHEMES[name]).final
    for backend in ("torch", "fused"):
        single = snls.solve(equation, u.to(torch.complex64), 0.05, 1e-3, SCHEMES[name], backend=backend)
        assert (single.final.dtype, single.t.dtype) == (torch.complex64, torch.float64)
        assert gap(single.final, double) < 5e-5


@pytest.mark.parametrize("scheme", [snls.ResonanceMidpoint, snls.AveragedResonance])
@pytest.mark.parametrize("tol", [1e-5, 1e-7, 1e-9, 1e-11])
@pytest.mark.parametrize(
    ("length", "dt", "scale"), [(6, 1e-2, 1), (6, 1e-6, 1), (200, 1e-2, 1), (6, 1e-3, 1e12), (6, 1e-3, 1e-12)]
)
def test_iterations_in_single_precision_keep_the_tolerance(scheme, tol, length, dt, scale):
    equation, u = setting(128, length=length, lam=scale**-2.0, noise=None)
    exact, found = (
        snls.solve(equation, scale * u, dt, dt, scheme(t), backend=b) for t, b in ((1e-14, "torch"), (tol, "fused"))
    )
    assert rms(found.final - exact.final) < 2 * tol * scale  # the step doubles the error of its stage


def test_a_sample_does_not_depend_on_its_batch_mates(backend):
    equation, u = setting(24, 5)
    u = u * torch.tensor([0.1, 2, 1, 3, 0.5])[:, None]
    whole = snls.solve(equation, u, 0.05, 0.01, backend=backend)
    alone = snls.solve(equation, u[2], 0.05, 0.01, path=snls.BrownianPath(first_sample=2), backend=backend)
    assert gap(alone.final, whole.final[2]) <= (0 if backend == "fused" else 1e-14)
    assert whole.stats.iterations[0] < alone.stats.iterations == whole.stats.iterations[2] < whole.stats.iterations[3]
    assert (whole.stats.residual <= 1e-13).all()


POTENTIALS = {
    "tensors": lambda t, x: torch.sin(x + 9 * t),
    "numbers": lambda t, x: torch.sin(x + 9 * float(t)),
    "uniform": lambda t, x: torch.sin(9 * t),
    "batched": lambda t, x: torch.stack([torch.sin(x + 9 * t), t + 0 * x]),
    "batched and uniform": lambda t, x: torch.stack([t, -t])[:, None],
}


@pytest.mark.parametrize("name", POTENTIALS)
def test_a_moving_potential_is_read_at_each_steps_own_times(name, monkeypatch):
    monkeypatch.setattr("snls_torch.solver.drives.FIELD_STEPS", 32)
    (equation, u), scheme = setting(potential=POTENTIALS[name]), SCHEMES["gauss-splitting"]
    whole = snls.solve(equation, u, 0.7, 0.01, scheme).final
    in_legs = snls.solve(equation, u, 0.7, 0.01, scheme, observers=[snls.Observer(lambda *_: None, 9)]).final
    for step in range(70):
        u = snls.solve(equation, u, (step + 1) / 100, 0.01, scheme, t_start=step / 100).final
    assert gap(whole, u) < 1e-12
    assert torch.equal(whole, in_legs)


def test_a_potential_that_fails_in_mid_run_is_named_with_its_time():
    with pytest.raises(ValueError, match=r"potential at t = 0\.105 is not finite"):
        snls.solve(*setting(potential=lambda t, x: x + ((t - 0.1) * (t - 0.2)).sqrt()), 0.3, 0.01)


def test_a_run_ends_at_its_end_time_or_says_why_not():
    solution = snls.solve(*setting(lam=0.1), 0.3, 0.1)
    assert (solution.stats.steps, solution.t.tolist()) == (3, [0, 0.3])
    with pytest.raises(ValueError, match=r"t_end = 0\.25 .* dt = 0\.1"):
        snls.solve(*setting(), 0.25, 0.1)


@given(st.lists(st.integers(0, 6), max_size=5), st.sampled_from(["torch", "fused"]))
def test_saved_states_carry_their_own_times(steps, backend):
    equation, u = setting(8)
    solution = snls.solve(equation, u, 0.06, 0.01, save_at=[0.01 * s for s in steps], backend=backend)
    assert solution.u.shape == (2, len(steps), 8)
    for t, state in zip(solution.t.tolist(), solution.u.unbind(1), strict=True):
        assert gap(state, snls.solve(equation, u, t, 0.01).final) < 1e-12


@pytest.mark.parametrize(("times", "cause"), [([0.015], "between the steps"), ([0.2], "outside"), ([-0.01], "outside")])
def test_a_save_time_off_the_steps_is_refused(times, cause):
    with pytest.raises(ValueError, match=cause):
        snls.solve(*setting(), 0.1, 0.01, save_at=times)


def test_a_failure_names_its_sample_and_time_or_is_flagged(backend):
    equation, u = setting(samples=3)
    wild = u * torch.tensor([1, 30, 1])[:, None]
    with pytest.raises(snls.ConvergenceError, match=r"sample 1 did not converge at t = 0\.5 (.|\n)*Try dt") as caught:
        snls.solve(equation, wild, 0.6, 0.01, t_start=0.5, backend=backend)
    assert (caught.value.sample, caught.value.t) == (1, 0.5)
    flagged = snls.solve(equation, wild, 0.1, 0.01, backend=backend, on_failure="flag")
    assert flagged.stats.failed.tolist() == [False, True, False]
    assert flagged.final[1].isnan().all()
    assert gap(flagged.final[::2], snls.solve(equation, u, 0.1, 0.01).final[::2]) < 1e-12


def test_too_few_iterations_raise(backend):
    with pytest.raises(snls.ConvergenceError, match="after 2 iterations"):
        snls.solve(*setting(), 0.1, 0.01, snls.ResonanceMidpoint(max_iterations=2), backend=backend)


def test_an_unreachable_tolerance_is_refused():
    equation, u = setting()
    with pytest.raises(ValueError, match=r"out of reach in torch\.complex64"):
        snls.solve(equation, u.to(torch.complex64), 0.1, 0.01, snls.ResonanceMidpoint(tol=1e-13))


@pytest.mark.parametrize("bad", [np.nan, np.inf])
def test_input_that_is_not_finite_is_refused_by_name(bad):
    equation, u = setting()
    broken = u.clone()
    broken[1, 3] = bad
    with pytest.raises(ValueError, match=r"u0 is not finite.*\(1, 3\)"):
        snls.solve(equation, broken, 0.1, 0.01)
    for name, terms in [
        ("lam", {"lam": bad}),
        ("potential", {"potential": torch.full((16,), bad)}),
        ("phi", {"noise": snls.RealNoise(torch.full((9,), bad))}),
        ("kappa", {"noise": snls.RealNoise(kappa=bad)}),
    ]:
        with pytest.raises(ValueError, match=f"{name} .*finite"):
            snls.solve(*setting(**terms), 0.1, 0.01)


def test_real_integer_and_numpy_input_is_converted_and_a_wrong_size_refused():
    equation, _ = setting(8)
    values = np.arange(8) % 3
    expected = snls.solve(equation, torch.tensor(values + 0j), 0.1, 0.01).final
    for u in (values, values.tolist(), values.astype(">f8"), torch.tensor(values)):
        assert torch.equal(snls.solve(equation, u, 0.1, 0.01).final, expected)
    with pytest.raises(ValueError, match=r"\(8, 9\).*n = 8"):
        snls.solve(equation, np.ones((8, 9)), 0.1, 0.01)


@pytest.mark.parametrize(
    "view", [lambda u: u[0].expand(5, -1), lambda u: u.T.contiguous().T, torch.conj, lambda u: u.reshape(2, 3, -1)]
)
def test_views_equal_contiguous_copies_and_are_not_modified(view, backend):
    equation, u = setting(samples=6)
    copy = view(u).resolve_conj().reshape(-1, 16).clone()
    final = snls.solve(equation, view(u), 0.02, 0.01, backend=backend).final
    assert final.shape == view(u).shape
    assert gap(final.reshape(-1, 16), snls.solve(equation, copy, 0.02, 0.01, backend=backend).final) < 1e-15
    assert torch.equal(view(u).reshape(-1, 16), copy)


@pytest.mark.parametrize("name", SCHEMES)
@pytest.mark.parametrize("backend", ["torch", "auto"])
def test_degenerate_runs_are_exact(name, backend):
    equation, u = setting()

    def final(equation, u, t_end=0.02):
        return snls.solve(equation, u, t_end, 0.01, SCHEMES[name], backend=backend).final

    assert final(equation, u[:0]).shape == (0, 16)
    assert torch.equal(final(equation, 0 * u), 0 * u)
    assert torch.equal(final(equation, u, 0.0), u)
    phase = 0.01 * equation.grid.k**2
    phase = 2 * torch.atan(phase / 2) if name == "crank-nicolson" else phase
    free = torch.fft.ifft(torch.exp(-2j * phase) * torch.fft.fft(u))
    assert gap(final(snls.SNLS(equation.grid, 0.0, snls.RealNoise(kappa=0.0)), u), free) < 1e-14


def test_observers_watch_and_stop_a_run(backend):
    equation, u = setting()
    seen = {}
    watchers = [snls.Observer(seen.__setitem__, 3), snls.Observer(lambda t, u: t > 0.075, 4)]
    solution = snls.solve(equation, u, 1.0, 0.01, backend=backend, observers=watchers)
    assert list(seen) == pytest.approx([0, 0.03, 0.06])
    assert (solution.stats.stopped, solution.t_final) == (True, 0.08)
    assert gap(solution.final, snls.solve(equation, u, 0.08, 0.01).final) < 1e-12


def test_the_fused_back_end_says_what_it_cannot_run():
    equation, u = setting()
    assert snls.solve(equation, u.requires_grad_(), 0.01, 0.01, gradient="unrolled").stats.backend == "torch"
    with pytest.raises(ValueError, match="need autograd to see each operation"):
        snls.solve(equation, u, 0.01, 0.01, backend="fused", gradient="unrolled")


@pytest.mark.parametrize("name", ["midpoint", "strang"])
def test_a_quintic_term_is_a_half_kick_on_either_side(name, backend):
    (plain, u), (equation, _) = setting(), setting(terms=[snls.terms.Quintic(0.4)])

    def half_kick(u):
        return u * torch.exp(-0.005j * 0.4 * u.abs() ** 4)

    expected = u.requires_grad_()
    for step in range(3):
        between = snls.solve(plain, half_kick(expected), (step + 1) / 100, 0.01, SCHEMES[name], t_start=step / 100)
        expected = half_kick(between.final)
    final = snls.solve(equation, u, 0.03, 0.01, SCHEMES[name], backend=backend).final
    assert gap(final, expected) < 1e-12
    assert gap(*[gradients(state, [u])[0] for state in (final, expected)]) < 1e-11


def test_the_quintic_soliton_keeps_its_shape_and_energy():
    grid = snls.Grid(256, 40.0)
    equation, u = snls.SNLS(grid, 0.0, terms=[snls.terms.Quintic(-1)]), 3**0.25 / torch.cosh(2 * (grid.x - 20)).sqrt()
    final = snls.solve(equation, u, 0.5, 1e-3, snls.Strang()).final
    assert gap(final, u * np.exp(0.5j)) < 1e-4
    assert abs(snls.energy(final, equation)) < 1e-6  # at the critical power, its two parts cancel
    with pytest.raises(TypeError, match="list of terms"):
        snls.SNLS(grid, terms=[0.3])


@pytest.mark.parametrize(
    ("name", "noisy"), [("midpoint", True), ("strang", True), ("averaged", True), ("averaged", False)]
)
def test_error_estimates_are_within_a_factor_of_two(name, noisy):
    grid = snls.Grid(32)
    equation, u = snls.SNLS(grid, noise=snls.RealNoise() if noisy else None), snls.initial.smooth(grid, 1.5, 64)
    path = snls.BrownianPath(resolution=2**-12)
    solution = snls.solve(equation, u, 0.25, 2**-7, SCHEMES[name], path, estimate_error=True)
    exact = snls.solve(equation, u, 0.25, 2**-12, snls.AveragedResonance(), path).final
    assert 0.5 < solution.error().strong_error[-1] / rms(solution.final - exact) < 2
    if not noisy:
        assert 0.5 < rms(solution.error().step_error[-1]) / rms((solution.final - exact).mean(0)) < 2


def test_the_sampling_error_is_that_of_a_known_variance():
    grid = snls.Grid(8)
    equation = snls.SNLS(grid, 0.0, snls.RealNoise(torch.eye(5)[0]))  # u = exp(-i W_0)
    solution = snls.solve(equation, torch.ones(900, 8).double(), 0.25, 0.05, snls.Strang(), estimate_error=True)
    assert float(solution.error(lambda u: u[..., 0].angle()).sampling_error[-1]) == pytest.approx(0.5 / 30, rel=0.1)


@pytest.mark.parametrize("noise", [snls.RealNoise(), snls.ComplexNoise(), snls.AdditiveNoise()])
def test_the_noise_between_two_states_is_recovered(noise):
    equation, u = setting(noise=noise, potential=torch.cos)
    record = snls.BrownianPath().record(equation.grid, 0.01, 0.01, 2, noise=noise)
    w = noise.field(noise.amplitude(equation.grid, u), record.increments, 16)[:, 0]
    assert gap(snls.recover_noise(u, snls.solve(equation, u, 0.01, 0.01).final, equation, 0.01), w) < 1e-10


def test_noise_is_not_recovered_where_the_state_vanishes():
    equation, u = setting()
    with pytest.raises(ValueError, match="vanishes"):
        snls.recover_noise(0 * u, 0 * u, equation, 0.01)
