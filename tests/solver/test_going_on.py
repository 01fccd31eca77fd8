"""A run that goes on from another gets new noise, or says that it does not."""

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

import snls_torch as snls
from tests.support import assert_mean, setting, silence

FLAT = snls.SNLS(snls.Grid(4), 0.0, snls.RealNoise(torch.tensor([1.0, 0, 0]), 0.1))  # the phase is -0.1 B(t)
ONES = torch.ones(3000, 4).cdouble()


@given(st.lists(st.tuples(st.sampled_from([0.01, 0.02, 0.05, 0.1]), st.booleans()), min_size=2, max_size=4))
def test_the_variance_grows_with_time_through_any_steps(legs):
    solution = ONES
    with silence():
        for count, (dt, estimate) in enumerate(legs, start=1):
            solution = snls.solve(FLAT, solution, 0.2 * count, dt, snls.Strang(), estimate_error=estimate)
    assert_mean(solution.final[:, 0].angle() ** 2, 0.002 * len(legs))


@pytest.mark.parametrize("path", [snls.BrownianPath(3, first_sample=5), snls.BrownianPath(3, 0.005), "recorded"])
def test_two_legs_at_one_step_are_one_run(path):
    equation, u = setting(64)
    path = snls.BrownianPath().record(equation.grid, 0.1, 0.01, 2) if path == "recorded" else path
    with silence():
        first, whole = (snls.solve(equation, u, t, 0.01, snls.AveragedResonance(), path) for t in (0.03, 0.1))
        rest = snls.solve(equation, first, 0.1, 0.01)
    assert torch.equal(rest.final, whole.final)
    assert rest.t.tolist() == [0.03, 0.1]


@pytest.mark.parametrize(
    "change", [lambda u: u, lambda u: 1.1 * u, lambda u: u.numpy().copy(), lambda u: u.cfloat(), lambda u: u + 1e-4]
)
def test_a_loop_on_its_own_result_warns_once(change):
    equation, u = setting(64, theta=2.0)

    def loop(u):
        for _ in range(4):
            u = change(snls.solve(equation, u, 0.05, 0.01).final)

    with pytest.warns(snls.NoiseReuseWarning, match="Pass the earlier Solution") as caught:
        loop(u)
    assert (len(caught), caught[0].filename) == (1, __file__)


def test_a_longer_step_and_a_seed_that_comes_back_warn():
    first = snls.solve(FLAT, ONES, 1.0, 0.01).final
    with pytest.warns(snls.NoiseReuseWarning):
        snls.solve(FLAT, first, 2.0, 0.02, t_start=1.0)
    with silence():
        second = snls.solve(FLAT, first, 1.0, 0.01, path=snls.BrownianPath(1)).final
    with pytest.warns(snls.NoiseReuseWarning, match="seed 0"):
        snls.solve(FLAT, second, 1.0, 0.01)


def test_new_noise_and_repeated_runs_are_quiet():
    equation, u = setting(64)
    with silence():
        for t_end in (1e-3, 0.1, 0.1):
            first = snls.solve(equation, u, t_end, 1e-3).final
        snls.solve(equation, first, 0.2, 1e-3, t_start=0.1)
        snls.solve(equation, first, 0.1, 1e-3, path=snls.BrownianPath(first_sample=2))
        snls.solve(equation, first, 0.1, 1e-3, watch=False)
        for noise in (None, snls.RealNoise(kappa=0)):
            snls.solve(snls.SNLS(equation.grid, noise=noise), first, 0.1, 1e-3)
        layer = snls.SNLSLayer(equation, 0.02, 0.01)
        layer(layer(layer(u)))


def test_a_run_from_a_stored_run_takes_up_the_noise_where_that_left_it(cli, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    flags = "simulate --dt 0.01 --t-end 0.05 --seed 7"
    cli(flags, "--n 64 --samples 2 --out a")
    cli(flags, "--n 64 --samples 2 --t-end 0.15 --out whole")
    assert "goes on from its step 5" in cli(flags, "--initial a --out b")
    cli(flags, "--initial b/run.h5:final --out c --t-end 0.02")
    cli(flags, "--initial b/run.h5:final --out c --resume")
    whole, equation = snls.load_run("whole").final, setting(64)[0]
    assert torch.equal(snls.load_run("c").final, whole)
    cli(flags, "--initial a --seed 8 --out other")
    assert "goes on from its step 5" in cli(flags, "--initial other --out back")
    with silence():
        assert torch.equal(snls.solve(equation, snls.load_run("a"), 0.15, 0.01).final, whole)
    with pytest.warns(snls.NoiseReuseWarning):
        snls.solve(equation, snls.io.read_state("b").u, 0.1, 0.01, path=snls.BrownianPath(7))
