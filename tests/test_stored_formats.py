"""Files that earlier releases wrote. Never make them anew: a new format gets a new folder."""

import shutil
from pathlib import Path

import h5py
import pytest
import torch

import snls_torch as snls
from tests.support import arrays_in, gap

FIXTURES = Path(__file__).parent / "fixtures" / "format-1"
GRID = snls.Grid(8, 5)


def outputs(name):
    return torch.load(FIXTURES / "outputs.pt")[name]


def test_a_run_opens_and_its_seed_still_gives_its_states():
    equation = snls.SNLS(GRID, -0.5, snls.RealNoise(snls.spectra.PowerLaw(1), 0.5), 0.25)
    stored, u0 = snls.load_run(FIXTURES / "run"), snls.initial.rough(GRID, samples=3, seed=11)
    assert stored.t.tolist() == [0, 0.04, 0.08, 0.12]
    assert gap(snls.solve(equation, u0, 0.12, 0.01, path=snls.BrownianPath(11), save_at=stored.t).u, stored.u) < 1e-12


@pytest.mark.parametrize("start", ["config", "unfinished", "run"])
def test_a_config_runs_and_runs_go_on(cli, tmp_path, start):
    if start != "config":
        shutil.copytree(FIXTURES / start, tmp_path, dirs_exist_ok=True)
    cli("simulate --resume --t-end 0.16 --config", FIXTURES / "config.yaml", "--out", tmp_path)
    assert gap(arrays_in(tmp_path)["u"][:, :4], arrays_in(FIXTURES / "run")["u"]) < 1e-12


@pytest.mark.parametrize("name", ["local_term", "fno"])
def test_a_surrogate_predicts_what_it_did_from_the_data_set(name):
    if name == "fno":
        pytest.importorskip("neuralop")
    batch = snls.learn.StoredData(FIXTURES / "dataset").pairs(range(1))
    model = snls.learn.load_checkpoint(FIXTURES / f"{name}.ckpt")
    assert gap(model(batch["before"], batch["increments"], batch["areas"]), outputs(name)) < (
        1e-6 if name == "fno" else 1e-12
    )


def test_a_noise_checkpoint_and_a_layer_load():
    grid = snls.Grid(8)
    assert (
        gap(snls.learn.load_checkpoint(FIXTURES / "noise.ckpt").noise.amplitude(grid, grid.x), outputs("noise")) < 1e-14
    )
    layer = snls.SNLSLayer(
        snls.SNLS(grid, noise=snls.RealNoise(torch.nn.Parameter(torch.zeros(5).double()))), 0.02, 0.01
    )
    layer.load_state_dict(torch.load(FIXTURES / "layer.pt"))
    assert gap(layer(snls.initial.rough(grid)), outputs("layer")) < 1e-12


def test_a_newer_format_and_a_stray_view_are_refused(tmp_path):
    shutil.copy(FIXTURES / "unfinished" / "run.h5", tmp_path)
    with pytest.raises(ValueError, match=r"run\.part\.h5, which is not beside it"):
        snls.load_run(tmp_path)
    with h5py.File(tmp_path / "run.h5", "r+") as file:
        file.attrs["format_version"] = 2
    with pytest.raises(ValueError, match="format 2, from a newer"):
        snls.load_run(tmp_path)
