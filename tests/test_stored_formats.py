"""Files that earlier releases wrote. Never make them anew: a new format gets a new folder."""

import json
import shutil
from pathlib import Path

import h5py
import numpy as np
import pytest
import torch

import snls_torch as snls
from tests.support import arrays_in, gap

FIXTURES = Path(__file__).parent / "fixtures" / "format-1"
GRID = snls.Grid(8, 5)
EQUATION = snls.SNLS(GRID, -0.5, snls.RealNoise(snls.spectra.PowerLaw(1), 0.5), 0.25)


def outputs(name):
    return torch.load(FIXTURES / "outputs.pt")[name]


class FirstOrderMidpoint(snls.ResonanceMidpoint):
    """As release 0.1 took a potential, which the run of format 1 has."""

    outside = "none"


def test_a_run_opens_and_its_seed_still_gives_its_states():
    stored, u0 = snls.load_run(FIXTURES / "run"), snls.initial.rough(GRID, samples=3, seed=11)
    assert stored.t.tolist() == [0, 0.04, 0.08, 0.12]
    again = snls.solve(EQUATION, u0, 0.12, 0.01, FirstOrderMidpoint(), snls.BrownianPath(11), save_at=stored.t)
    assert gap(again.u, stored.u) < 1e-12
    assert snls.io.read_state(FIXTURES / "run").grid == snls.Grid(8, 5, origin=0)


@pytest.mark.parametrize("start", ["config", "unfinished", "run"])
def test_a_config_runs_and_runs_go_on(cli, tmp_path, start):
    if start != "config":
        shutil.copytree(FIXTURES / start, tmp_path, dirs_exist_ok=True)
    cli("simulate --resume --t-end 0.16 --config", FIXTURES / "config.yaml", "--out", tmp_path)
    assert ("release 0.1" in cli.errors) == (start != "config")
    steps, u = {"config": 0, "unfinished": 5, "run": 12}[start], snls.initial.rough(GRID, samples=3, seed=11)
    before = snls.solve(EQUATION, u, steps * 0.01, 0.01, FirstOrderMidpoint(), snls.BrownianPath(11))
    assert (
        gap(arrays_in(tmp_path)["final"], snls.solve(EQUATION, before, 0.16, 0.01, snls.ResonanceMidpoint()).final)
        < 1e-12
    )
    kept = steps // 4 + 1
    assert gap(arrays_in(tmp_path)["u"][:, :kept], arrays_in(FIXTURES / "run")["u"][:, :kept]) < 1e-12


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
        file.attrs["format_version"] = 7
    with pytest.raises(ValueError, match="format 7, from a newer"):
        snls.load_run(tmp_path)


def test_a_surrogate_of_format_1_goes_on_training(tmp_path):
    shutil.copy(FIXTURES / "local_term.ckpt", tmp_path / "model.ckpt")
    data, saved = snls.learn.StoredData(FIXTURES / "dataset"), torch.load(tmp_path / "model.ckpt")
    arguments = {**saved["hyper_parameters"], "physics": data.physics, "horizon": saved["global_step"] + 1}
    trainer = snls.learn.train(
        snls.learn.LocalTermSurrogate(**arguments), data, tmp_path, True, enable_progress_bar=False
    )
    assert trainer.global_step == saved["global_step"] + 1


def test_a_run_of_format_1_resumes_with_files_whose_x_it_had_shifted(cli, tmp_path):
    x = GRID.x - 2.5
    np.savez(tmp_path / "a.npz", x=x, u=snls.initial.rough(GRID), V=x**2)
    flags = "simulate --length 5 --scheme strang --dt 0.01 --resume --out", tmp_path / "a"
    cli(*flags, f"--t-end 0.02 --initial {tmp_path}/a.npz:x=none --potential {tmp_path}/a.npz:x=none")
    with h5py.File(tmp_path / "a" / "run.h5", "r+") as file:
        settings = json.loads(file.attrs["settings"])
        old = {key: settings[key] for key in settings.keys() - {"origin", "first_step", "estimate_space_error"}}
        file.attrs.update(format_version=1, settings=json.dumps(old))
    for t_end in (0.04, 0.06):
        cli(*flags, f"--t-end {t_end} --initial {tmp_path}/a.npz --potential {tmp_path}/a.npz")
    equation = snls.SNLS(GRID, noise=snls.RealNoise(), potential=x**2)
    assert (
        gap(
            arrays_in(tmp_path / "a")["final"][0],
            snls.solve(equation, snls.initial.rough(GRID), 0.06, 0.01, snls.Strang()).final,
        )
        < 1e-13
    )


def test_format_2_keeps_an_origin_and_the_noise_that_was_used():
    folder, grid = FIXTURES.with_name("format-2"), snls.Grid(8, 5, -2.5)
    equation = snls.SNLS(grid, noise=snls.RealNoise(), potential=0.25)
    whole = snls.solve(equation, snls.initial.rough(grid, samples=2, seed=11), 0.1, 0.01, path=snls.BrownianPath(11))
    with snls.io.Run(folder / "run") as run:
        assert (run.grid, run.noise_used(), run.read("double_final").shape) == (grid, {11: 10}, (2, 16))
        assert gap(run.read("final"), whole.final) < 1e-12
    assert snls.learn.load_checkpoint(folder / "noise.ckpt").grid == grid


def test_a_run_of_format_2_goes_on_as_the_cubic_equation(cli, tmp_path):
    shutil.copytree(FIXTURES.with_name("format-2") / "run", tmp_path, dirs_exist_ok=True)
    before = snls.load_run(tmp_path)
    cli("simulate --resume --t-end 0.08 --out", tmp_path)
    equation = snls.SNLS(snls.Grid(8, 5, -2.5), noise=snls.RealNoise(), potential=0.25)
    assert gap(snls.load_run(tmp_path).final, snls.solve(equation, before, 0.08, 0.01).final) < 1e-12


@pytest.mark.parametrize(
    ("name", "equation", "bound"),
    [
        ("manakov", snls.CoupledSNLS(snls.Grid(8), 1, snls.PolarizationNoise(0.02), None, [[1, 0.5], [0.5, 1]]), 1e-12),
        ("wave", snls.Wave(snls.Grid(8), 1.0, noise=snls.AdditiveNoise(kappa=0.2)), 1e-6),
    ],
)
def test_format_3_keeps_an_equation_and_its_seed_still_gives_its_states(name, equation, bound):
    stored, u0 = snls.load_run(FIXTURES.with_name("format-3") / name), snls.initial.rough(equation, samples=2, seed=11)
    assert gap(snls.solve(equation, u0, 0.04, 0.01, path=snls.BrownianPath(11), save_at=stored.t).u, stored.u) < bound


@pytest.mark.parametrize("name", ["condensate", "solid"])
def test_format_5_keeps_several_axes_and_goes_on_with_its_seed_s_noise(name, cli, tmp_path):
    if name == "solid":
        equation = snls.SNLS(snls.Grid((4, 5, 4)), noise=snls.RealNoise(kappa=0.5))
        u0 = snls.initial.rough(equation, samples=2, seed=11)
    else:
        grid = snls.Grid((6, 4), (8, 6), (-4, -3))
        equation = snls.GrossPitaevskii(grid, 20.0, lambda x, y: x**2 / 2 + 2 * y**2, 3.0, 0.1, 0.2, cutoff=2)
        u0 = snls.ground_state(equation, 2.0).expand(2, 6, 4)
    shutil.copytree(FIXTURES.with_name("format-5") / name, tmp_path, dirs_exist_ok=True)
    times = [0, 0.02, 0.04, 0.06]
    again = snls.solve(equation, u0, 0.06, 0.01, path=snls.BrownianPath(11), save_at=times, backend="torch")
    assert gap(snls.load_run(tmp_path).u, again.u[:, :3]) < 1e-9
    cli("simulate --resume --t-end 0.06 --out", tmp_path)
    assert gap(snls.load_run(tmp_path).u, again.u) < 1e-9


def test_format_6_keeps_what_was_chosen_for_an_error_and_goes_on(cli, tmp_path):
    shutil.copytree(FIXTURES.with_name("format-6") / "run", tmp_path, dirs_exist_ok=True)
    stored, equation = snls.load_run(tmp_path), snls.SNLS(snls.Grid(8), noise=snls.RealNoise(kappa=0.1))
    assert stored.scheme == snls.GaussSplitting()
    assert 1e-4 < stored.accuracy.estimate <= stored.accuracy.asked == 1e-3
    cli("simulate --resume --t-end 1 --out", tmp_path)
    u0, options = snls.initial.rough(equation, samples=2, seed=11), {"path": snls.BrownianPath(11), "backend": "torch"}
    assert (
        gap(snls.load_run(tmp_path).final, snls.solve(equation, u0, 1, stored.dt, stored.scheme, **options).final)
        < 1e-12
    )


def test_a_run_that_is_closed_says_so():
    with snls.io.Run(FIXTURES / "run") as run:
        assert run.read("final").shape == (3, 8)
    with pytest.raises(ValueError, match="has been closed"):
        run.read("final")


def test_checkpoints_of_format_5_give_what_they_did():
    folder = FIXTURES.with_name("checkpoints-5")
    saved, equation = torch.load(folder / "outputs.pt"), snls.learn.load_checkpoint(folder / "noise.ckpt").equation
    assert gap(snls.solve(equation, saved["start"], 0.1, 0.05, backend="torch").final, saved["noise"]) < 1e-12
    batch = snls.learn.SimulatedData({"n": 16, "samples": 12, "t_end": 0.04, "dt": 0.01, "save_every": 4}).pairs(
        range(1)
    )
    model = snls.learn.load_checkpoint(folder / "coarse.ckpt")
    assert gap(model(batch["before"], batch["increments"], batch["areas"]), saved["coarse"]) < 1e-11


def test_a_noise_of_format_1_goes_on_training(tmp_path):
    shutil.copy(FIXTURES / "noise.ckpt", tmp_path / "model.ckpt")
    saved, t = torch.load(tmp_path / "model.ckpt"), torch.arange(3).double() / 10
    module = snls.learn.NoiseLearner(8, horizon=saved["global_step"] + 1)
    u = snls.solve(module.equation, snls.initial.rough(module.grid, samples=16), 0.2, 0.05, save_at=t).u.detach()
    data = snls.learn.SnapshotData(snls.io.Trajectories(u, t, module.grid))
    trainer = snls.learn.train(module, data, tmp_path, True, enable_progress_bar=False)
    assert trainer.global_step == saved["global_step"] + 1
