"""Running backwards in time, along the same path."""

import warnings

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

import snls_torch as snls
from tests.equations.models import MODELS, model
from tests.support import CATALOGUE, gap, setting, silence
from tests.terms.reference import EVERYTHING, GRID, LOCAL, U0, problem


@pytest.mark.parametrize("name", CATALOGUE)
def test_there_and_back_is_the_identity_with_all_that_a_scheme_takes(name):
    noise = [snls.AdditiveNoise(complex=True), snls.DispersionNoise(0.1), snls.RealNoise(calculus="ito")]
    for noises in (noise[: 1 if name == "rk-euler" else 3], None):
        equation, u = problem(EVERYTHING if CATALOGUE[name].needs in (None, "rate") else LOCAL, noise=noises)
        there = snls.solve(equation, u, 0.03, 0.01, CATALOGUE[name], backend="torch")
        assert gap(snls.solve(equation, there, 0.0, 0.01, backend="torch").final, u) < 1e-11 < gap(there.final, u)


@pytest.mark.parametrize("name", MODELS)
def test_every_equation_retraces_its_states(name, backend):
    (equation, u), path, times = model(name), snls.BrownianPath(3, resolution=0.005), [0.02, -0.01, 0.0, 0.03]
    there = snls.solve(equation, u, 0.03, 0.01, path=path, t_start=-0.01, save_at=times, backend=backend)
    with warnings.catch_warnings(action="error", category=snls.NoiseReuseWarning):
        back = snls.solve(equation, there.final, -0.01, 0.01, path=path, t_start=0.03, save_at=times, backend=backend)
        again = snls.solve(equation, back, 0.03, 0.01, backend=backend)
    assert (back.t.tolist(), back.t_final, back.stats.steps) == (times, -0.01, 4)
    assert max(gap(back.u, there.u), gap(again.final, there.final)) < 1e-11


@given(st.integers(-5, 5), st.integers(1, 7), st.integers(1, 3), st.booleans())
def test_any_stretch_of_any_path_is_retraced_in_legs(first, steps, ratio, recorded):
    (equation, u), dt, seen = setting(8, potential=lambda t, x: torch.cos(x - 9 * t)), 0.03, []
    start, end, path = first * dt, (first + steps) * dt, snls.BrownianPath(resolution=dt / ratio)
    path = path.record(equation.grid, end + dt, dt / ratio, 2, t_start=start - dt) if recorded else path
    options = {"scheme": snls.GaussSplitting(), "path": path, "backend": "torch", "watch": False}
    there = snls.solve(equation, u, end, dt, t_start=start, **options).final
    observer = snls.Observer(lambda t, _: seen.append(t), every=2)
    assert gap(snls.solve(equation, there, start, dt, t_start=end, observers=[observer], **options).final, u) < 1e-13
    assert seen == pytest.approx([*(end - j * dt for j in range(0, steps, 2)), start])


def test_a_failure_and_a_save_name_their_times():
    equation, u = setting(lam=-1.0)
    u[1] *= 1e3
    with pytest.raises(snls.ConvergenceError, match=r"sample 1 did not converge at t = 0\.5 "):
        snls.solve(equation, u, 0.4, 0.01, t_start=0.5)
    stats = snls.solve(equation, u, 0.4, 0.01, t_start=0.5, on_failure="flag").stats
    assert stats.failure_time.tolist() == [torch.inf, 0.5]
    for t, cause in ((0.6, r"outside the run from 0\.5 to 0\.4"), (0.455, r"between the steps at 0\.45 and 0\.46")):
        with pytest.raises(ValueError, match=cause):
            snls.solve(equation, u, 0.4, 0.01, t_start=0.5, save_at=[t])


def test_damping_that_cannot_be_undone_is_noticed():
    def back(rate):
        return snls.solve(snls.SNLS(GRID, 0.0, terms=[snls.terms.Damping(rate)]), U0, -0.2, 0.1, backend="torch")

    with pytest.warns(snls.ResolutionWarning, match=r"multiplies round-off by up to 10\^22"):
        back(lambda k: k**2)
    with silence():
        assert gap(back(256.0).final.abs().max(), U0.abs().max() * 1.72e22) < 0.1
