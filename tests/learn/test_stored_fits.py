"""Fits of `snapshots.npz` that were stopped after 3 of 6 steps. Formats 1 and 5 stored `learn_lam=True`."""

import shutil
from dataclasses import replace

import pytest
import torch

import snls_torch as snls
from snls_torch import learn
from tests.support import ROOT, gap

FIXTURES = ROOT / "tests" / "fixtures" / "stopped-fits"
NAMES = {1: ["lam"], 5: ["lam", "dispersion"], 6: ["lam", "dispersion"]}
OPTIONS = {"steps": 6, "resume": True, "enable_progress_bar": False}

# phi_1 to phi_3 after the sixth step, as the last release with `learn_lam` had them.
TRAINED = {
    1: [0.466769867, 0.122634952, 0.053554833],
    5: [0.469720134, 0.141786836, 0.045489275],
    6: [0.469720134, 0.141786836, 0.045489275],
}


@pytest.fixture(scope="module")
def data():
    return snls.io.read_trajectories(FIXTURES / "snapshots.npz")


@pytest.mark.parametrize("version", NAMES)
def test_a_checkpoint_opens_with_its_learned_lam(version):
    path = FIXTURES / f"format-{version}.ckpt"
    module = learn.load_checkpoint(path)
    assert module.hparams["learn"] == NAMES[version]
    assert module.equation.lam.requires_grad
    assert module.equation.lam == torch.load(path)["state_dict"]["equation.lam"]


@pytest.mark.parametrize("version", NAMES)
def test_a_fit_goes_on_as_it_would_have(version, data, tmp_path):
    shutil.copy(FIXTURES / f"format-{version}.ckpt", tmp_path / "model.ckpt")
    fit = learn.fit_noise(data, tmp_path, learn=NAMES[version][::-1], **OPTIONS)
    assert fit.trained[1:4].tolist() == pytest.approx(TRAINED[version], abs=1e-8)
    assert [*fit.parameters] == NAMES[version]
    assert learn.load_checkpoint(tmp_path).equation.lam == fit.lam


def test_a_fit_goes_on_through_round_off_but_not_with_other_unknowns_or_data(data, tmp_path):
    shutil.copy(FIXTURES / "format-5.ckpt", tmp_path / "model.ckpt")
    with pytest.raises(ValueError, match=r"Cannot resume.* learn,"):
        learn.fit_noise(data, tmp_path, learn="dispersion", **OPTIONS)
    with pytest.raises(ValueError, match=r"Cannot resume.* scales"):
        learn.fit_noise(replace(data, u=1.001 * data.u), tmp_path, learn=NAMES[5], **OPTIONS)
    fit = learn.fit_noise(replace(data, u=(1 + 1e-13) * data.u), tmp_path, learn=NAMES[5], **OPTIONS)
    assert gap(fit.trained[1:4], TRAINED[5]) < 1e-8
