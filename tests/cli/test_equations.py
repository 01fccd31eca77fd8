"""`snls simulate --equation`."""

import re
import subprocess
from pathlib import Path
from unittest import mock

import numpy as np
import pytest
import torch
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

import snls_torch as snls
from snls_torch.equations.catalogue import EQUATIONS
from snls_torch.io.stored import store
from snls_torch.runs import driver, recorder
from tests.cli.test_crashes import start, steps_saved, two_ranks, wait_for_progress
from tests.support import arrays_in, assert_same_run, gap, snls_command

SMALL = "simulate --points 16 --samples 3 --dt 0.01 --t-end 0.1 --save-every 4 --seed 7 --initial rough"
GRID = snls.Grid(16)
RUNS = {  # the flags, the equation that they mean, and the drifts that TensorBoard shows
    "manakov": ("--gamma 0.02", snls.CoupledSNLS(GRID, noise=snls.PolarizationNoise(0.02)), {"mass"}),
    "coupled": (
        "--coupling 0.5 --fields 3 --scheme strang",
        snls.CoupledSNLS(GRID, noise=snls.RealNoise(), coupling=(1 + np.eye(3)) / 2, fields=3),
        {"mass", "mass_1", "mass_2", "mass_3"},
    ),
    "kdv": ("", snls.KdV(GRID, noise=snls.AdditiveNoise(kappa=0.2)), {"area"}),
    "wave": ("--mass 2 --noise none", snls.Wave(GRID, 2.0), {"energy", "momentum"}),
    "gross-pitaevskii": (
        "--g 2 --gamma 0.1 --temperature 0.5",
        snls.GrossPitaevskii(GRID, 2, None, 0, 0.1, 0.5),
        set(),
    ),
}
FURTHER = [name for name in EQUATIONS if name != "nls"]


@pytest.fixture(autouse=True)
def _in_a_scratch_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture
def _no_pictures(monkeypatch):
    monkeypatch.setattr(driver, "Board", mock.MagicMock())
    monkeypatch.setattr(driver, "plots", mock.MagicMock())


def flags_of(name):
    return f"{SMALL} --equation {name} {RUNS[name][0]}"


@pytest.mark.parametrize("name", RUNS)
def test_a_run_holds_what_solve_gives_and_shows_its_own_invariants(cli, name):
    cli.draws = True
    (own, equation, drifts), printed = RUNS[name], cli(flags_of(name), "--out a")
    u, scheme = snls.initial.rough(equation, samples=3, seed=7), snls.Strang() if "strang" in own else None
    solution = snls.solve(equation, u, 0.1, 0.01, scheme, snls.BrownianPath(7), save_at=[0, 0.04, 0.08, 0.1])
    run, events = arrays_in("a"), EventAccumulator("a").Reload()
    assert (run["u"].dtype, np.array_equal(run["u"], solution.u)) == (u.numpy().dtype, True)
    assert {tag[6:] for tag in events.Tags()["scalars"] if tag.startswith("drift/")} == drifts
    assert {*re.findall(r"(\w+) drift", printed)} == equation.conserved
    for key, values in snls.invariants(solution.u, equation).items():
        assert gap(run[key], values) < 1e-14
        assert events.Scalars(f"mean/{key}")[-1].value == pytest.approx(float(values[:, -1].mean()), rel=1e-6)
    onward = (snls.solve(equation, start, 0.2, 0.01).final for start in (snls.load_run("a"), solution))
    assert torch.equal(*onward)
    assert Path("a/summary.png").stat().st_size > 20_000


@pytest.mark.parametrize("name", FURTHER)
def test_the_defaults_run_quietly_and_are_accurate(cli, name, _no_pictures):  # noqa: PT019
    printed = cli("simulate --estimate-error --out a --equation", name)
    assert "warning" not in cli.errors.lower()
    assert float(re.search(r"final states: (\S+)", printed)[1]) < 0.05 * (2 * np.pi) ** 0.5


def test_a_wave_is_drawn_and_opens_in_xarray_with_an_axis_for_its_fields(cli):
    cli.draws = True
    cli(flags_of("wave"), "--out a")
    assert len(cli("plot a --sample 1").split()) == 4
    with pytest.importorskip("xarray").open_dataset("a/run.h5", engine="h5netcdf") as run:
        assert (run.u.dims, run.attrs["components"]) == (("sample", "time", "field", "x"), '["u", "u_t"]')


@pytest.mark.usefixtures("_no_pictures")
@pytest.mark.parametrize(
    "flags",
    [
        "--equation manakov --noise additive-complex --scheme strang --record-noise",
        "--equation kdv --dtype float32 --stats-only",
        "--equation wave --estimate-error --estimate-space-error",
    ],
)
def test_a_run_that_is_cut_short_extended_or_repeated_is_the_same(cli, flags, monkeypatch):
    cli(SMALL, flags, "--out whole")
    cli(SMALL, flags, "--out a --t-end 0.04")
    with monkeypatch.context() as patch:
        commits, sync = iter(range(2)), store.Sheet.publish

        def publish(sheet, name):
            if next(commits, None) is None:
                raise OSError(28, "No space left on device")
            sync(sheet, name)

        patch.setattr(store.Sheet, "publish", publish)
        cli(SMALL, flags, "--out a --resume", fails="No space")
    assert 4 < snls.load_run("a").stats.steps < 10
    cli(SMALL, flags, "--out a", fails="already holds a run")
    cli("simulate --out a --resume")
    cli("simulate --config a/run.h5 --out b")
    assert_same_run("a", "whole")
    assert_same_run("b", "whole")
    cli("simulate --initial a/run.h5 --t-end 0 --out c", flags.replace("--stats-only", ""))
    assert np.array_equal(arrays_in("c")["u"][:, 0], arrays_in("a")["final"])
    cli("simulate --initial a/run.h5 --out d --equation coupled --fields 3", fails="That run, of .* needs the fields")
    cli("simulate --out a --resume --equation nls", fails="cannot become one of nls")
    cli("learn-noise a --out e", fails="(Too little data|kept statistics only)")


@pytest.mark.usefixtures("_no_pictures")
@pytest.mark.parametrize("name", FURTHER)
def test_a_run_that_is_killed_resumes_bit_for_bit(cli, name):
    flags = f"{flags_of(name)} --dt 1e-4 --t-end 20 --save-every 500"
    cli(flags, "--out whole")
    with start(snls_command(*flags.split(), "--out", "a")) as process:
        wait_for_progress(process, Path("a"))
        process.kill()
    assert 0 < steps_saved(Path("a")) < steps_saved(Path("whole"))
    cli(flags, "--out a --resume")
    assert_same_run("a", "whole")


@pytest.mark.usefixtures("_no_pictures")
@pytest.mark.parametrize(("name", "key"), [("manakov", "gamma"), ("kdv", "lam"), ("wave", "mass")])
def test_a_config_reads_exponents_and_names_the_nearest_key(cli, name, key):
    Path("a.yaml").write_text(f"equation: {name}\n{key}: 1e-3")
    cli(SMALL, "--config a.yaml --out a")
    cli(SMALL, f"--equation {name} --{key} 0.001 --out b")
    assert_same_run("a", "b")
    Path("a.yaml").write_text(f"equation: {name}\n{key}{key[-1]}: 1e-3")
    cli(SMALL, "--config a.yaml --out c", fails=f"Did you mean '{key}'")


@pytest.mark.usefixtures("_no_pictures")
@pytest.mark.parametrize("flags", [*map(flags_of, RUNS), "simulate --n 16384 --samples 1 --t-end 0 --initial rough"])
def test_a_run_is_the_same_on_any_number_of_threads(cli, flags, set_threads):
    """torchrun gives each rank one. MKL rounds short real transforms, and a single long one, differently on more."""
    for threads in (1, 3):
        set_threads(threads)
        cli(flags, "--out", threads)
        assert torch.get_num_threads() == threads
    assert_same_run("3", "1")


@pytest.mark.usefixtures("_no_pictures")
def test_samples_that_are_measured_on_several_threads_keep_their_order(cli, monkeypatch):
    cli(flags_of("wave"), "--out whole")
    monkeypatch.setattr(recorder, "POINTS_A_THREAD", 64)
    cli(flags_of("wave"), "--out a")
    found, expected = arrays_in("a"), arrays_in("whole")
    assert max(gap(found[name], expected[name]) for name in ("mass", "energy", "momentum", "spectrum")) < 1e-14


@pytest.mark.usefixtures("_no_pictures")
def test_two_ranks_equal_one_and_a_failed_sample_is_flagged(cli):
    u = snls.initial.rough(RUNS["wave"][1], samples=3).numpy()
    np.savez("u.npz", u=u * np.array([1, 1e3, 1])[:, None, None])
    flags = f"{SMALL} --equation wave --initial u.npz --on-failure flag"
    assert "FAILED: 1 of 3" in cli(flags, "--out one")
    subprocess.run(two_ranks(flags, "two"), check=True, capture_output=True, timeout=300)
    assert_same_run("two", "one")


@pytest.mark.usefixtures("_no_pictures")
def test_a_config_gives_a_matrix_and_the_laws_are_printed(cli):
    Path("a.yaml").write_text(
        "equation: CoupledSNLS\ncoupling:\n - [1, 2e-1]\n - [0.2, 1]\nnoise: additive\nscheme: strang"
    )
    printed = cli(SMALL, "--config a.yaml --out a")
    with snls.io.Run("a") as run:
        assert run.equation.coupling.tolist() == [[1, 0.2], [0.2, 1]]
    law = 2 * np.pi * (1 + 2 * 0.1 * 2 * sum(k**-4 for k in range(1, 8)))
    assert float(re.search(r"mean mass.*mean: (\S+)\)", printed)[1]) == pytest.approx(law, rel=1e-5)


@pytest.mark.parametrize(
    ("flags", "cause"),
    [
        ("--equation burgers", "equation should be 'nls', 'manakov', 'kdv', 'wave' or 'gross-pitaevskii'"),
        ("--equation kdv --noise real", "KdV cannot take RealNoise.*AdditiveNoise"),
        ("--equation wave --scheme midpoint", r"does not apply to Wave.*\(strang\)"),
        ("--equation kdv --potential 1", "kdv has no potential. That is for nls or manakov"),
        ("--mass 1", "nls has no mass. That is for wave"),
        ("--gamma 1", "for 2 coupled fields"),
        ("--equation manakov --noise polarization", "gamma need each other"),
        ("--equation manakov --coupling [[1,2],[3,1]]", "not symmetric"),
        ("--equation manakov --coupling [[1,2],[2]]", "must be a square matrix"),
        ("--equation manakov --coupling [[1,2],[2,1]] --fields 3", "3 fields need"),
        ("--equation wave --initial soliton", "Wave has no soliton"),
        ("--equation kdv --initial u.npy", "values are complex, but the equation is real"),
        ("--equation wave --initial u.npy", "the 2 fields u, u_t"),
    ],
)
def test_what_does_not_fit_is_refused_before_anything_is_written(cli, flags, cause):
    np.save("u.npy", snls.initial.rough(GRID))
    cli(SMALL, flags, "--out a", fails=cause)
    assert not Path("a").exists()
