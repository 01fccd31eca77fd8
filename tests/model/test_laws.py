"""The exact laws of the stochastic equation."""

import math

import pytest
import torch

import snls_torch as snls
from tests.support import assert_mean, gap

LENGTHS = pytest.mark.parametrize("length", [2 * math.pi, 10.0])
PHI = torch.tensor([0.3, 0.6, 0.4, 0.2] + [0.0] * 13, dtype=torch.float64)
TRACE = float(2 * PHI.square().sum() - PHI[0] ** 2)


def ensemble(noise, length, lam=1.0, samples=4000, dt=5e-3):
    grid = snls.Grid(32, length)
    equation, u = snls.SNLS(grid, lam, noise), snls.initial.smooth(grid, 1.0)
    return equation, u, snls.solve(equation, u.expand(samples, -1), 0.2, dt, snls.GaussSplitting()).final


@LENGTHS
@pytest.mark.parametrize("scheme", [snls.ResonanceMidpoint(), snls.AveragedResonance()])
def test_mean_energy_grows_linearly(length, scheme):
    grid = snls.Grid(32, length)
    equation, u = snls.SNLS(grid, 1.0, snls.RealNoise(PHI, 0.8)), snls.initial.smooth(grid, 1.0)
    rate = 0.8**2 * length * ((grid.k[:17] * PHI) ** 2).sum()
    assert gap(snls.energy_growth_rate(u, equation), rate) < 1e-13
    final = snls.solve(equation, u.expand(2000, -1), 0.2, 2e-3, scheme).final
    assert_mean(snls.energy(final, equation), snls.energy(u, equation) + 0.2 * rate)
    assert gap(snls.mass(final, grid), length) < 1e-12


@LENGTHS
def test_the_mean_field_decays_at_the_ito_rate(length):
    """So the Ito equation's solution is this one times exp(kappa^2 t sum phi^2 / 2), for lam = 0."""
    equation, u, final = ensemble(snls.RealNoise(PHI, 1.5), length, lam=0.0)
    free = torch.fft.ifft(torch.exp(-0.2j * equation.grid.k**2) * torch.fft.fft(u))
    assert_mean(final * math.exp(1.5**2 * 0.2 * TRACE / 2), free)


def test_noise_in_the_mean_mode_only_turns_the_phase(backend):
    grid = snls.Grid(16)
    u, phi = snls.initial.rough(grid, samples=3), torch.eye(9)[0] * 0.5
    record, scheme = snls.BrownianPath(2).record(grid, 0.1, 1e-2, 3), snls.AveragedResonance()
    noisy = snls.solve(snls.SNLS(grid, noise=snls.RealNoise(phi, 2.0)), u, 0.1, 1e-2, scheme, record, backend=backend)
    calm = snls.solve(snls.SNLS(grid), u, 0.1, 1e-2, scheme).final
    assert gap(noisy.final, calm * torch.exp(-1j * record.increments[..., :1].sum(1))) < 1e-12


@LENGTHS
def test_complex_noise_makes_mass_grow_exponentially(length):
    equation, _, final = ensemble(snls.ComplexNoise(PHI, 0.9), length)
    assert_mean(snls.mass(final, equation.grid), length * math.exp(0.81 * 0.2 * TRACE))


@LENGTHS
@pytest.mark.parametrize("is_complex", [False, True])
def test_additive_noise_makes_mass_grow_linearly(length, is_complex):
    equation, _, final = ensemble(snls.AdditiveNoise(PHI, 0.9, complex=is_complex), length)
    assert_mean(snls.mass(final, equation.grid), length * (1 + 0.81 * 0.2 * TRACE))


def test_sines_and_cosines_give_the_matching_real_noise(backend):
    grid = snls.Grid(32)
    waves = [2**0.5 * PHI[m] * part for m in (1, 2, 3) for part in (torch.cos(m * grid.x), -torch.sin(m * grid.x))]
    basis, real = snls.BasisNoise(torch.stack([PHI[0] + 0 * grid.x, *waves])), snls.RealNoise(PHI)
    assert gap(basis.covariance(grid), real.covariance(grid)) < 1e-14
    u = snls.initial.rough(grid, samples=3)
    first, second = (snls.solve(snls.SNLS(grid, noise=n), u, 0.1, 1e-2, backend=backend).final for n in (basis, real))
    assert gap(first, second) < 1e-12


@pytest.mark.parametrize(("n", "length"), [(16, 2 * math.pi), (64, 2 * math.pi), (33, 20.0)])
def test_the_noise_has_its_stated_variance_on_any_grid(n, length):
    grid = snls.Grid(n, length)
    equation = snls.SNLS(grid, 0.0, snls.RealNoise(torch.nn.functional.pad(PHI[:4], (0, n // 2 - 3)), 2.0))
    u = torch.ones(4000, n, dtype=torch.complex128)
    w = snls.recover_noise(u, snls.solve(equation, u, 1e-3, 1e-3).final, equation, 1e-3)
    assert_mean(w[:, :4] ** 2, 4e-3 * TRACE)


def test_a_kernel_is_reproduced_by_its_basis():
    grid = snls.Grid(24)

    def kernel(x, y):
        return torch.exp(torch.cos(x - y)) * (2 + x.sin()) * (2 + y.sin())

    assert gap(snls.BasisNoise.from_kernel(kernel, grid).covariance(grid), kernel(grid.x[:, None], grid.x)) < 1e-12
    with pytest.raises(ValueError, match="not positive semi-definite"):
        snls.BasisNoise.from_kernel(lambda x, y: -torch.cos(x - y), grid)
    with pytest.raises(ValueError, match="not symmetric"):
        snls.BasisNoise.from_kernel(lambda x, y: x - y, grid)


def test_named_spectra():
    grid = snls.Grid(64, 20.0)
    covariance = snls.RealNoise(snls.spectra.Gaussian(1.3)).covariance(grid)[0, :16]
    assert gap(covariance, torch.exp(-(grid.x[:16] ** 2) / (2 * 1.3**2))) < 1e-12
    assert gap(snls.RealNoise(snls.spectra.White(3 * grid.dk)).covariance(grid)[0, 0], 7.0) < 1e-14
    assert gap(snls.RealNoise(snls.spectra.PowerLaw(2)).covariance(grid), snls.RealNoise().covariance(grid)) < 1e-14


def test_observables_of_a_plane_wave():
    grid = snls.Grid(12, 3.0)
    u, k = snls.initial.plane_wave(grid, -2, 2.0), -2 * grid.dk
    assert float(snls.mass(u, grid)) == pytest.approx(12)
    assert float(snls.momentum(u, grid)) == pytest.approx(12 * k)
    assert float(snls.sobolev_norm(u, grid, 2)) == pytest.approx(12**0.5 * (1 + k**2))
    assert float(snls.spectrum(u, grid)[-2]) == pytest.approx(4)
    assert float(snls.energy(u, snls.SNLS(grid, 0.5, potential=3.0))) == pytest.approx(6 * k**2 + 6 + 18)
