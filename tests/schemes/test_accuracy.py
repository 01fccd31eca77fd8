"""Orders of convergence, exact solutions and long runs."""

import itertools

import numpy as np
import pytest
import torch
from scipy.integrate import solve_ivp

import snls_torch as snls
from tests import direct_sums
from tests.support import SCHEMES, gap, rms, setting, slope


@pytest.mark.parametrize("name", SCHEMES)
def test_the_stated_order_without_noise(name):
    grid, scheme, steps = snls.Grid(32), SCHEMES[name], 2.0 ** -np.arange(6, 9)
    equation, u = snls.SNLS(grid), snls.initial.smooth(grid, 1.0)
    runs = [snls.solve(equation, u, 0.25, dt, scheme).final for dt in (*steps, steps[-1] / 2)]
    changes = [rms(a - b) for a, b in itertools.pairwise(runs)]
    assert slope(steps, changes) == pytest.approx(scheme.order(noisy=False), abs=0.15)


@pytest.mark.parametrize("name", SCHEMES)
def test_strong_order_one_against_a_fine_run(name):
    grid, scheme, steps = snls.Grid(16), SCHEMES[name], 2.0 ** -np.arange(7, 10)
    equation, u = snls.SNLS(grid, noise=snls.RealNoise()), snls.initial.smooth(grid, 1.0, 24)
    path = snls.BrownianPath(0).record(grid, 1 / 16, 2**-13, 24)
    fine, *runs = (snls.solve(equation, u, 1 / 16, dt, scheme, path).final for dt in (2**-13, *steps))
    order = slope(steps, [rms(run - fine) for run in runs])
    # The schemes that use areas converge faster until the spatial error takes over.
    assert 0.85 < order < (1.2 if scheme.moments == 1 else 2.2)


@pytest.mark.parametrize("name", ["midpoint", "averaged", "crank-nicolson", "rk-gauss"])
def test_galerkin_schemes_reach_an_independent_integrator(name):
    equation, u = setting(12, None, noise=None)
    sums = direct_sums.Sums(equation.grid, 1.0)
    exact = solve_ivp(
        lambda t, v: -1j * (sums.k**2 * v + sums.cubic(1, v)), (0, 0.2), direct_sums.fft(u.numpy()), "DOP853",
        rtol=1e-12, atol=1e-12,
    )  # fmt: skip
    final = snls.solve(equation, u, 0.2, 2e-3 if name == "rk-gauss" else 1e-5, SCHEMES[name]).final
    assert gap(final, direct_sums.ifft(exact.y[:, -1])) < 1e-6


@pytest.mark.parametrize("noise", [snls.ComplexNoise(kappa=0.5), snls.AdditiveNoise(), snls.RealNoise()])
def test_all_schemes_solve_the_same_equation(noise):
    grid = snls.Grid(32)
    equation = snls.SNLS(grid, -1.0, noise, lambda t, x: torch.cos(x - 20 * t))
    u = snls.initial.smooth(grid, 1.0, 2)
    first, *others = (snls.solve(equation, u, 0.02, 2e-4, scheme).final for scheme in SCHEMES.values())
    assert max(gap(final, first) for final in others) < 1e-3
    assert gap(snls.solve(snls.SNLS(grid, -1.0, noise), u, 0.02, 2e-4).final, first) > 1e-2


@pytest.mark.parametrize("length", [2 * np.pi, 11.0])
def test_a_plane_wave_turns_at_its_frequency(length, backend):
    grid = snls.Grid(16, length)
    u = snls.initial.plane_wave(grid, 3, 0.8)
    final = snls.solve(snls.SNLS(grid, 1.5, potential=0.3), u, 0.2, 1e-3, snls.AveragedResonance(), backend=backend)
    assert gap(final.final, u * np.exp(-0.2j * ((3 * grid.dk) ** 2 + 1.5 * 0.64 + 0.3))) < 1e-6


def test_a_soliton_keeps_its_shape():
    grid = snls.Grid(256, 50.0)
    u = snls.initial.soliton(grid, 1.2, -2.0)
    assert gap(snls.solve(snls.SNLS(grid, -2.0), u, 1.0, 1e-4).final, u * np.exp(1.44j)) < 1e-6
    assert (
        gap(snls.solve(snls.SNLS(grid, -2.0), u, 1.0, 1e-4, snls.AveragedResonance()).final, u * np.exp(1.44j)) < 1e-6
    )


def test_the_averaged_scheme_is_fifty_times_more_accurate_than_the_midpoint_rule():
    equation, u = setting(512, 4, theta=1.0, noise=snls.RealNoise(kappa=0.1))
    path = snls.BrownianPath(0, resolution=2**-16)
    fine = snls.solve(equation, u, 0.25, 2**-16, snls.AveragedResonance(), path).final
    midpoint, averaged = (
        rms(snls.solve(equation, u, 0.25, 2**-11, SCHEMES[name], path).final - fine)
        for name in ("midpoint", "averaged")
    )
    assert midpoint > 50 * averaged


def test_the_averaged_scheme_conserves_where_splitting_fails():
    equation, u = setting(1024, None, noise=None)
    averaged, strang = (snls.solve(equation, u, 50, 1e-2, SCHEMES[name]).final for name in ("averaged", "strang"))
    assert gap(snls.mass(averaged, equation.grid), snls.mass(u, equation.grid)) < 1e-11
    assert gap(snls.energy(averaged, equation), snls.energy(u, equation)) < 1e-3
    assert gap(snls.energy(strang, equation), snls.energy(u, equation)) > 1
