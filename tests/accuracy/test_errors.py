"""A solve that is asked for an error."""

import logging
import warnings

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

import snls_torch as snls
from experiments.benchmarks.truth import bridged, true_error
from snls_torch import terms
from snls_torch.solver.accuracy import search
from snls_torch.solver.accuracy.trials import distance
from tests.equations.models import MODELS, model
from tests.support import gap, gradients, setting, silence


def assert_meets(equation, u, t_end, error, **options):
    """On the default path, against a finer run that shares it."""
    solution = snls.solve(equation, u, t_end, error=error, watch=False, **options)
    assert solution.accuracy.estimate <= solution.accuracy.asked == error
    assert true_error(equation, u, solution) < 1.5 * error
    return solution


@settings(max_examples=12)
@given(st.sampled_from([1.0, 1.5, 3.0, 5.0]), st.floats(-9, -2), st.floats(0.1, 2), st.sampled_from([1, 16]))
def test_the_error_is_met_without_noise_however_rough_the_data(theta, exponent, t_end, samples):
    assert_meets(*setting(32, samples, theta=theta, noise=None), t_end, 10**exponent)


@settings(max_examples=6)
@given(st.sampled_from([0.01, 0.1, 1.0]), st.floats(-3.5, -2), st.sampled_from([4, 32]))
def test_the_error_is_met_with_noise(kappa, exponent, samples):
    assert_meets(*setting(16, samples, noise=snls.RealNoise(kappa=kappa)), 0.5, 10**exponent)


@pytest.mark.parametrize("name", [name for name in MODELS if name != "nls"])
def test_the_error_is_met_by_every_equation(name):
    assert_meets(*model(name, samples=8), 0.2, 1e-2)


def test_it_is_met_in_two_dimensions_and_in_single_precision():
    equation = snls.SNLS(snls.Grid((8, 6)))
    assert_meets(equation, snls.initial.smooth(equation, 1.0), 0.1, 1e-6, backend="torch")
    equation, u = setting(32, noise=None)
    single = snls.solve(equation, u.cfloat(), 1.0, error=1e-4)
    assert distance(snls.solve(equation, u, 1.0, error=1e-8).final, single.final) < 1e-4


def test_a_bridged_path_has_the_moments_of_the_coarse_one_and_the_variance_of_a_fine_one():
    record = snls.BrownianPath().record(snls.Grid(4), 1.0, 0.5, 4000, moments=2)
    fine = bridged(record, 4, torch.Generator().manual_seed(0))
    assert gap(fine.window(0, 2, 4, 2, 3), record.window(0, 2, 1, 2, 3)) < 1e-13
    assert gap(fine.window(0, 8, 1, 2, 3).abs().square().mean(0), torch.full((8, 2, 3), 0.125)) < 0.1


def test_a_smaller_error_takes_more_steps_but_not_far_more_than_it_needs():
    equation, u = setting(32, 64, noise=None)
    loose, tight = (assert_meets(equation, u, 1.0, error) for error in (1e-5, 1e-9))
    assert loose.stats.steps < tight.stats.steps
    assert tight.scheme == snls.BlanesMoan()
    assert tight.accuracy.order == pytest.approx(4, abs=0.3)
    assert true_error(equation, u, tight) > 1e-10
    assert tight.accuracy.cost < 2.2 * 64 * tight.stats.steps


@pytest.mark.parametrize("samples", [2, 32])
def test_it_is_the_plain_run_that_it_names_whatever_the_threads(samples, set_threads):
    (equation, u), path = setting(16, samples), snls.BrownianPath(5, first_sample=3)
    first = snls.solve(equation, u, 0.7, path=path, t_start=0.31, error=1e-2)
    set_threads(3)
    again = snls.solve(equation, u, 0.7, path=path, t_start=0.31, error=1e-2)
    plain = snls.solve(equation, u, 0.7, first.dt, first.scheme, path, 0.31)
    assert (again.accuracy, plain.path, plain.accuracy) == (first.accuracy, first.path, None)
    assert torch.equal(first.u, again.u)
    assert torch.equal(first.u, plain.u)


def test_a_scheme_that_is_named_is_kept_and_one_that_was_chosen_is_chosen_anew():
    equation, u = setting(16, noise=None)
    first = assert_meets(equation, u, 0.3, 1e-5, scheme=snls.ResonanceMidpoint())
    assert (first.scheme, first.accuracy.order) == (snls.ResonanceMidpoint(), pytest.approx(2, abs=0.1))
    later = snls.solve(equation, first, 0.5, error=1e-7)
    assert (later.scheme, later.t.tolist()) == (snls.BlanesMoan(), [0.3, 0.5])
    assert gap(snls.solve(equation, later, 0.3, error=1e-7).final, first.final) < 1e-6


@pytest.mark.parametrize("samples", [2, 32])
@pytest.mark.parametrize("kind", ["resolution", "record", "increments"])
def test_a_path_with_a_finest_step_is_the_one_that_is_followed(kind, samples):
    (equation, u), path = setting(16, samples), snls.BrownianPath(2, 1 / 1500)
    if kind != "resolution":
        path = path.record(equation.grid, 0.5, 1 / 1500, samples, moments=1 + (kind == "record"))
    solution = snls.solve(equation, u, 0.5, path=path, error=1e-2)
    assert solution.scheme == (snls.Strang() if kind == "increments" else snls.GaussSplitting())
    assert 750 % solution.stats.steps == 0
    assert distance(snls.solve(equation, u, 0.5, 1 / 1500, solution.scheme, path).final, solution.final) < 1.5e-2


@pytest.mark.parametrize("times", [[0.7, 0.1, 0.25], torch.linspace(0, 0.7, 12), np.arange(8) * 0.1])
def test_the_step_divides_the_saved_times(times):
    equation, u = setting(16, noise=None)
    solution = assert_meets(equation, u, 0.7, 1e-6, save_at=times)
    assert solution.t.tolist() == pytest.approx([*map(float, times)])
    assert gap(solution.u[:, 1], snls.solve(equation, u, float(solution.t[1]), error=1e-8).final) < 1e-5


@pytest.mark.parametrize("samples", [2, 32])
def test_the_gradient_is_that_of_the_plain_run(samples):
    kappa = torch.tensor(0.5, dtype=torch.float64, requires_grad=True)
    equation, u = setting(16, samples, noise=snls.RealNoise(kappa=kappa))
    solution = snls.solve(equation, u.requires_grad_(), 0.3, error=1e-2)
    plain = snls.solve(equation, u, 0.3, solution.dt, solution.scheme)
    assert all(map(torch.equal, gradients(solution.final, [u, kappa]), gradients(plain.final, [u, kappa])))


def test_it_works_under_torch_func():
    equation, u = setting(8, None, noise=None)

    def loss(u):
        return snls.solve(equation, u, 0.05, error=1e-3, backend="torch").final.real.sum()

    expected = torch.autograd.grad(loss(u.requires_grad_()), u)[0]
    assert gap(torch.func.grad(loss)(u.detach()), expected) < 1e-12


def test_on_rough_data_a_step_is_rehearsed_and_not_foretold():
    """Here 896 steps have an error of 1.3e-5, and 1,152 a larger one."""
    equation = snls.Wave(snls.Grid(512), 1.0)
    u = snls.initial.rough(equation, 2.0, 64)[[0, -1]]
    solution = snls.solve(equation, u.repeat(8, 1, 1), 20.0, error=1e-5, watch=False)
    assert (
        distance(snls.solve(equation, u, 20.0, 20 / 4096, solution.scheme, watch=False).final, solution.final[:2])
        < 1e-5
    )


def test_kdv_with_noise_gets_the_resonance_scheme():
    equation = snls.KdV(snls.Grid(32), 1.0, snls.AdditiveNoise(kappa=0.2))
    assert assert_meets(equation, snls.initial.rough(equation, 1.5, 4), 0.2, 1e-2).scheme == snls.ResonanceMidpoint()


def test_a_sample_that_the_rehearsal_has_not_seen_still_meets_it():
    lam = torch.ones(16, dtype=torch.float64).index_fill(0, torch.tensor(7), 12.0)
    equation, u = setting(32, 16, theta=3.0, noise=None, lam=lam)
    rehearsed = snls.solve(equation.replaced("lam", 1.0), u, 0.5, error=1e-7)
    unchecked = snls.solve(equation, u, 0.5, rehearsed.dt, rehearsed.scheme, watch=False)
    assert true_error(equation, u, unchecked) > 1.5 * 1e-7  # what assert_meets would refuse
    assert_meets(equation, u, 0.5, 1e-7)


@pytest.mark.parametrize(
    "more",
    [{"noise": None}, {"noise": snls.RealNoise(kappa=1e-3)}, {"noise": None, "terms": [terms.Damping(1e-6)]}],
    ids=["kept", "mean law", "no law"],
)
def test_a_long_run_is_stable_although_its_first_trials_share_an_instability(more):
    """At 512, 1,024 and 2,048 steps it ends in nearly the same state, with 1,500 times its energy."""
    equation, u = setting(512, 1, theta=2.5, **more)
    final = snls.solve(equation, u, 20.0, scheme=snls.Strang(), error=0.1, watch=False).final
    assert gap(snls.energy(final, equation), snls.energy(u, equation)) < 0.1


def test_a_rival_takes_over_where_it_is_quicker(monkeypatch, caplog):
    """Under this damping, the scheme that leads needs thousands of steps for its backward flows alone."""
    monkeypatch.setattr(search, "WORTH_A_RIVAL", 2**14)
    equation, u = setting(16, 16, theta=3.0, noise=None, terms=[terms.Damping(lambda k: (k / 2) ** 10)])
    with caplog.at_level(logging.INFO, "snls_torch.accuracy"):
        assert assert_meets(equation, u, 1.0, 1e-4).scheme != snls.BlanesMoan()
    assert "BlanesMoan: no convergence" in caplog.messages[0]


def test_coarse_runs_that_agree_on_a_wrong_attractor_are_not_believed():
    """With long steps the soliton of this cavity dies, and Strang converges neatly to the flat state."""
    equation = snls.SNLS(snls.Grid(128, 20.0), -1.0, potential=3.5, terms=[terms.Damping(1.0), terms.Source(1.9)])
    u = 0.9 * snls.initial.soliton(equation, 1.8)[None]
    solution = snls.solve(equation, u, 20.0, scheme=snls.Strang(), error=0.03, watch=False)
    assert distance(snls.solve(equation, u, 20.0, 1e-3, snls.Strang(), watch=False).final, solution.final) < 0.03


def test_only_the_run_that_is_returned_is_observed_and_warned_of():
    (equation, u), seen = setting(16), []
    observer = snls.Observer(lambda t, u: seen.append(t))
    solution = snls.solve(equation, u, 0.3, error=1e-2, observers=[observer], estimate_error=True)
    assert seen == pytest.approx(solution.dt * np.arange(solution.stats.steps + 1))
    assert solution.half_step.dt == solution.dt / 2
    equation = snls.SNLS(snls.Grid(32), -2.0)
    with silence():  # its first trials blow up
        snls.solve(equation.replaced("lam", 1.0), snls.initial.smooth(equation), 20.0, error=1e-3)
    with warnings.catch_warnings(record=True, action="always") as caught:
        snls.solve(equation, 3 * snls.initial.smooth(equation), 0.3, error=1e-6)
    assert [warning.category for warning in caught] == [snls.ResolutionWarning]


def test_exact_empty_and_zero_runs():
    equation, u = setting(32, noise=None)
    assert snls.solve(equation.replaced("lam", 0.0), u, 5.0, error=1e-12).stats.steps == 16
    assert snls.solve(equation, 0 * u, 1.0, error=1e-12).final.abs().max() == 0
    assert snls.solve(equation, u[:0], 1.0, error=1e-6).final.shape == (0, 32)
    assert torch.equal(snls.solve(equation, u, 0.0, error=1e-6).final, u)
