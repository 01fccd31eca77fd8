"""Exact solutions and laws of coupled fields, KdV and waves."""

import numpy as np
import pytest
import scipy.special
import scipy.stats
import torch

import snls_torch as snls
from tests.equations.models import schemes_of
from tests.support import CATALOGUE, assert_mean, gap, rms

GRID = snls.Grid(16)
PHI = 1 / (1 + torch.arange(9.0).double() ** 2)
TRACE, SLOPES = (float(2 * (torch.arange(8) ** p * PHI[:8]).square().sum()) - (p == 0) for p in (0, 1))


def test_the_manakov_system_commutes_with_unitary_mixing():
    equation = snls.CoupledSNLS(GRID, noise=snls.RealNoise())
    u, mixing = snls.initial.rough(equation), torch.linalg.qr(torch.randn(2, 2, dtype=torch.complex128)).Q

    def defect(name, dt):
        mixed, plain = (
            snls.solve(equation, x, 0.1, dt, CATALOGUE[name], backend="torch").final for x in (mixing @ u, u)
        )
        return gap(mixed, mixing @ plain)

    assert max(defect(name, 0.02) for name in ("midpoint", "strang", "gauss-splitting")) < 1e-12
    assert 1e-12 < defect("averaged", 0.005) < defect("averaged", 0.02) / 8 < 1e-4


def test_on_rough_data_the_averaged_scheme_is_far_more_accurate_than_the_midpoint_rule():
    equation = snls.CoupledSNLS(snls.Grid(64))
    u = snls.initial.rough(equation, samples=2)
    exact = snls.solve(equation, u, 0.25, 2**-13, snls.AveragedResonance()).final
    midpoint, averaged = (
        rms(snls.solve(equation, u, 0.25, 2**-7, CATALOGUE[name]).final - exact) for name in ("midpoint", "averaged")
    )
    assert midpoint > 20 * averaged


def test_a_vector_soliton_only_turns_its_phase():
    equation = snls.CoupledSNLS(snls.Grid(256, 40.0), -2.0, coupling=[[1, 0.5], [0.5, 2]])
    u = snls.initial.soliton(equation, 1.2)
    assert gap(snls.solve(equation, u, 0.5, 1e-3, snls.Strang()).final, u * np.exp(0.5j * 1.2**2)) < 1e-5


def test_fields_share_a_multiplicative_noise_and_each_has_its_own_additive_one():
    shared = snls.CoupledSNLS(GRID, noise=snls.RealNoise(PHI))
    u = snls.solve(shared, snls.initial.plane_wave(shared, samples=500), 0.5, 0.01, snls.Strang()).final
    assert torch.equal(u[:, 0], u[:, 1])
    assert_mean(snls.energy(u, shared) - snls.energy(snls.initial.plane_wave(shared), shared), np.pi * SLOPES * 0.5)
    own = snls.CoupledSNLS(GRID, 0.0, snls.AdditiveNoise(PHI), fields=3)
    u = snls.solve(own, torch.zeros(2000, 3, 16).double(), 0.5, 0.05, snls.Strang()).final
    assert_mean((u @ u.mH).real / 16, 0.5 * TRACE * torch.eye(3))
    scalar = snls.solve(snls.SNLS(GRID, 0.0, own.noise), torch.zeros(2000, 16).double(), 0.5, 0.05, snls.Strang())
    assert gap(u[:, 0], scalar.final) < 1e-14


def polarized_modes(grid, gamma, t, samples):
    """Each mode starts as (1, 0), and the free flow is taken out."""
    equation, v = snls.CoupledSNLS(grid, 0.0, snls.PolarizationNoise(gamma)), torch.zeros(samples, 2, grid.n).double()
    v[:, 0] = 1
    final = snls.solve(equation, torch.fft.ifft(v), t, t / 200, snls.Strang(), watch=False).final
    return torch.fft.fft(final) * torch.exp(1j * t * grid.k**2)


def test_polarization_noise_damps_the_mean_and_decorrelates_the_stokes_vectors():
    grid, gamma = snls.Grid(8), 0.05
    x, y = polarized_modes(grid, gamma, 1.0, 4000).unbind(1)
    assert_mean(x, torch.exp(-1.5 * gamma * grid.k**2))
    assert_mean(y, 0)
    stokes = torch.stack([2 * (x.conj() * y).real, 2 * (x.conj() * y).imag, x.abs() ** 2 - y.abs() ** 2])
    assert_mean((stokes * stokes[..., 1:2]).sum(0), torch.exp(-4 * gamma * (grid.k - 1) ** 2))


def test_the_differential_group_delay_is_maxwellian():
    grid, gamma, t = snls.Grid(8, 2e3), 0.3, 2.0
    x, y = polarized_modes(grid, gamma, t, 4000)[..., 1].unbind(1)  # mode 0 stays (1, 0)
    delay = 2 * torch.hypot(x.imag, y.abs()).asin() / grid.dk
    assert_mean(delay**2, 12 * gamma * t)
    assert scipy.stats.kstest(delay, scipy.stats.maxwell(scale=(4 * gamma * t) ** 0.5).cdf).pvalue > 0.01
    assert scipy.stats.kstest(delay, scipy.stats.rayleigh(scale=(6 * gamma * t) ** 0.5).cdf).pvalue < 1e-6


@pytest.mark.parametrize("scheme", schemes_of("kdv"))
def test_the_kdv_soliton_travels_at_its_speed(scheme):
    equation, c = snls.KdV(grid := snls.Grid(128, 40.0, -20.0), 3.0), 1.44
    start, end = (3 * c / 3.0 / torch.cosh(c**0.5 * (grid.x - c * t) / 2) ** 2 for t in (0, 1))
    assert gap(snls.initial.soliton(equation, c**0.5 / 2), start) < 1e-14
    assert gap(snls.solve(equation, start, 1.0, 1e-3, CATALOGUE[scheme]).final, end) < 1e-5
    assert gap(snls.mass(start, equation), 24 * c**1.5 / 9) < 1e-9
    assert gap(snls.energy(start, equation), -7.2 * c**2.5 / 9) < 1e-9


@pytest.mark.parametrize("scheme", schemes_of("kdv"))
def test_additive_noise_raises_the_mass_and_energy_of_kdv_by_their_laws(scheme):
    equation = snls.KdV(GRID, 2.0, snls.AdditiveNoise(PHI, 0.7))
    u0 = 0.3 + 0.2 * GRID.x.cos()
    u = snls.solve(equation, u0.expand(2000, -1), 0.2, 2e-3, CATALOGUE[scheme]).final
    rate = 0.49 * np.pi * (SLOPES - 2.0 * 0.3 * TRACE)
    assert_mean(snls.mass(u, GRID) - snls.mass(u0, GRID), 0.49 * 2 * np.pi * 0.2 * TRACE)
    assert_mean(snls.energy(u, equation) - snls.energy(u0, equation), 0.2 * rate)
    assert gap(snls.energy_growth_rate(u0, equation), rate) < 1e-13


@pytest.mark.parametrize("scheme", schemes_of("kdv"))
def test_a_uniform_noise_only_lifts_and_shifts_a_kdv_wave(scheme):
    noisy, path = snls.KdV(GRID, 6.0, snls.AdditiveNoise(torch.eye(9)[0], 0.8)), snls.BrownianPath(2, 1e-4)
    u0, record = snls.initial.smooth(noisy, 1.0, 3), path.record(GRID, 0.2, 0.2, 3)
    b = record.increments[:, :, 0].real
    shift = 6.0 * 0.8 * (0.2 * b - record.moment(1)[:, :, 0].real)  # int B ds = t B - int s dB
    quiet = snls.solve(snls.KdV(GRID), u0, 0.2, 1e-4, CATALOGUE[scheme]).final
    expected = torch.fft.ifft(torch.exp(-1j * GRID.k * shift) * torch.fft.fft(quiet)).real + 0.8 * b
    assert (
        gap(snls.solve(noisy, u0, 0.2, 1e-4, CATALOGUE[scheme], path).final, expected)
        < 2e-4
        < gap(quiet, expected) / 100
    )


@pytest.mark.parametrize("mass", [0.0, 1.5])
def test_a_linear_wave_is_exact_at_any_step(mass, backend):
    equation, omega = snls.Wave(GRID, mass, 0.0), (9 + mass**2) ** 0.5

    def exact(t):
        phase = 3 * GRID.x - omega * t
        return torch.stack([phase.cos() + t * np.sinc(mass * t / np.pi), omega * phase.sin() + np.cos(mass * t)])

    assert gap(snls.solve(equation, exact(0.0), 10.0, 5.0, backend=backend).final, exact(10.0)) < 1e-13
    assert gap(snls.energy(exact(0.0), equation), np.pi * (omega**2 + 1)) < 1e-14
    assert gap(snls.invariants(exact(0.0), equation)["momentum"], 3 * np.pi * omega) < 1e-14


@pytest.mark.parametrize("scheme", schemes_of("wave"))
def test_a_uniform_wave_follows_the_duffing_equation(scheme):
    equation, a = snls.Wave(GRID, mass=0.8, lam=1.5), 1.2
    omega = (0.8**2 + 1.5 * a**2) ** 0.5
    sn, cn, dn, _ = scipy.special.ellipj(5 * omega, 1.5 * a**2 / (2 * omega**2))
    final = snls.solve(equation, snls.initial.plane_wave(equation, 0, a), 5.0, 1e-3, CATALOGUE[scheme]).final
    assert gap(final, [[a * cn], [-a * omega * sn * dn]]) < 1e-5


@pytest.mark.parametrize("scheme", schemes_of("wave"))
def test_noise_raises_the_energy_of_a_wave_by_its_law(scheme):
    additive, times = snls.Wave(GRID, 1.0, 1.0, snls.AdditiveNoise(PHI, 0.7)), torch.arange(51).double() / 50
    u0 = 0.5 * snls.initial.smooth(additive, 1.0).expand(2000, -1, -1)
    u = snls.solve(additive, u0, 1.0, 0.02, CATALOGUE[scheme]).final
    assert_mean(snls.energy(u, additive) - snls.energy(u0, additive), 0.49 * np.pi * TRACE)
    assert gap(snls.energy_growth_rate(u0[0], additive), 0.49 * np.pi * TRACE) < 1e-13
    multiplicative = snls.Wave(GRID, 1.0, 1.0, snls.RealNoise(PHI, 0.7))
    u = snls.solve(multiplicative, u0, 1.0, 0.02, CATALOGUE[scheme], save_at=times).u
    energy, gained = (
        snls.energy(u, multiplicative),
        0.49 * TRACE / 2 * torch.trapezoid(snls.mass(u, multiplicative), times),
    )
    assert_mean(energy[:, -1] - energy[:, 0] - gained, 0)
    assert gained.mean() > 10 * (energy[:, -1] - gained).std() / 2000**0.5
