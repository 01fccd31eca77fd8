"""Each term, and any mixture of them, against an independent integrator."""

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

import snls_torch as snls
from snls_torch import terms
from tests.support import CATALOGUE, gap, rms
from tests.terms.reference import EVERYTHING, GRID, LOCAL, ROWS, T_END, U0, integrated, problem


def assert_order(names, scheme, coupled=False):
    """The error falls by the stated order from 16 steps to 32, and the estimate of it is honest."""
    equation, u = problem(names, coupled)
    solution = snls.solve(equation, u, T_END, T_END / 16, scheme, backend="torch", estimate_error=True, watch=False)
    coarse, fine = (rms(run.final - integrated(names, coupled)) for run in (solution, solution.half_step))
    assert solution.order == solution.scheme.order(noisy=False)
    assert np.log2(coarse / fine) == pytest.approx(solution.order, abs=0.2)
    assert float(solution.error().strong_error[-1]) == pytest.approx(coarse, rel=0.1)
    return solution.scheme


@pytest.mark.parametrize("name", ROWS)
def test_each_term_alone_with_the_default_scheme_and_one_of_order_4(name):
    default = {"omega": snls.GaussSplitting, "raman": snls.GaussSplitting, "steepening": snls.ExponentialRK4}
    assert type(assert_order((name,), None)) is default.get(name, snls.ResonanceMidpoint)
    assert_order((name,), snls.InteractionRK4())


@pytest.mark.parametrize("name", CATALOGUE)
def test_every_scheme_keeps_its_order_with_all_that_it_takes(name):
    assert_order(EVERYTHING if CATALOGUE[name].solves(problem(EVERYTHING)[0]) else LOCAL, CATALOGUE[name])


@pytest.mark.parametrize("name", ["midpoint", "averaged", "gauss-splitting", "etdrk4"])
def test_coupled_fields_take_the_same_terms(name):
    assert_order(LOCAL if name in ("midpoint", "averaged") else EVERYTHING, CATALOGUE[name], coupled=True)


@settings(max_examples=12)
@given(st.sets(st.sampled_from(EVERYTHING), min_size=2), st.sampled_from([None, snls.Strang(), snls.ExponentialRK4()]))
def test_terms_combine_freely(names, scheme):
    assert_order(tuple(sorted(names)), scheme)


@pytest.mark.parametrize("name", ["averaged", "crank-nicolson", "rk-gauss"])
def test_a_negative_dispersion_mirrors_a_positive_one_at_steps_that_resolve_no_phase(name):
    """Conjugating the modes reverses time, so this holds on rough data too."""
    u = snls.initial.rough(GRID, 1.0)
    options = {"scheme": CATALOGUE[name], "backend": "torch"}
    plus, minus = (
        torch.fft.fft(snls.solve(snls.SNLS(GRID, sign, dispersion=2.5 * sign), x, 0.05, 0.05, **options).final)
        for sign, x in ((1, u), (-1, torch.fft.ifft(torch.fft.fft(u).conj())))
    )
    assert gap(minus, plus.conj()) < 1e-12


def test_a_tableau_that_cannot_take_a_term_into_its_stages_says_so_in_its_estimate():
    claims_four = snls.ResonanceRK(snls.Tableau([[0.5]], [1.0], order=4))
    for name, order in (("d", 4), ("quintic", 2), ("lam(t)", 2)):
        options = {"backend": "torch", "estimate_error": True}
        assert snls.solve(*problem((name,)), 0.01, 0.01, claims_four, **options).order == order


def test_a_scheme_of_ones_own_gets_the_terms_split_off():
    class Own(snls.Scheme):
        def maps(self, grid, dt, like):
            return torch.exp(-0.5j * dt * grid.k**2).to(like)

        def step(self, u, terms, maps, iterate):
            u = torch.fft.ifft(maps * torch.fft.fft(u))
            u = u * torch.exp(-1j * (terms.part(1.0)[0] + terms.strength * u.abs() ** 2))
            return torch.fft.ifft(maps * torch.fft.fft(u))

    class Inherited(snls.Strang):
        def step(self, u, terms, maps, iterate):
            return super().step(u, terms, maps, iterate)

    for scheme in (Own(), Inherited()):
        assert_order(LOCAL, scheme)
    with pytest.raises(ValueError, match="Own has no unstep"):
        snls.solve(snls.SNLS(GRID), U0, -0.1, 0.1, Own())


def test_an_estimate_in_space_takes_every_term_to_the_finer_grid():
    noise = [snls.RealNoise(snls.spectra.White(2), 0.2), snls.DispersionNoise(0.1), snls.AdditiveNoise(kappa=0)]
    equation, u = problem(EVERYTHING, noise=noise)
    record = snls.BrownianPath().record(GRID, 0.02, 0.005, noise=noise)
    solution = snls.solve(equation, u, 0.02, 0.01, path=record, estimate_error="space", backend="torch")
    assert 0 < solution.space_error().strong_error[-1] < 1e-8


def test_each_sample_has_its_own_parameters():
    def final(p):
        further = [terms.Damping(p), terms.Source(1j * p[..., None]), terms.Raman(p, 0.3 + p, 0.5)]
        further += [terms.SelfSteepening(p / 20), terms.Nonlinearity(lambda rho: p[..., None] * rho.sqrt())]
        equation = snls.SNLS(GRID, lambda t: p * (1 + t), dispersion=1 - p, terms=further)
        return snls.solve(equation, U0, 0.02, 0.01, backend="torch").final

    p = torch.tensor([0.2, 0.9, 0.5], dtype=torch.float64)
    assert gap(final(p), torch.stack([final(one) for one in p])) < 1e-13
