"""The exact laws of the wider NLS."""

import numpy as np
import pytest
import torch

import snls_torch as snls
from snls_torch import terms
from snls_torch.equations.observables import mean_laws
from tests.support import CATALOGUE, assert_mean, gap, rms, slope
from tests.terms.reference import GRID, ROWS, U0, problem

SMALL = snls.Grid(8)
PHI = np.array([0.5, 0.6, 0.3, 0.2, 0.0])
VARIANCE = 0.5**2 + 2 * (PHI[1:] ** 2).sum()
START = snls.initial.smooth(SMALL, 1.5)


def modes(u):
    return torch.fft.fft(u, norm="forward")


def law(equation, u, t, name="mass"):
    return mean_laws(snls.invariants(u, equation, 0.0), equation, torch.tensor(t, dtype=torch.float64))[name]


@pytest.mark.parametrize("name", ["midpoint", "averaged", "strang", "gauss-splitting", "crank-nicolson", "rk-gauss"])
def test_damping_and_ito_noise_scale_the_mass_on_every_path(name):
    u = START.expand(3, -1)
    for calculus, rate in (("stratonovich", -2 * 0.7), ("ito", 0.8**2 * VARIANCE - 2 * 0.7)):
        equation = snls.SNLS(SMALL, noise=snls.RealNoise(PHI, 0.8, calculus), terms=[terms.Damping(0.7)])
        final = snls.solve(equation, u, 0.1, 0.02, CATALOGUE[name], backend="torch").final
        expected = snls.mass(u, SMALL) * np.exp(0.1 * rate)
        assert max(gap(x, expected) for x in (snls.mass(final, SMALL), law(equation, u, 0.1))) < 1e-12
        assert (equation.conserved, equation.exponential) == (set(), {"mass"})


def test_single_precision_keeps_the_law_of_the_damped_mass():
    equation = snls.SNLS(snls.Grid(64), noise=snls.RealNoise(), terms=[terms.Damping(0.1)])
    u = snls.initial.rough(equation, samples=2, dtype=torch.complex64)
    final = snls.solve(equation, u, 20.0, 1e-3, watch=False).final
    assert gap(snls.mass(final, equation), snls.mass(u, equation) * np.exp(-4.0)) < 2e-5


@pytest.mark.parametrize("scheme", [None, snls.ExponentialRK4()])
def test_damping_balances_additive_noise_even_in_modes_that_the_step_does_not_resolve(scheme):
    noise = snls.AdditiveNoise(PHI, 0.8, complex=True)
    equation = snls.SNLS(SMALL, 0.0, noise, dispersion=12.0, terms=[terms.Damping(0.5)])
    u = snls.solve(equation, torch.zeros(3000, 8).double(), 12.0, 0.04, scheme, save_at=[1.0, 12.0], watch=False).u
    expected = torch.from_numpy(0.8**2 * PHI[[0, 1, 2, 3, 4, 3, 2, 1]] ** 2 / (2 * 0.5))
    assert_mean(modes(u[:, 1]).abs() ** 2, expected)
    assert_mean(snls.mass(u[:, 0], SMALL), law(equation, 0 * u[0, 0], 1.0))


@pytest.mark.parametrize("kind", ["spectral", "basis"])
def test_under_ito_noise_the_mean_follows_the_free_flow(kind):
    basis = torch.stack([SMALL.x.cos(), 0.5 + 0.5 * SMALL.x.sin()])
    free = torch.fft.ifft(torch.exp(-0.5j * SMALL.k**2) * torch.fft.fft(START))

    def final(calculus):
        noise = snls.RealNoise(PHI, 0.8, calculus) if kind == "spectral" else snls.BasisNoise(basis, 0.8, calculus)
        return snls.solve(snls.SNLS(SMALL, 0.0, noise), START.expand(8000, -1), 0.5, 0.01, snls.Strang()).final

    assert_mean(final("ito"), free)
    assert gap(final("stratonovich").mean(0), free) > 0.1


def test_white_noise_dispersion_damps_the_mean_of_each_mode_and_keeps_its_power():
    equation = snls.SNLS(SMALL, 0.0, snls.DispersionNoise(0.3), dispersion=lambda k: k**3)
    final = modes(snls.solve(equation, START.expand(8000, -1), 0.5, 0.1).final)
    assert_mean(final, torch.exp(-0.5j * SMALL.k**3 - 0.3**2 * SMALL.k**4 * 0.5 / 2) * modes(START))
    assert gap(final.abs(), modes(START).abs()) < 1e-13


@pytest.mark.parametrize(("scheme", "dt", "bound"), [(None, 1e-3, 1e-5), (snls.ExponentialRK4(), 0.1, 1e-12)])
def test_a_driven_cavity_settles_on_the_lugiato_lefever_curve(scheme, dt, bound):
    alpha, F = torch.tensor([[0.5], [3.0], [-1.0]]).double(), torch.tensor([[0.8], [1.2], [1.0]]).double()
    equation = snls.SNLS(SMALL, -1.0, potential=alpha, terms=[terms.Damping(1), terms.Source(F)])
    rho = snls.solve(equation, torch.zeros(8).double(), 60.0, dt, scheme).final.abs() ** 2
    assert gap(rho * (1 + (alpha - rho) ** 2), F**2) < bound


def test_the_quintic_soliton_turns_at_its_frequency_and_has_no_energy():
    grid, a = snls.Grid(512, 60.0, -30.0), 0.8
    equation = snls.SNLS(grid, 0.0, terms=[terms.Nonlinearity(lambda rho: -(rho**2))])
    u = (3 * a**2) ** 0.25 / torch.cosh(2 * a * grid.x).sqrt()
    assert gap(snls.solve(equation, u, 1.0, 1e-3, snls.ExponentialRK4()).final, u * np.exp(1j * a**2)) < 1e-8
    assert abs(snls.energy(u, equation)) < 1e-9


@pytest.mark.parametrize("coupled", [False, True])
def test_raman_and_self_steepening_keep_the_photon_number_but_not_the_mass(coupled):
    equation, u = problem(("omega", "raman", "steepening"), coupled)

    def photons(u):
        return GRID.length * (modes(u).abs() ** 2 / (1 - 0.05 * GRID.k)).sum()

    assert gap(snls.invariants(u, equation)["photon_number"], photons(u)) < 1e-14
    for scheme, bound in ((snls.Strang(), 1e-13), (None, 1e-8)):
        final = snls.solve(equation, u, 0.2, 4e-3, scheme, backend="torch").final
        assert gap(photons(final), photons(u)) < bound
        assert gap(snls.mass(final, equation), snls.mass(u, equation)) > 1e-4


CASES = [(name,) for name in ROWS] + [("raman", "steepening", x) for x in ("gain", "quintic", "V(t, x)", "lam(t)")]


@pytest.mark.parametrize("coupled", [False, True])
@pytest.mark.parametrize("names", CASES, ids="+".join)
def test_what_is_said_to_be_kept_or_to_follow_a_law_does_and_nothing_else(names, coupled):
    equation, u = problem(names, coupled)
    final = snls.solve(equation, u, 0.2, 0.01, snls.ExponentialRK4(), backend="torch").final
    first, last = snls.invariants(u, equation, 0.0), snls.invariants(final, equation, 0.2)
    for key in first:
        if key in equation.conserved | equation.exponential:
            assert gap(last[key], law(equation, u, 0.2, key)) < 1e-6, key
        if key not in equation.conserved:
            assert gap(last[key], first[key]) > 1e-5, key


def test_several_noises_add_their_laws():
    real = [snls.RealNoise(PHI, 0.5), snls.RealNoise(snls.spectra.White(1), 0.4)]
    mixed = [snls.AdditiveNoise(PHI), snls.ComplexNoise(PHI, 0.5), snls.RealNoise(PHI, 0.4, "ito")]
    u, options = 0.5 * snls.initial.plane_wave(grid := snls.Grid(32)), {"scheme": snls.Strang(), "watch": False}
    for noises, name, further in ((real, "energy", []), (mixed, "mass", [terms.Damping(0.4)])):
        equation = snls.SNLS(SMALL, 1.0, noises, dispersion=0.6, terms=further).refined(grid.n)
        final = snls.solve(equation, u.expand(4000, -1), 0.5, 0.01, **options).final
        assert_mean(snls.invariants(final, equation)[name], law(equation, u, 0.5, name))


def test_the_first_noise_keeps_its_stream_and_each_further_one_has_its_own(backend):
    def final(*kappas):
        equation = snls.SNLS(SMALL, 0.0, [snls.AdditiveNoise(PHI, kappa) for kappa in kappas])
        return snls.solve(equation, torch.zeros(4000, 8).double(), 0.1, 0.1, snls.Strang(), backend=backend).final

    alone = snls.SNLS(SMALL, 0.0, snls.AdditiveNoise(PHI))
    first, second = final(1, 0), final(0, 1)
    assert gap(first, snls.solve(alone, 0 * first, 0.1, 0.1, snls.Strang(), backend="torch").final) < 1e-14
    assert gap(final(1, 1), first + second) < 1e-14
    assert_mean(first * second.conj(), 0)
    assert_mean(first.abs() ** 2 - second.abs() ** 2, 0)


def _milstein(u, noise, sigma, increments, dt):
    """The Itô equation as it is written, with white-noise dispersion as a further factor."""
    u, k, c = u.numpy(), GRID.k.numpy(), float(noise.covariance(GRID)[0, 0])
    phi = noise.amplitude(GRID, GRID.x).numpy()
    for draws in increments.numpy().swapaxes(0, 1):
        dW, dB = np.fft.irfft(phi * draws[:, :17], norm="forward"), draws[:, 17:].real
        u = u * (1 - 1j * dW - (dW**2 - c * dt) / 2 - 1j * dt * abs(u) ** 2)
        u = np.fft.ifft(np.exp(-1j * k**2 * (dt + sigma * dB)) * np.fft.fft(u))
    return torch.from_numpy(u)


@pytest.mark.parametrize("name", ["midpoint", "strang", "etdrk4"])
@pytest.mark.parametrize(("kappa", "sigma", "order"), [(1.0, 0.0, 1), (0.0, 0.5, 1), (1.0, 0.5, 0.5)])
def test_ito_noise_and_dispersion_noise_against_milsteins_method(name, kappa, sigma, order):
    """Two noises that do not commute would need their areas for more than order 1/2."""
    noises, u = (
        [snls.RealNoise(snls.spectra.White(1), 0.5 * kappa, "ito"), snls.DispersionNoise(sigma)],
        U0.expand(32, -1),
    )
    record, steps = (
        snls.BrownianPath().record(GRID, 1 / 16, 2**-13, 32, moments=2, noise=noises),
        2.0 ** -np.arange(5, 9),
    )
    exact, equation = _milstein(u, noises[0], sigma, record.increments, 2**-13), snls.SNLS(GRID, noise=noises)
    errors = [rms(snls.solve(equation, u, 1 / 16, dt, CATALOGUE[name], record).final - exact) for dt in steps]
    assert order - 0.15 < slope(steps, errors) < order + 0.5
    assert errors[-1] < 0.01
