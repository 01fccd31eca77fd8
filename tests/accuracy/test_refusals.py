"""Errors that are out of reach, and requests that make no sense."""

import math
import pickle

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

import snls_torch as snls
from snls_torch.solver.accuracy.convergence import Trial
from snls_torch.solver.accuracy.counts import Counts
from tests.support import setting

QUIET, NOISY = setting(32, noise=None), setting(16)
COARSE = snls.BrownianPath().record(NOISY[0].grid, 1.0, 1 / 128, 2)


@pytest.mark.parametrize(
    ("problem", "options", "cause", "words"),
    [
        (QUIET, {"error": 1e-17}, "round-off", "round-off in torch.complex128"),
        ((QUIET[0], QUIET[1].cfloat()), {"error": 1e-9}, "round-off", "or use complex128"),
        (NOISY, {"error": 1e-5, "path": COARSE}, "path", "too coarse, with 128 steps"),
        (NOISY, {"error": 1e-5, "path": snls.BrownianPath(resolution=0.01)}, "path", "with 100 steps"),
        (NOISY, {"error": 1e-7, "max_cost": 4000}, "cost", r"max_cost = 4e\+03 .* Raise max_cost"),
        (QUIET, {"error": 1e-11, "max_cost": 1000}, "cost", "Raise max_cost"),
    ],
)
def test_the_cause_is_named_with_an_error_that_can_be_reached(problem, options, cause, words):
    with pytest.raises(snls.AccuracyError, match=f"out of reach: .*{words}") as caught:
        snls.solve(*problem, 1.0, **options)
    error = pickle.loads(pickle.dumps(caught.value))
    assert (error.cause, f"About {error.reachable:g} can be reached" in str(error)) == (cause, True)
    assert snls.solve(*problem, 1.0, **options | {"error": error.reachable}).accuracy.estimate > error.reachable / 100


def test_a_cost_far_beyond_the_limit_is_refused_after_a_small_part_of_it(caplog):
    with caplog.at_level("INFO", "snls_torch.accuracy"), pytest.raises(snls.AccuracyError, match="max_cost"):
        snls.solve(*setting(16, noise=snls.RealNoise(kappa=2.0)), 1.0, error=3e-9, max_cost=2e5)
    assert max(record.args[1] for record in caplog.records) < 2e3


def test_a_chaotic_run_is_refused_and_its_start_is_not():
    equation = snls.SNLS(snls.Grid(8), 10.0)
    u = snls.initial.rough(equation, 0.5)
    with pytest.raises(snls.AccuracyError, match=r"chaotic .* End it sooner") as caught:
        snls.solve(equation, u, 20.0, error=1e-3, watch=False)
    assert (caught.value.cause, caught.value.reachable) == ("chaos", math.inf)
    assert snls.solve(equation, u, 1.0, error=1e-3, watch=False).accuracy.estimate < 1e-3


def test_a_collapse_is_raised_or_flagged_as_it_is_with_a_step():
    grid = snls.Grid((32, 32), 8, -4)
    equation, peak = snls.SNLS(grid, -1.0), torch.exp(-(grid.x[0] ** 2 + grid.x[1] ** 2) / 2).cdouble()
    options = {"scheme": snls.Strang(), "error": 1e-2, "watch": False}
    with pytest.raises(snls.CollapseError, match="sample 1 collapsed"):
        snls.solve(equation, u := torch.stack([peak, 3 * peak]), 0.5, **options)
    assert snls.solve(equation, u, 0.5, on_failure="flag", **options).stats.failed.tolist() == [False, True]


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({}, "either a step, .* or an error, .*neither was given"),
        ({"dt": 0.1, "error": 1e-3}, "both were given"),
        ({"dt": 0.1, "max_cost": 1e6}, "With dt it has no use"),
        ({"error": 0}, "error must be"),
        ({"error": math.nan}, "error must be"),
        ({"error": 2}, "relative, so it must be below 1"),
        ({"error": 0.1, "max_cost": -1}, "max_cost must be"),
        ({"error": 0.1, "max_cost": 2}, "more than max_cost = 2"),
        ({"error": 0.1, "save_at": [2**-0.5, 3**-0.5]}, "No step divides"),
        ({"error": 0.1, "save_at": [1.5]}, "outside the run"),
        ({"error": 0.1, "save_at": [1 / 3], "path": COARSE}, "multiple of 3 steps"),
        ({"error": 0.1, "path": snls.BrownianPath(resolution=0.3)}, "the path's step 0.3"),
        ({"error": 0.1, "path": snls.BrownianPath(resolution=0.5)}, "too coarse, with 2 steps"),
        ({"error": 0.1, "t_start": 2.0}, "Backwards in time"),
        ({"error": 0.1, "t_start": -1.0, "path": COARSE}, "The recorded path covers"),
    ],
)
def test_a_request_that_makes_no_sense(options, words):
    with pytest.raises(ValueError, match=words):
        snls.solve(*NOISY, 1.0, **options)


@given(st.integers(1, 60), st.integers(1, 40), st.floats(1, 5000), st.floats(-3, 3), st.floats(0.01, 50))
def test_a_count_has_the_saved_times_on_its_steps_and_its_steps_on_the_path(frames, fine, wanted, start, span):
    times = [start + span * j / frames for j in range(frames + 1)]
    free = Counts(start, start + span, times).at_least(wanted)
    assert free % frames == 0
    assert wanted <= free <= 1.13 * wanted + frames
    pinned = Counts(start, start + span, times, span / (frames * fine))
    assert pinned.at_least(wanted) % frames == frames * fine % pinned.at_least(wanted) == 0
    assert pinned.at_most(wanted) <= wanted


@given(st.floats(0.5, 4), st.floats(1e-9, 1e-3))
def test_the_estimate_is_exact_for_a_pure_order_and_for_independent_errors(order, error):
    gap = error * (2**order - 1)
    assert Trial(64, gap, gap * 2**order, 1.0).error(4, 0.0) == pytest.approx(error)
    low = min(order, 1)
    gap = error * math.sqrt(4**low - 1)
    assert Trial(64, gap, gap * 2**low, 0.0).error(1, 0.0) == pytest.approx(error)
    assert Trial(64, gap, gap, 1.0).error(4, 0.0) > 50 * gap  # no order has been seen
