import math

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

import snls_torch as snls
from snls_torch.model.philox import philox
from tests.support import SCHEMES, assert_mean, gap, setting

GRID = snls.Grid(8)


def test_philox_gives_the_published_answers():
    """Known-answer vectors of Salmon, Moraes, Dror and Shaw."""
    assert philox(*[0] * 6) == (0x6627E8D5, 0xE169C58D, 0xBC57AC4C, 0x9B00DBD8)
    ones = [torch.tensor(0xFFFFFFFF)] * 6
    assert [int(word) for word in philox(*ones)] == [0x408F276D, 0x41C83B0E, 0xA20BC7C6, 0x6D5451FD]


def test_moments_have_the_brownian_covariance():
    record = snls.BrownianPath(5).record(GRID, 0.3, 0.3, 40000)
    assert_mean(record.increments[:, 0].abs() ** 2, 0.3)  # of the modulus, not of each part
    assert_mean(record.areas[:, 0].abs() ** 2, 0.3 / 12)
    assert_mean(record.increments[:, 0, 1:] ** 2, 0.0)
    assert (record.increments[..., 0].imag == 0).all()
    for a in range(3):
        for b in range(3):
            assert_mean(record.moment(a)[:, 0] * record.moment(b)[:, 0].conj(), 0.3 ** (a + b + 1) / (a + b + 1))


@given(st.integers(0, 2**64 - 1), st.integers(2, 9))
def test_a_coarse_step_is_the_sum_of_its_fine_steps(seed, ratio):
    path = snls.BrownianPath(seed, resolution=0.1)
    fine, coarse = (path.record(GRID, 0.1 * ratio, dt) for dt in (0.1, 0.1 * ratio))
    starts = 0.1 * torch.arange(ratio, dtype=torch.float64)[:, None]
    for m in range(3):
        shifted = sum(math.comb(m, j) * starts ** (m - j) * fine.moment(j) for j in range(m + 1))
        assert gap(coarse.moment(m)[0], shifted.sum(0)) < 1e-12


@given(st.integers(0, 2**40), st.integers(0, 5))
def test_a_draw_depends_on_its_address_alone(first, skipped):
    whole = snls.BrownianPath(7, first_sample=first).record(snls.Grid(20), 1.0, 0.125, 4).increments
    part = snls.BrownianPath(7, first_sample=first + 3).record(GRID, 1.0, 0.125, t_start=skipped / 8, moments=1)
    assert gap(part.increments, whole[3, skipped:, :5]) < 1e-15
    assert gap(whole[0], whole[1]) > 0.1


def test_truncation_bounds_the_increments(backend):
    path = snls.BrownianPath(truncate=0.1)
    record = path.record(GRID, 1.0, 0.01, 2)
    assert float(record.increments.imag.abs().max()) == pytest.approx(math.sqrt(0.2 * math.log(100) * 0.005))
    drawn, recorded = (snls.solve(*setting(8), 1.0, 0.01, path=p, backend=backend).final for p in (path, record))
    assert gap(drawn, recorded) < 1e-11


@pytest.mark.parametrize("name", ["midpoint", "averaged"])
def test_a_record_drives_the_same_run_at_any_multiple_of_its_step(name, backend):
    equation, u = setting()
    path = snls.BrownianPath(2**63 + 5, resolution=0.002, first_sample=2**33)
    record = path.record(equation.grid, 0.1, 0.002, 2)
    drawn, recorded = (
        snls.solve(equation, u, 0.1, 0.01, SCHEMES[name], p, t_start=0.02, backend=backend) for p in (path, record)
    )
    assert gap(drawn.final, recorded.final) < 1e-12


@pytest.mark.parametrize(
    ("options", "t_end", "dt", "name", "cause"),
    [
        ({"moments": 1}, 0.1, 0.01, "averaged", "lacks the areas"),
        ({"moments": 2}, 0.1, 0.01, "rk-gauss", "lacks the higher moments"),
        ({}, 0.2, 0.01, "midpoint", "covers t = 0 to 0.1"),
        ({}, 0.1, 0.005, "midpoint", "whole multiple"),
        ({"samples": 3}, 0.1, 0.01, "midpoint", "do not broadcast"),
    ],
)
def test_a_record_that_cannot_drive_a_run_is_refused(options, t_end, dt, name, cause):
    with pytest.raises(ValueError, match=cause):
        snls.solve(*setting(8), t_end, dt, SCHEMES[name], snls.BrownianPath().record(GRID, 0.1, 0.01, **options))


def test_initial_data_do_not_depend_on_their_batch():
    whole = snls.initial.rough(snls.Grid(100), samples=9, seed=4)
    assert torch.equal(snls.initial.rough(snls.Grid(100), seed=4, first_sample=6), whole[6])
    assert gap(whole.abs().square().mean(-1), 1.0) < 1e-14
