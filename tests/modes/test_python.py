"""Modes of the Python interface and of the readers that the manual names."""

import numpy as np
import pytest
import torch

import snls_torch as snls
from snls_torch import optics
from tests.support import CATALOGUE, SCHEMES, assert_mean, gap, silence

GRID = snls.Grid(8)
U = snls.initial.rough(GRID, samples=2)


@pytest.mark.parametrize("gradient", ["reversible", "stored", "unrolled"])
@pytest.mark.parametrize("name", sorted(CATALOGUE.keys() - SCHEMES.keys()))
def test_the_remaining_schemes_have_every_gradient_mode(name, gradient):
    def final(lam):
        equation = snls.SNLS(GRID, lam, snls.AdditiveNoise())
        return snls.solve(equation, U, 0.02, 0.01, CATALOGUE[name], gradient=gradient, backend="torch").final

    assert torch.autograd.gradcheck(final, torch.tensor(0.7).double().requires_grad_(), fast_mode=True)


def test_an_expectation_that_is_not_shared_joins_no_other_rank(monkeypatch):
    def mean(**options):
        equation = snls.SNLS(GRID, noise=snls.RealNoise())
        return snls.expectation(lambda u: u[:, 0].real, equation, U[0], 0.1, 0.05, backend="torch", **options).value

    alone = mean()
    monkeypatch.setenv("RANK", "1")
    monkeypatch.setenv("WORLD_SIZE", "2")
    assert mean(shared=False) == alone
    assert not torch.distributed.is_initialized()


def test_a_fibre_with_distributed_gain_and_its_noise():
    grid = optics.window(64, 100.0)
    fibre = optics.Fibre(1550, loss=0.2, D=17)
    noise = snls.AdditiveNoise(snls.spectra.White(1.0), 1e-3, complex=True)
    equation = fibre.equation(grid, noise=noise, terms=[snls.terms.Damping(-fibre.alpha / 2)])
    u = optics.gaussian(grid, power=1e-3, width=10.0).expand(200, -1)
    masses = snls.mass(snls.solve(equation, u, 10.0, 1.0, backend="torch", watch=False).final, grid)
    modes = (grid.k.abs() <= 1).sum()
    assert_mean(masses, snls.mass(u[0], grid) + 1e-3**2 * grid.length * 10 * modes)


def test_the_wavelengths_are_those_of_the_shifted_modes():
    grid = optics.window(64, 10.0)
    u = optics.gaussian(grid, power=1.0, width=1.0, detuning=1.0)
    peak = torch.fft.fftshift(torch.fft.fft(u)).abs().argmax()
    assert optics.wavelengths(grid, 1550)[peak] == pytest.approx(1 / (1 / 1550 + 1 / 299792.458))


def test_options_name_a_modulus_a_phase_the_samples_and_a_potential(tmp_path):
    u = torch.stack([U, 1j * U], 1).numpy()
    sample, t, x = np.meshgrid([0, 1], [0, 0.5], GRID.x, indexing="ij")
    table = np.stack([sample, t, x, abs(u), np.angle(u), np.cos(x)], -1).reshape(-1, 6)
    np.savetxt(tmp_path / "a.csv", table, delimiter=",", header="c1,t,x,c2,c3,c4", comments="")
    found = snls.io.read_trajectories(f"{tmp_path / 'a.csv'}:sample=c1,abs=c2,phase=c3,V=c4")
    assert gap(found.u, u) < 1e-14
    assert gap(found.potential, GRID.x.cos()) < 1e-14


@pytest.mark.parametrize("grid", [GRID, snls.Grid((8, 6))])
@pytest.mark.parametrize(("name", "options"), [("u", "V=well"), ("light", "light,V=well"), ("light", "V=well,u=light")])
def test_an_option_names_the_potential_beside_snapshots(tmp_path, grid, name, options):
    u = snls.initial.rough(grid, samples=6).unflatten(0, (2, 3))
    well = torch.rand(grid.shape, dtype=torch.float64)
    axes = {letter: axis.x for letter, axis in zip("xy", grid.axes, strict=False)}
    np.savez(tmp_path / "a.npz", t=[0, 0.1, 0.2], well=well, V=-well, **axes, **{name: u})
    with silence():
        found = snls.io.read_trajectories(f"{tmp_path / 'a.npz'}:{options}", dimensions=grid.ndim)
    assert torch.equal(found.u, u)
    assert torch.equal(found.potential, well)


def test_options_name_a_potential_the_modes_of_a_spectrum_and_a_third_axis(tmp_path):
    np.savez(tmp_path / "v.npz", x=GRID.x, well=GRID.x.cos(), other=GRID.x.sin())
    assert gap(snls.io.read_potential(f"{tmp_path / 'v.npz'}:V=well", GRID), GRID.x.cos()) == 0

    np.savez(tmp_path / "phi.npz", which=[3, 1], size=[0.3, 0.1])
    assert snls.io.read_spectrum(f"{tmp_path / 'phi.npz'}:mode=which,phi=size", GRID).tolist() == [0, 0.1, 0, 0.3, 0]

    grid = snls.Grid((4, 5, 6), (4, 10, 3))
    u = snls.initial.rough(grid)
    np.savez(tmp_path / "u.npz", u=u, x=grid.axes[0].x, y=grid.axes[1].x, height=grid.axes[2].x)
    state = snls.io.read_state(f"{tmp_path / 'u.npz'}:z=height", n=(None, None, None))
    assert state.grid == grid
    assert gap(state.u, u) == 0
