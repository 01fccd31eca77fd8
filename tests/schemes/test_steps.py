"""One step against its definition."""

import functools

import numpy as np
import pytest
import torch

import snls_torch as snls
from tests import direct_sums
from tests.support import CATALOGUE, SCHEMES, gap, setting

NOISES = {
    "none": lambda phi, x: None,
    "real": lambda phi, x: snls.RealNoise(phi),
    "complex": lambda phi, x: snls.ComplexNoise(phi),
    "additive": lambda phi, x: snls.AdditiveNoise(phi),
    "additive-complex": lambda phi, x: snls.AdditiveNoise(phi, complex=True),
    "basis": lambda phi, x: snls.BasisNoise(torch.stack([x.cos(), x / 9, (2 * x).sin(), x**0]) / 3),
}


def assert_equals_direct_sum(name, kind, n, length, dt, drawn=False):
    """A scheme in the catalogue needs a method of its name in `direct_sums.Sums`, or a tableau."""
    scheme, grid = CATALOGUE[name], snls.Grid(n, length)
    noise = NOISES[kind](0.3 / (1 + np.arange(n // 2 + 1.0)), grid.x)
    equation, u = setting(n, None, length, theta=1.0, lam=-0.7, noise=noise)
    record = snls.BrownianPath(3).record(grid, dt, dt, noise=noise)
    forcing = [direct_sums.noise_integrals(grid, noise, record) if noise else lambda f: 0, lambda f: 0]
    w, source = forcing[:: -1 if noise and noise.additive else 1]
    sums = direct_sums.Sums(grid, dt, source)
    tableau = getattr(scheme, "tableau", None)
    step = functools.partial(sums.runge_kutta, tableau) if tableau else getattr(sums, name.replace("-", "_"))
    expected = direct_sums.ifft(sums.flow(step(direct_sums.fft(u.numpy()), -0.7 * dt, w)))
    for backend in ("torch", "fused"):
        path = snls.BrownianPath(3) if drawn else record
        assert gap(snls.solve(equation, u, dt, dt, scheme, path, backend=backend).final, expected) < 1e-12


@pytest.mark.parametrize("dt", [1e-8, 1e-4, 1e-2, 0.1])
@pytest.mark.parametrize(("n", "length"), [(7, 2 * np.pi), (16, 2 * np.pi), (20, 9.0)])
@pytest.mark.parametrize("name", SCHEMES)
def test_a_step_equals_its_direct_sum(name, n, length, dt):
    assert_equals_direct_sum(name, "real", n, length, dt)


@pytest.mark.parametrize("kind", NOISES)
@pytest.mark.parametrize("name", CATALOGUE)
def test_every_scheme_with_every_noise_equals_its_direct_sum(name, kind):
    if name == "rk-euler" and kind in ("real", "complex", "basis"):
        with pytest.raises(ValueError, match="Stratonovich"):
            assert_equals_direct_sum(name, kind, 16, 7.0, 0.02)
    else:
        assert_equals_direct_sum(name, kind, 16, 7.0, 0.02, drawn=True)


def test_a_size_of_100_equals_its_direct_sum(backend):
    equation, u = setting(100, None, noise=None)
    sums = direct_sums.Sums(equation.grid, 1e-3)
    expected = sums.flow(sums.midpoint(direct_sums.fft(u.numpy()), 1e-3, lambda f: 0))
    assert gap(snls.solve(equation, u, 1e-3, 1e-3, backend=backend).final, direct_sums.ifft(expected)) < 1e-12


def test_the_midpoint_tableau_is_the_midpoint_rule():
    equation, u = setting()
    general = snls.solve(equation, u, 0.1, 0.01, snls.ResonanceRK(snls.tableaux.MIDPOINT))
    special = snls.solve(equation, u, 0.1, 0.01)
    assert gap(general.final, special.final) < 1e-12
    assert (special.stats.iterations < 0.7 * general.stats.iterations).all()


def defects(scheme):
    """How far one step is from keeping the mass and the symplectic form."""
    equation, u = setting(8, None)

    def step(parts):
        final = snls.solve(equation, torch.complex(*parts.chunk(2)), 0.05, 0.05, scheme).final
        return torch.cat([final.real, final.imag])

    start = torch.cat([u.real, u.imag])
    jacobian = torch.autograd.functional.jacobian(step, start)
    form = torch.kron(torch.tensor([[0.0, 1], [-1, 0]]), torch.eye(8)).double()
    return gap(step(start).norm(), start.norm()), gap(jacobian.T @ form @ jacobian, form)


TWO_HALVES = {"a": [[0.25, 0], [0.5, 0.25]], "b": [0.5, 0.5]}
SYMPLECTIC = [
    snls.tableaux.MIDPOINT,
    snls.tableaux.GAUSS,
    snls.Tableau(**TWO_HALVES, nodes=(0.0, 1.0)),
    snls.Tableau(**TWO_HALVES, a_noise=[[0.15, 0], [0.3, 0.35]], b_noise=[0.3, 0.7]),
    snls.Tableau([[0.5, 0], [1, 0.5]], [1, 1], c=[1, 0.5], p=[0, [0.0]]),
]


@pytest.mark.parametrize("tableau", SYMPLECTIC)
def test_a_tableau_that_meets_the_condition_keeps_mass_and_form(tableau):
    assert tableau.is_symplectic
    assert max(defects(snls.ResonanceRK(tableau))) < 1e-11


def test_a_tableau_that_does_not_loses_both():
    assert not snls.tableaux.HEUN.is_symplectic
    assert min(defects(SCHEMES["rk-heun"])) > 1e-5


@pytest.mark.parametrize("name", ["midpoint", "averaged", "strang", "gauss-splitting"])
def test_symplectic_schemes_keep_mass_and_form(name):
    assert max(defects(SCHEMES[name])) < 1e-11


def test_crank_nicolson_keeps_mass_but_not_the_form():
    mass, form = defects(snls.CrankNicolson())
    assert mass < 1e-12
    assert form > 1e-5


def test_without_padding_mass_drifts(backend):
    equation, u = setting(64, theta=1.0)

    def drift(padding):
        final = snls.solve(equation, u, 0.1, 1e-3, snls.ResonanceMidpoint(padding=padding), backend=backend).final
        return gap(snls.mass(final, equation.grid), snls.mass(u, equation.grid))

    assert drift(True) < 1e-13
    assert drift(False) > 1e-7


def test_the_unpadded_scheme_is_the_same_on_both_back_ends_and_differentiable():
    equation, u = setting(64, theta=0.5)

    def final(u, backend="fused"):
        return snls.solve(equation, u, 0.02, 0.01, snls.ResonanceMidpoint(padding=False), backend=backend).final

    assert gap(final(u), final(u, "torch")) < 1e-12
    assert torch.autograd.gradcheck(final, u.requires_grad_(), fast_mode=True, atol=1e-8, rtol=1e-6)


def test_iterating_on_the_laplacian_diverges_on_a_fine_grid(backend):
    equation, u = setting(512, 1)
    assert snls.solve(equation, u, 1e-4, 1e-4, snls.CrankNicolson(), backend=backend).stats.max_iterations < 10
    with pytest.raises(snls.ConvergenceError):
        snls.solve(equation, u, 1e-4, 1e-4, snls.CrankNicolson(invert_laplacian=False), backend=backend)
