"""Multilevel Monte Carlo."""

import math
import os
import tracemalloc

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

import snls_torch as snls
from snls_torch.solver.multilevel import sampler
from snls_torch.solver.multilevel.levels import Levels
from snls_torch.solver.multilevel.moments import Moments
from tests.accuracy import worker
from tests.support import ROOT, gap, python, setting

GRID = snls.Grid(16)
U0, PHI = snls.initial.smooth(GRID, 1.0), np.array([1.0] + [0.0] * 8)


def expectation(*arguments, **options):
    return snls.expectation(*arguments, progress=False, **options)


def dephased(kappa):
    """A noise that is the same everywhere turns the phase, so E u = exp(-kappa^2 t / 2) u without noise."""
    return snls.SNLS(GRID, 3.0, snls.RealNoise(PHI, kappa))


@pytest.fixture(scope="module")
def quiet():
    return snls.solve(dephased(0.0), U0, 1.0, error=1e-8).final


def test_the_rms_error_over_seeds_is_the_one_asked_for_with_its_bias(quiet):
    found = [
        expectation(lambda u: u[:, 3], dephased(0.1), U0, 1.0, 2e-3, snls.BrownianPath(seed), scheme=snls.Strang())
        for seed in range(24)
    ]
    errors = np.array([complex(one.value - math.exp(-0.005) * quiet[3]) for one in found])
    assert 0.4 * 2e-3 < np.sqrt(np.mean(abs(errors) ** 2)) < 1.25 * 2e-3  # 24 seeds tell an rms to a seventh
    assert all(one.error == math.hypot(one.bias, one.sampling_error) <= 2e-3 for one in found)
    first, *_, last = found[0].levels
    assert abs(first.mean - math.exp(-0.005) * quiet[3]) > 3 * 2e-3  # so the levels were needed
    assert first.paths > 2 * last.paths
    assert complex(found[0].value) == pytest.approx(sum(level.mean for level in found[0].levels))


def test_a_tensor_and_a_batch_of_coefficients_meet_it_in_each_component(quiet):
    kappa = torch.tensor([0.2, 0.5], dtype=torch.float64)
    found = expectation(lambda u: u, dephased(kappa), U0, 1.0, 2e-2)
    assert found.value.shape == (2, 16)
    assert (found.value - torch.exp(-(kappa[:, None] ** 2) / 2) * quiet).abs().max() < 3 * 2e-2


def test_random_data_and_no_noise():
    def u0(first, count):
        return snls.initial.rough(GRID, 1.5, count, first_sample=first)

    equation = snls.SNLS(GRID)
    found = expectation(lambda u: u[:, 0], equation, u0, 0.2, 2e-2)
    assert abs(found.value) < 3 * 2e-2 < found.levels[0].variance  # the phase is uniform
    exact = expectation(lambda u: u[:, 0], equation, U0, 0.2, 1e-9)
    assert abs(exact.value - snls.solve(equation, U0, 0.2, error=1e-11).final[0]) < 1e-9
    assert exact.sampling_error == 0


@pytest.mark.parametrize(
    "f",
    [lambda u: (u.abs() ** 4).mean(), lambda u: float((u.abs() ** 4).mean()), lambda u: np.mean(abs(u.numpy()) ** 4)],
)
def test_a_function_of_one_state_gives_the_same(f):
    expected = expectation(lambda u: (u.abs() ** 4).mean(-1), *setting(16, None), 0.1, 2e-2)
    assert gap(expectation(f, *setting(16, None), 0.1, 2e-2).value, expected.value) < 1e-12


def test_a_probability():
    assert expectation(lambda u: u[:, 0].real > 0, dephased(4.0), U0, 1.0, 2e-2).value == pytest.approx(0.5, abs=0.06)


def test_an_event_that_the_first_paths_all_miss():
    """The phase is half a standard normal, and passes 1.5 with the probability 1.35e-3."""
    equation, u = snls.SNLS(GRID, 0.0, snls.RealNoise(PHI, 0.5)), torch.ones(16)
    assert expectation(lambda u: u[:, 0].angle() > 1.5, equation, u, 1.0, 3e-4).value == pytest.approx(
        1.35e-3, abs=9e-4
    )


def test_the_gradient_reaches_the_noise_the_data_and_the_function():
    """With additive noise the mean mass is M + kappa^2 L t, whatever the cubic term does."""
    log_kappa, size, weight = inputs = [torch.tensor(x, dtype=torch.float64, requires_grad=True) for x in (-1, 1.2, 2)]
    equation = snls.SNLS(GRID, noise=snls.AdditiveNoise(PHI, log_kappa.exp()))
    found = expectation(lambda u: weight * snls.mass(u, GRID), equation, size * U0, 0.5, 3e-2)
    law = weight * (size**2 * snls.mass(U0, GRID) + (2 * log_kappa).exp() * GRID.length * 0.5)
    assert abs(found.value - law) < 0.09
    assert (
        gap(torch.stack(torch.autograd.grad(found.value, inputs)), torch.stack(torch.autograd.grad(law, inputs))) < 5e-3
    )


def test_a_change_before_the_backward_pass_is_noticed():
    equation, u = setting(16, None)
    found = expectation(lambda u: u[:, 0].real, equation, u.requires_grad_(), 0.1, 2e-2)
    equation.lam = 5.0
    with pytest.raises(RuntimeError, match="another value in the backward pass"):
        found.value.backward()


def test_memory_does_not_grow_with_the_paths(monkeypatch):
    """The states of the fused back end are NumPy's, which is traced."""

    def peak(error):
        tracemalloc.start()
        found = expectation(lambda u: u[:, 0].real, equation, u, 0.1, error)
        found.value.backward()
        most = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        return most, found.levels[0].paths

    monkeypatch.setattr(sampler, "POINTS_AT_ONCE", 2**14)
    equation, u = setting(16, None)
    expectation(lambda u: u[:, 0].real, equation, u.requires_grad_(), 0.1, 1e-2).value.backward()
    (small, few), (large, many) = peak(1e-2), peak(2e-3)
    assert many > 15 * few
    assert large < 1.3 * small


def test_a_level_on_which_a_scheme_fails_is_dropped():
    equation, u = setting(16, None, lam=8.0)
    found = expectation(lambda u: u[:, 0].real, equation, u, 0.3, 5e-2, scheme=snls.ResonanceMidpoint())
    with pytest.raises(snls.ConvergenceError):
        snls.solve(equation, u, 0.3, 0.3 / 2)
    assert found.error <= 5e-2


@pytest.mark.parametrize(("bias", "decay", "pays"), [(0.45, 16, True), (0.2, 16, False), (0.45, 1, False)])
def test_a_further_level_pays_if_it_is_cheap_and_frees_a_share_of_the_error(bias, decay, pays):
    levels, error = Levels(8), 1e-3
    for j, tally in enumerate(levels.tallies):
        mean = np.array(bias * error * 2 ** (2 - j))
        tally.values = tally.changes = Moments(1001, mean, np.array(1000 / decay ** (2 * j)))
    assert levels.bias() == pytest.approx(bias * error)
    assert levels.depth_pays(error, 128) == pays


def test_the_progress_bar(capsys):
    snls.expectation(lambda u: u[:, 0], *setting(16, None), 0.1, 5e-2)
    assert "step/s" in capsys.readouterr().err


def test_two_ranks_give_what_one_does(tmp_path):
    launcher = "-m", "torch.distributed.run", "--standalone", "--local-addr=127.0.0.1", "--nproc-per-node=2"
    python(*launcher, worker.__file__, tmp_path, timeout=300, env={**os.environ, "PYTHONPATH": str(ROOT)})
    value, gradient, cost = worker.value_and_gradient()
    for rank in range(2):
        found = torch.load(tmp_path / f"{rank}.pt")
        assert (gap(found[0], value) < 1e-13, gap(found[1], gradient) < 1e-12, found[2]) == (True, True, cost)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"error": 1e-6}, "more than max_cost .* About .* can be reached"),
        ({"error": 1e-17}, "round-off"),
        ({"error": -1}, "error must be"),
        ({"t_end": 0.0}, "must be later"),
        ({"f": lambda u: u[:, 0].real.log()}, r"f\(u\) is not finite"),
        ({"path": snls.BrownianPath().record(GRID, 1.0, 0.5)}, "which a record cannot"),
        ({"u0": lambda first, count: U0}, "must return 2 states"),
        ({"u0": U0[:5]}, "u0 has"),
        (
            {"equation": snls.SNLS(snls.Grid(8), 10.0), "u0": snls.initial.rough(snls.Grid(8), 0.5), "t_end": 20},
            "chaotic",
        ),
    ],
)
@pytest.mark.filterwarnings("ignore::snls_torch.ResolutionWarning")
def test_what_is_refused(options, words):
    usual = {"f": lambda u: u[:, 0].real, "equation": dephased(2.0), "u0": U0, "t_end": 1.0, "error": 0.1}
    with pytest.raises(ValueError, match=words):
        expectation(**usual | options)


@given(st.lists(st.integers(1, 9), min_size=2, max_size=6), st.floats(-1e6, 1e6))
def test_moments_merge_without_cancelling(sizes, offset):
    values, total = offset + torch.randn(sum(sizes), 2, dtype=torch.complex128), Moments()
    for piece in values.split(sizes):
        total = total.merged(Moments.of(piece))
    assert gap(total.mean, values.mean(0)) < 1e-13
    assert gap(total.variance, (values - offset).var(0)) < 1e-8
