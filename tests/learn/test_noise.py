from dataclasses import replace

import numpy as np
import pytest
import torch
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

import snls_torch as snls
from experiments.learning.noise import BASIS, GRID, PHI, QUIET, snapshots
from snls_torch import learn
from tests.support import assert_mean, gap, rms

pytestmark = pytest.mark.filterwarnings("error::snls_torch.FitWarning")  # every sound fit here must pass its test


@pytest.fixture(scope="module")
def data():
    return snapshots(snls.RealNoise(PHI))


def covered(spectrum, truth):
    return int(((spectrum.low <= truth) & (truth <= spectrum.high))[:16].sum())


def test_the_command_recovers_a_spectrum_that_then_drives_a_run(cli, data, tmp_path):
    np.savez(tmp_path / "a.npz", u=data.u.numpy().T, t=data.t.float(), x=GRID.x.float())
    printed = cli("learn-noise", tmp_path / "a.npz", "--accelerator auto --steps 40 --out", tmp_path)
    assert "u (32, 9, 128) as (x, time, sample)" in printed
    assert "test of fit: passed" in printed
    table = np.genfromtxt(tmp_path / "spectrum.csv", delimiter=",", names=True)
    assert (table.dtype.names, table["mode"].tolist()) == (("mode", "phi", "low", "high"), list(range(17)))
    phi, low, high = (torch.tensor(table[name].copy())[:16] for name in ("phi", "low", "high"))
    assert rms(phi / PHI[:16] - 1) < 0.04
    assert ((high - low) / phi).max() < 0.2
    assert ((low <= PHI[:16]) & (PHI[:16] <= high)).sum() >= 13
    assert "train/loss" in EventAccumulator(str(tmp_path)).Reload().Tags()["scalars"]
    assert gap(learn.load_checkpoint(tmp_path).noise.amplitude(GRID, GRID.x)[:16], phi) < 1e-7
    cli("learn-noise", tmp_path / "a.npz", "--out", tmp_path, fails="already holds")
    cli("simulate --n 32 --t-end 0 --spectrum", tmp_path / "spectrum.csv", "--out", tmp_path / "run")
    assert gap(snls.io.Run(tmp_path / "run").read("phi")[:16], phi) < 1e-15


@pytest.mark.parametrize("loss", ["whittle", "energy"])
def test_training_alone_finds_the_spectrum_from_a_flat_start(loss):
    truth = 0.1 + PHI / 2
    module = learn.NoiseLearner(
        32, loss=loss, simulations=8, learning_rate=0.08, horizon=120, dt=0.034, reference_dt=0.02
    )
    learn.train(module, learn.SnapshotData(snapshots(snls.RealNoise(truth))), **QUIET)
    assert rms(module.noise.amplitude(GRID, GRID.x).detach()[:16] / truth[:16] - 1) < 0.08


def test_lam_uneven_times_measurement_noise_and_missing_snapshots():
    data = snapshots(snls.RealNoise(PHI), 64, seed=1, measurement=0.01)
    data.u[3, 2, 5] = np.nan
    kept = [0, 1, 2, 4, 5, 6, 8]
    with pytest.warns(UserWarning, match="1 snapshots hold NaN"):
        fit = learn.fit_noise(replace(data, u=data.u[:, kept], t=data.t[kept]), lam=0.0, learn="lam", steps=40, **QUIET)
    assert fit.lam == pytest.approx(1, abs=0.05)
    assert covered(fit.spectrum, PHI) >= 13


def test_a_power_law():
    truth = snls.RealNoise(snls.spectra.PowerLaw(1.3), 0.6)
    fit = learn.fit_noise(snapshots(truth, 48), model="power-law", steps=25, **QUIET)
    assert fit.module.covariance_model.exponent.item() == pytest.approx(1.3, abs=0.04)
    assert fit.spectrum.phi[1] == pytest.approx(0.6, rel=0.05)


def test_modes_that_the_data_cannot_see_get_wide_intervals():
    truth = torch.where(torch.arange(17) < 5, PHI, 1e-4)
    spectrum = learn.fit_noise(snapshots(snls.RealNoise(truth), measurement=0.03), steps=40, **QUIET).spectrum
    assert (spectrum.low[5:16] < 0.5 * spectrum.high[5:16]).all()
    assert covered(spectrum, truth) >= 14


def test_a_covariance_that_is_not_stationary():
    fit = learn.fit_noise(snapshots(snls.BasisNoise(BASIS), 128), model="low-rank", steps=90, **QUIET)
    assert (fit.module.noise.covariance(GRID) - BASIS.T @ BASIS).norm() < 0.15 * (BASIS.T @ BASIS).norm()


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        (lambda u: u[:3], "Too little data: 24 transitions"),
        (lambda u: u * np.nan, "hold NaN"),
        (lambda u: u * (1 + torch.arange(9) % 2)[:, None], "mass changes too much"),
        (lambda u: u.flatten(0, 1)[torch.randperm(128 * 9)].reshape(u.shape), "nothing in common"),
    ],
)
def test_useless_data_name_the_cause(data, change, cause):
    with pytest.raises(ValueError, match=cause):
        learn.fit_noise(replace(data, u=change(data.u)), **QUIET)


@pytest.mark.parametrize("loss", [learn.whittle_loss, learn.energy_score])
def test_a_loss_has_no_gradient_in_the_mean_at_the_truth_alone(loss):
    def gradients(scale):
        scales = torch.full((20000, 1, 1), scale, requires_grad=True)
        observed, simulated = torch.randn(20000, 2, dtype=torch.cfloat), torch.randn(20000, 8, 2, dtype=torch.cfloat)
        return 20000 * torch.autograd.grad(loss(observed, scales * simulated), scales)[0].ravel()

    assert_mean(gradients(1.0), 0.0)
    assert gradients(0.9).mean() < -0.02 < 0.02 < gradients(1.1).mean()


@pytest.mark.parametrize(
    ("terms", "decay", "fault"),
    [
        ({"terms": [snls.terms.Quintic(0.2)]}, 0, "further term"),
        ({"potential": torch.cos}, 0, "further term"),
        ({"potential": lambda t, x: torch.cos(x - 10 * t)}, 0, "further term"),
        ({"lam": 1.5, "noise": snls.RealNoise(PHI / 5)}, 0, "another lam"),
        ({}, 0.2, "mass falls steadily"),
    ],
)
def test_a_term_that_the_model_lacks_fails_the_test_of_fit(terms, decay, fault):
    t, u = 0.1 * torch.arange(5).double(), snls.initial.rough(GRID, samples=32)
    u = snls.solve(snls.SNLS(GRID, **terms), u, 0.4, 1e-3, save_at=t).u * torch.exp(-decay * t[:, None])
    with pytest.warns(snls.FitWarning, match=fault):
        fit = learn.fit_noise(snls.io.Trajectories(u, t, GRID), steps=10, **QUIET)
    assert str(fit.goodness).startswith("FAILED")


def test_one_trajectory_shows_a_potential_that_changes_in_time():
    t, equation = 0.1 * torch.arange(65).double(), snls.SNLS(GRID, potential=lambda t, x: torch.cos(x - 10 * t))
    u = snls.solve(equation, snls.initial.rough(GRID, samples=1), 6.4, 2e-3, save_at=t).u
    with pytest.warns(snls.FitWarning, match="further term"):
        learn.fit_noise(snls.io.Trajectories(u, t, GRID), steps=10, **QUIET)
