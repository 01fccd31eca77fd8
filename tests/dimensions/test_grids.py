"""Grids of two and three axes: what lives on them, and what is refused."""

import math

import hypothesis
import pytest
import torch
from hypothesis import strategies as st

import snls_torch as snls
from snls_torch.model import memory
from tests.support import gap

GRID = snls.Grid((8, 6), length=(4, 3), origin=(-2, 0))
U = snls.initial.smooth(GRID)
shapes = st.lists(st.integers(4, 9), min_size=2, max_size=3).map(tuple)


def added_by(noise, grid, **options):
    """What an additive noise adds in one step, if nothing else acts."""
    equation, u = snls.SNLS(grid, 0.0, noise, dispersion=0.0), torch.zeros(grid.shape, dtype=torch.complex128)
    return 1j * snls.solve(equation, u, 0.1, 0.1, snls.Strang(), backend="torch", watch=False, **options).final


def test_a_grid_has_a_tuple_for_each_of_its_properties():
    (x, y), (kx, ky) = GRID.x, GRID.k
    assert (GRID.shape, GRID.dx, GRID.cell, GRID.volume) == ((8, 6), (0.5, 0.5), 0.25, 12)
    assert (x.shape, y.shape, x[0, 0], y[0, -1]) == ((8, 1), (1, 6), -2, 2.5)
    assert torch.equal(kx[:, 0], GRID.axes[0].k)
    assert torch.equal(ky[0], snls.Grid(6, 3).k)
    assert snls.Grid([8, 6], 4) == snls.Grid((8, 6), (4, 4), (0, 0))
    assert snls.Grid((8,), (4,)) == snls.Grid(8, 4)


@hypothesis.given(shapes, st.data(), st.booleans())
def test_a_mode_has_the_same_noise_on_every_grid_that_has_it(shape, data, is_complex):
    """Also on one of fewer axes, whose modes are those that are constant along the others."""
    other = data.draw(st.lists(st.integers(4, 9), min_size=1, max_size=len(shape)))
    noise = snls.AdditiveNoise(lambda k: 1 / (1 + k), complex=is_complex)
    first, second = (torch.fft.fftn(added_by(noise, snls.Grid(n)), norm="forward") for n in (shape, other))
    mode = [
        data.draw(st.integers(-((min(pair) - 1) // 2), (min(pair) - 1) // 2))
        for pair in zip(shape, other, strict=False)
    ]
    assert gap(first[(*mode, *[0] * (len(shape) - len(other)))], second[*mode]) < 1e-12


@hypothesis.given(shapes)
def test_random_data_are_the_same_in_any_batch_and_but_for_their_norm_on_any_grid(shape):
    u, finer = snls.initial.rough(snls.Grid(shape), samples=3), snls.initial.rough(snls.Grid([n + 2 for n in shape]))
    assert torch.equal(u[2], snls.initial.rough(snls.Grid(shape), first_sample=2))
    assert gap(u.abs().square().flatten(1).mean(1), [1.0] * 3) < 1e-14
    ratios = torch.fft.fftn(u[0])[*[slice(2)] * len(shape)] / torch.fft.fftn(finer)[*[slice(2)] * len(shape)]
    assert gap(ratios, ratios.flatten()[0].abs()) < 1e-12


@pytest.mark.parametrize("is_complex", [False, True])
def test_the_noise_has_its_covariance_and_its_modes_are_independent(is_complex):
    grid, noise = snls.Grid((5, 6), (3, 4)), snls.AdditiveNoise(lambda k: 1 / (1 + k), 2.0, complex=is_complex)
    draws = snls.BrownianPath(3).record(grid, 1.0, 1.0, 20_000, moments=1).increments.unflatten(-1, grid.shape)
    w = noise.field(noise.amplitude(grid, U), draws, grid.n).reshape(20_000, -1)
    assert w.is_complex() == is_complex
    assert gap(w.T @ w.conj() / 20_000, noise.covariance(grid).reshape(30, 30)) < 0.04


def test_a_gaussian_spectrum_has_unit_variance_and_its_length():
    grid = snls.Grid((24, 20), (12, 10))
    covariance = snls.RealNoise(snls.spectra.Gaussian(1.0)).covariance(grid)
    assert gap(covariance[0, 0, :3, :3], torch.exp(-(grid.x[0] ** 2 + grid.x[1] ** 2) / 2)[:3, :3]) < 1e-6


def test_a_record_is_the_path_and_serves_error_estimates():
    noise, path = (
        [snls.RealNoise(kappa=0.3), snls.BasisNoise(lambda x, y: torch.stack([x.cos(), y.sin()]))],
        snls.BrownianPath(2, 0.005),
    )
    equation, options = snls.SNLS(GRID, noise=noise), {"estimate_error": "space", "backend": "torch", "watch": False}
    drawn, recorded = (
        snls.solve(equation, U, 0.02, 0.01, path=p, **options)
        for p in (path, path.record(GRID, 0.02, 0.005, noise=noise))
    )
    assert gap(recorded.half_step.final, drawn.half_step.final) < 1e-13
    assert drawn.double_grid.final.shape == (16, 12)
    assert 0 < recorded.space_error().strong_error[-1] < drawn.space_error().strong_error[-1]
    with pytest.raises(ValueError, match="has 48 modes, but this noise on this grid needs 2"):
        snls.solve(snls.SNLS(GRID, noise=noise[1]), U, 0.02, 0.01, path=path.record(GRID, 0.02, 0.01))


def test_the_observables_of_a_plane_wave():
    u, k = snls.initial.plane_wave(GRID, (2, -1), 0.5), torch.tensor([math.pi, -2 * math.pi / 3], dtype=torch.float64)
    mass, square = 0.25 * 12, float(k @ k)
    assert gap(snls.mass(u, GRID), mass) < 1e-14
    assert gap(snls.momentum(u, GRID), mass * k) < 1e-14
    assert gap(snls.sobolev_norm(u, GRID), (mass * (1 + square)) ** 0.5) < 1e-14
    assert gap(snls.spectrum(u, GRID)[2, -1], 0.25) < 1e-14
    assert gap(snls.energy(u, snls.SNLS(GRID, 2.0, potential=3.0)), mass * (square / 2 + 0.125 + 1.5)) < 1e-14


@pytest.mark.parametrize(
    "potential",
    [
        lambda t, x, y: t * x * y**2,
        lambda x, y, t: t * x * y**2,
        lambda x, y, *, time: time * x * y**2,
        lambda z, x, y: z * x * y**2,
        lambda a, b, c: a * torch.stack([b, c**2]).prod(0),
    ],
)
def test_the_time_is_found_among_the_arguments(potential):
    assert gap(snls.SNLS(GRID, potential=potential).potential_values(U, 2.0), 2 * GRID.x[0] * GRID.x[1] ** 2) == 0


def solving(u=U, scheme=None, **arguments):
    return lambda: snls.solve(snls.SNLS(GRID, **arguments), u, 0.01, 0.01, scheme)


@pytest.mark.parametrize(
    ("attempt", "cause"),
    [
        (solving(U.T), r"u0 has shape \(6, 8\), but must end in the grid's shape \(8, 6\). Its axes are swapped"),
        (solving(U[0]), r"\(6,\), but .* \(8, 6\). An axis is missing"),
        (solving(potential=U.real.T), r"potential has shape \(6, 8\), but .* \(8, 6\). Its axes are swapped"),
        (solving(potential=U.real[0]), r"potential has shape \(6,\), but .* \(8, 6\). An axis is missing"),
        (solving(terms=[snls.terms.Source(U.T)]), r"source has shape \(6, 8\), but .* \(8, 6\)"),
        (solving(potential=lambda x: x), r"takes \(x\), but .* \(x, y\) or \(t, x, y\)"),
        (solving(potential=lambda t, x: x), r"takes \(t, x\), but"),
        (solving(potential=lambda x, y, z: x), r"takes \(x, y, z\), but"),
        (solving(dispersion=lambda a, b: 1 / (a - b)), "not finite at k = 0, 0"),
        (solving(noise=snls.RealNoise(torch.ones(5))), r"phi has shape \(5,\), but .* \(8, 6\)"),
        (solving(noise=snls.RealNoise(torch.arange(48.0).view(8, 6))), "phi must be even"),
        (solving(scheme=snls.ResonanceMidpoint()), "with 2 dimensions. It is one-dimensional. Use Strang"),
        (solving(scheme=snls.AveragedResonance()), "one-dimensional"),
        (solving(scheme=snls.ResonanceRK(snls.tableaux.GAUSS)), "one-dimensional"),
        (solving(scheme=snls.CrankNicolson()), "one-dimensional"),
        (lambda: snls.KdV(GRID), r"KdV is one-dimensional, but the grid has shape \(8, 6\)"),
        (lambda: snls.kernel_source(snls.SNLS(GRID)), "A CUDA kernel is one-dimensional"),
        (lambda: snls.recover_noise(U, U, snls.SNLS(GRID), 0.1), "recover_noise is one-dimensional"),
        (lambda: snls.optics.Fibre(1550, gamma=1.3, betas=[-20]).equation(GRID), "one-dimensional"),
        (lambda: snls.Grid((8, 8, 8, 8)), "one, two or three axes"),
        (lambda: snls.Grid((8, 3)), "n must be at least 4"),
        (lambda: snls.Grid((8, 8), (1, 2, 3)), "length has 3 entries, but the grid has 2 axes"),
        (lambda: snls.initial.plane_wave(GRID, (1, 3)), "from -3 to 2, not 3"),
    ],
)
def test_bad_input_is_refused_with_its_cause(attempt, cause):
    with pytest.raises(ValueError, match=cause):
        attempt()


def test_what_cannot_fit_in_memory_is_refused_with_its_size(monkeypatch):
    grid = snls.Grid((8192,) * 3)
    equation = snls.GrossPitaevskii(grid, 1.0, lambda x, y, z: x + y + z)
    for dtype in (torch.complex128, torch.float64):
        with pytest.raises(ValueError, match=r"needs 44 TB of memory, but .* is free"):
            snls.solve(equation, torch.zeros((), dtype=dtype).expand(grid.shape), 1.0, 0.1)
    for attempt in (snls.ground_state, snls.initial.smooth):
        with pytest.raises(ValueError, match=r"needs \S+ TB of memory"):
            attempt(equation)
    monkeypatch.setattr(memory, "available_memory", lambda: 10**7)
    with pytest.raises(ValueError, match=r"\(100, 8, 6\) that saves 200 times needs 15.4 MB"):
        snls.solve(snls.SNLS(GRID, torch.ones(100)), U, 200, 1, save_at=range(200))
