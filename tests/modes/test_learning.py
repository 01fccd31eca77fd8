"""Modes of `snls learn-noise` and `snls surrogate` that the manual or `--help` names."""

import functools
from pathlib import Path

import numpy as np
import pytest
import torch

import snls_torch as snls
from experiments.learning.cases import Case
from snls_torch import learn
from tests.support import gap

pytestmark = pytest.mark.filterwarnings("error::snls_torch.FitWarning")
GRID = snls.Grid(8)
NOISE = snls.RealNoise(snls.spectra.PowerLaw(1.0), 0.2)
PHI = 0.2 / np.arange(1, 4)


@pytest.fixture(autouse=True)
def _in_a_scratch_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def observed(equation, **options):
    return Case(equation, {}, {}, snls.GaussSplitting(), samples=32, steps=20, **options).data()


def save(data, **arrays):
    np.savez("a.npz", **{"u": data.u, "t": data.t, "x": data.grid.x} | arrays)


def spectrum(folder="fit"):
    return np.loadtxt(f"{folder}/spectrum.csv", delimiter=",", skiprows=1)[1:4, 1]


def test_a_power_law_by_the_energy_score_with_a_lam_and_a_seed(cli):
    save(observed(snls.SNLS(GRID, -0.5, NOISE)))
    flags = "--model power-law --loss energy --lam -0.5 --length 6.283185307179586 --seed 3 --steps 2 --out fit"
    assert "lam = -0.5\n" in cli("learn-noise a.npz", flags)
    module = learn.load_checkpoint("fit")
    assert isinstance(module.covariance_model, learn.PowerLawSpectrum)
    assert (module.hparams["loss"], module.seed) == ("energy", 3)
    assert spectrum() == pytest.approx(PHI, rel=0.15)

    cli("learn-noise a.npz --resume", flags, "--steps 4")
    assert torch.load("fit/model.ckpt")["global_step"] == 4


def test_a_low_rank_model_writes_a_basis_that_drives_a_run(cli):
    basis = 0.2 * torch.stack([1 + GRID.x.cos(), GRID.x.sin()])
    save(observed(snls.SNLS(GRID, noise=snls.BasisNoise(basis))))
    cli("learn-noise a.npz --model low-rank --rank 2 --steps 3 --out fit")
    cli("simulate --n 8 --t-end 0 --basis fit/basis.csv --out run")
    with snls.io.Run("run") as run:
        found = run.read("basis")
    assert found.shape == (2, 8)
    assert gap(found.T @ found, basis.T @ basis) < 0.25


@pytest.mark.parametrize(
    ("name", "truth", "gap_in_time"),
    [
        ("kdv", snls.KdV(GRID, 6.0, snls.AdditiveNoise(snls.spectra.PowerLaw(1.0), 0.2)), 0.01),
        ("wave", snls.Wave(GRID, 0.0, 1.0, snls.AdditiveNoise(snls.spectra.PowerLaw(1.0), 0.2)), 0.1),
        ("manakov", snls.CoupledSNLS(GRID, noise=NOISE), 0.1),
    ],
)
def test_the_equation_of_a_file(cli, name, truth, gap_in_time):
    save(observed(truth, gap=gap_in_time))
    assert "test of fit: passed" in cli("learn-noise a.npz --steps 1 --out fit --equation", name)
    assert np.loadtxt("fit/spectrum.csv", delimiter=",", skiprows=1)[0, 2] == 0  # mode 0 has no noise
    assert spectrum() == pytest.approx(PHI, rel=0.2)


def test_intensities_with_their_initial_states_in_another_file(cli):
    data = observed(snls.SNLS(GRID, noise=NOISE), frames=3)
    np.savez("a.npz", density=data.u.abs() ** 2, t=data.t, x=GRID.x)
    np.savez("start.npz", u=data.u[:, 0], x=GRID.x)
    assert "test of fit: passed" in cli("learn-noise a.npz --intensity --initial start.npz --steps 1 --out fit")
    assert spectrum() == pytest.approx(PHI, rel=0.4)


def test_a_given_noise_keeps_its_spectrum_and_has_its_strength_and_a_quintic_learned():
    data = observed(snls.SNLS(GRID, noise=NOISE, terms=[snls.terms.Quintic(0.3)]))
    start = snls.SNLS(GRID, noise=snls.RealNoise(snls.spectra.PowerLaw(1.0), 0.5))
    fit = learn.fit_noise(data, equation=start, noise="given", learn="quintic", steps=1, enable_progress_bar=False)
    found = {name: float(estimate.value) for name, estimate in fit.parameters.items()}
    assert found == pytest.approx({"kappa": 0.2, "quintic": 0.3}, rel=0.1)


def test_the_g_and_mu_of_a_condensate():
    truth = snls.GrossPitaevskii(GRID, 1.0, None, 2.0, 0.1, 0.05)
    start = snls.GrossPitaevskii(GRID, 0.7, None, 1.5, 0.1, 0.05)
    fit = learn.fit_noise(observed(truth), equation=start, learn="g,mu", steps=1, enable_progress_bar=False)
    found = {name: float(estimate.value) for name, estimate in fit.parameters.items()}
    assert found == pytest.approx({"g": 1.0, "mu": 2.0, "temperature": 0.05}, rel=0.15)


@pytest.mark.parametrize("model", ["local-term", "coarse", "fno"])
def test_a_surrogate_from_a_config_is_that_from_its_data_set_and_resumes(cli, model, monkeypatch):
    if model == "fno":
        pytest.importorskip("neuralop")
    Path("a.yaml").write_text("n: 8\nsamples: 4\nquintic: 0.3\ndt: 0.01\nt_end: 0.08\nsave_every: 4\n")
    cli("dataset --config a.yaml --out data")
    monkeypatch.setattr("matplotlib.figure.Figure.savefig", lambda *_: None)

    def trained(data, out, flags=""):
        cli(
            f"surrogate train {data} --model {model} --steps 4 --batch-size 4 --seed 5 --precision 64",
            flags,
            "--out",
            out,
        )
        return torch.cat([parameter.detach().ravel() for parameter in learn.load_checkpoint(out).parameters()])

    whole = trained("data", "whole")  # each batch is all the transitions, in another order than the config's
    assert gap(trained("a.yaml", "simulated"), whole) < (1e-3 if model == "fno" else 1e-8)
    assert cli("surrogate evaluate whole/model.ckpt a.yaml --out again").count("\nmodel ") == 1
    errors = [np.loadtxt(f"{out}/evaluation.csv", delimiter=",", skiprows=1, usecols=2) for out in ("again", "whole")]
    assert np.array_equal(*errors)

    with monkeypatch.context() as stopped:
        stopped.setattr(learn, "train", functools.partial(learn.train, max_steps=2))
        assert not torch.equal(trained("data", "resumed"), whole)
    assert torch.equal(trained("data", "resumed", "--resume"), whole)
