"""Fits to abs(u)^2 alone."""

from dataclasses import replace

import numpy as np
import pytest
import torch

import snls_torch as snls
from snls_torch import learn
from tests.learn.test_equations import GRID, PHI, PLANE, QUICK, assert_near, observed
from tests.support import gap

pytestmark = pytest.mark.filterwarnings("error::snls_torch.FitWarning")


@pytest.fixture(scope="module")
def data():
    return observed(snls.SNLS(GRID, 1.5, snls.RealNoise(PHI)), intensity=True, frames=4, samples=128, measurement=0.003)


def test_all_but_a_common_phase_is_found_with_frames_lost(data):
    frames = data.u.clone()
    frames[::3, 2] = frames[5] = torch.nan
    with pytest.warns(UserWarning, match="left out, which leaves 127 trajectories"):
        fit = learn.fit_noise(replace(data, u=frames), learn="lam,potential:1", **QUICK)
    assert fit.undetermined == ["phi[0]", "potential_mean"]
    assert_near([part[1:4] for part in fit.spectrum], PHI[1:4], 0.02)
    assert_near(fit.parameters["lam"], 1.5, 0.1)
    assert_near(fit.parameters["potential"], 0.0, 0.2)
    assert fit.module.floor == pytest.approx(0.003**2 / 8, rel=0.25)


def test_the_command_reads_intensities_beside_their_state_and_those_of_a_run(cli, data, tmp_path):
    np.savez(tmp_path / "a.npz", intensity=data.u[:, 1:], t=data.t[1:], x=GRID.x, u0=data.initial, lam=1.5)
    printed = cli("learn-noise", tmp_path / "a.npz", "--intensity --steps 3 --out", tmp_path)
    assert "cannot determine phi[0]\ntest of fit: passed" in printed
    assert_near(
        torch.tensor(np.loadtxt(tmp_path / "spectrum.csv", delimiter=",", skiprows=1)[1:4, 1:].T), PHI[1:4], 0.02
    )
    assert snls.io.read_spectrum(tmp_path / "spectrum.csv", GRID).isfinite().all()
    np.savez(tmp_path / "b.npz", I=data.u, t=data.t, x=GRID.x)
    cli("learn-noise", tmp_path / "b.npz", "--intensity --out", tmp_path / "b", fails="need the state at t = 0")
    np.save(tmp_path / "start.npy", data.initial)
    for source in ("b.npz", "b.npz:intensity=I"):
        found = snls.io.read_trajectories(tmp_path / source, initial=tmp_path / "start.npy")
        assert (gap(found.u, data.u) < 1e-15, gap(found.initial, data.initial)) == (True, 0)
    cli("simulate --equation manakov --n 8 --samples 3 --t-end 0.002 --out", tmp_path / "run")
    u, run = snls.load_run(tmp_path / "run").u, snls.io.read_trajectories(tmp_path / "run", intensity=True)
    assert (gap(run.u, u.abs().square().sum(2)) < 1e-15, gap(run.initial, u[:, 0])) == (True, 0)


def test_additive_noise_shows_its_mean_too_in_two_dimensions():
    equation = snls.SNLS(PLANE, noise=snls.AdditiveNoise(lambda k: 0.05 / (1 + k), complex=True))
    frames = observed(equation, snls.Strang(), intensity=True, frames=2, theta=2.5, steps=50)
    fit = learn.fit_noise(frames, equation=equation, model="power-law", **QUICK)
    assert not fit.undetermined
    assert_near([part[0] for part in fit.spectrum], 0.05, 0.02)


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        (lambda d: {"u": d.u[:20], "initial": d.initial[:20]}, "Too little data: 20 trajectories"),
        (lambda d: {"initial": d.initial[:3]}, "3 initial states for 128"),
        (lambda d: {"initial": d.initial.roll(1, 0)}, "order of the samples"),
        (lambda d: {"initial": None}, "give the `initial` state"),
        (lambda d: {"u": d.u[:, [0, 1, 3, 4]], "t": d.t[:4]}, r"missing, the first after t = 0\.1"),
    ],
)
def test_bad_intensities_name_the_cause(data, change, cause):
    with pytest.raises(ValueError, match=cause):
        learn.fit_noise(replace(data, **change(data)), lam=1.5, **QUICK)


def test_another_lam_fails_the_test_of_fit():
    frames = observed(snls.SNLS(GRID, 1.5, snls.RealNoise(PHI / 5)), intensity=True, frames=2)
    with pytest.warns(snls.FitWarning, match="another lam"):
        learn.fit_noise(frames, lam=2.5, **QUICK)
