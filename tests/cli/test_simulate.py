import gc
import re
import tracemalloc
from pathlib import Path
from unittest import mock

import numpy as np
import pytest
import torch
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

import snls_torch as snls
from snls_torch.io.pictures import board, plots
from snls_torch.runs import driver
from tests.support import SCHEMES, arrays_in, assert_same_run, gap, python

SMALL = "simulate --n 16 --samples 3 --dt 0.01 --t-end 0.1 --save-every 4 --seed 7"
GRID = snls.Grid(16)


@pytest.fixture(autouse=True)
def _in_a_scratch_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def expected(noise=None, scheme=None, u=None, **terms):
    u = snls.initial.rough(GRID, samples=3, seed=7) if u is None else u
    equation = snls.SNLS(GRID, noise=noise or snls.RealNoise(), **terms)
    return snls.solve(equation, u, 0.1, 0.01, scheme, snls.BrownianPath(7), save_at=[0, 0.04, 0.08, 0.1])


def test_a_run_holds_what_solve_gives(cli, tmp_path):
    cli.draws = True
    printed, solution = cli(SMALL, "--out a"), expected()
    run, loaded = arrays_in("a"), snls.load_run("a")
    assert np.array_equal(run["u"], solution.u)
    assert (run["t"].tolist(), run["x"].tolist()) == ([0, 0.04, 0.08, 0.1], GRID.x.tolist())
    assert gap(run["mass"], snls.mass(solution.u, GRID)) < 1e-15
    assert gap(run["energy"], snls.energy(solution.u, snls.SNLS(GRID))) < 1e-15
    assert torch.equal(loaded.final, solution.final)
    assert torch.equal(loaded.stats.iterations, solution.stats.iterations)
    drift = abs(run["mass"] / run["mass"][:, :1] - 1).max(0)
    assert float(re.search(r"mass drift: (\S+)", printed)[1]) == pytest.approx(drift.max(), abs=3e-16)
    assert "tensorboard --logdir a" in printed
    events = EventAccumulator("a").Reload()
    assert [event.step for event in events.Scalars("drift/mass")] == [0, 4, 8, 10]
    assert [event.value for event in events.Scalars("drift/mass")] == pytest.approx(drift, abs=3e-16)
    law = run["energy"][:, 0].mean() + 0.1 * 2 * np.pi * sum(k**-2 for k in range(1, 8))
    assert events.Scalars("mean/energy_exact_law")[-1].value == pytest.approx(law)
    assert set(events.Tags()["images"]) == {"pictures/space_time", "pictures/spectrum"}
    assert len(cli("plot a").split()) == 4
    assert {path.suffix for path in (tmp_path / "a").glob("[sca]*")} == {".png", ".gif"}


def test_a_run_opens_in_xarray(cli):
    xarray = pytest.importorskip("xarray")
    cli(SMALL, "--out a")
    with xarray.open_dataset("a/run.h5", engine="h5netcdf") as run:
        assert run.u.dims == ("sample", "time", "x")
        assert np.array_equal(run.u.sel(time=0.1), expected().final)


@pytest.mark.parametrize(
    ("flags", "noise", "scheme"),
    [
        ("--scheme AveragedResonance --spectrum gaussian:0.5", snls.RealNoise(snls.spectra.Gaussian(0.5)), "averaged"),
        ("--scheme crank_nicolson --noise complex --kappa 0.5", snls.ComplexNoise(kappa=0.5), "crank-nicolson"),
        (
            "--scheme rk-gauss --noise additive --spectrum white:2",
            snls.AdditiveNoise(snls.spectra.White(2)),
            "rk-gauss",
        ),
        ("--config heun.yaml --noise none", snls.RealNoise(kappa=0), "rk-heun"),
        ("--scheme gauss-splitting --basis basis.npy", snls.BasisNoise(np.eye(16)[:3]), "gauss-splitting"),
    ],
)
def test_schemes_and_noises(cli, flags, noise, scheme):
    np.save("basis.npy", np.eye(16)[:3])
    Path("heun.yaml").write_text("tableau: {a: [[0, 0], [1, 0]], b: [0.5, 0.5]}")
    cli(SMALL, flags, "--out a")
    assert gap(arrays_in("a")["u"], expected(noise, SCHEMES[scheme]).u) < 1e-13


def test_files_drive_a_run_and_a_run_repeats_without_them(cli, tmp_path):
    u, phi = snls.initial.smooth(GRID), np.arange(9) / 20
    np.savetxt("u.txt", u)
    np.savetxt("v.txt", GRID.x.cos())
    np.savetxt("spectrum.csv", np.c_[range(9), phi, phi, phi], delimiter=",", header="mode,phi,low,high", comments="")
    cli(SMALL, "--initial u.txt --potential v.txt --spectrum spectrum.csv --out a")
    assert gap(arrays_in("a")["u"], expected(snls.RealNoise(phi), u=u.expand(3, -1), potential=torch.cos).u) < 1e-14
    np.savetxt("u.txt", 2 * u)
    cli(SMALL, "--initial u.txt --out a --resume", fails="initial gives other states")
    for name in ("u.txt", "v.txt", "spectrum.csv"):
        (tmp_path / name).unlink()
    cli("simulate --config a/run.h5 --out b")
    assert_same_run("b", "a")
    cli("simulate --initial a/run.h5 --t-end 0 --out c")
    assert np.array_equal(arrays_in("c")["u"][:, 0], arrays_in("a")["u"][:, -1])


def test_a_config_reads_numbers_and_yields_to_flags(cli, tmp_path):
    (tmp_path / "a.yaml").write_text(
        "n: 16\ndt: 1e-2\nt-end: 0.1\nsave_every: 4\nseed: 1\nsamples: 3\nlength: 2pi\nout: a"
    )
    cli("simulate --config a.yaml --seed 7")
    assert np.array_equal(arrays_in("a")["u"], expected().u)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("kapa: 1", "no setting 'kapa'. Did you mean 'kappa'"),
        ("dt: 1\ndt: 2", "given twice"),
        ("dt: [1", "not valid on line"),
        ("- 1", "key: value"),
        ("format_version: 2", "format_version is 2"),
        ("dt: !!python/object/apply:os.getpid []", "dt should be a valid number"),
    ],
)
def test_a_bad_config_is_refused(cli, tmp_path, text, cause):
    (tmp_path / "a.yaml").write_text(text)
    cli("simulate --config a.yaml --out a", fails=cause)


@pytest.mark.parametrize(
    ("flags", "cause"),
    [
        ("--dt -1", "dt should be greater than 0"),
        ("--lam nan", "lam should be a finite number"),
        ("--n 3", "n should be greater than or equal to 4"),
        ("--t-end 0.25 --dt 0.1", "0.25 is not a whole number of steps dt = 0.1"),
        ("--scheme euler", "scheme should be 'midpoint'"),
        ("--scheme rk-euler", "Stratonovich"),
        ("--initial rouhg", "initial must be rough"),
        ("--initial soliton", "lam < 0"),
        ("--device cuda:99", "cannot be used"),
        ("--dtype complex64 --tol 1e-13", "out of reach"),
        ("--n 4096 --samples 1000000000", "needs [0-9.]+ PB on the disk"),
        ("--n 4194304 --samples 99999 --chunk 99999", "needs [0-9.]+ TB of memory"),
        ("--t-end 1e30", "at most 1e.13 steps"),
    ],
)
def test_a_bad_request_is_refused_and_leaves_nothing(cli, tmp_path, flags, cause):
    cli("simulate", flags, "--out a", fails=cause)
    assert not list(tmp_path.iterdir())


def test_an_earlier_run_is_never_overwritten(cli):
    cli(SMALL, "--out a")
    cli(SMALL, "--lam 2 --out a", fails="already holds a run")
    cli(SMALL, "--lam 2 --dtype complex64 --out a --resume", fails="lam was 1.0, now 2.0; dtype was")
    cli(SMALL, "--t-end 0.05 --out a --resume", fails="earlier end")
    with driver.exclusive(Path("a")):
        cli(SMALL, "--out a --resume", fails="Another run is writing")
    cli(SMALL, "--out a --resume")
    assert np.array_equal(arrays_in("a")["u"], expected().u)


@pytest.mark.parametrize(
    "flags",
    [
        "",
        "--stats-only --dtype complex64",
        "--noise complex --scheme averaged --estimate-error",
        "--noise complex --scheme averaged --estimate-error --backend torch",
        "--quintic 1 --record-noise",
        "--estimate-space-error --origin -pi",
    ],
)
def test_an_extended_run_is_the_longer_run(cli, flags):
    cli(SMALL, flags, "--t-end 0.4 --out whole")
    cli(SMALL, flags, "--t-end 0.14 --out a --resume")
    cli("simulate --t-end 0.4 --out a --resume")
    assert_same_run("a", "whole")


def test_chunks_and_statistics(cli):
    cli(SMALL, "--chunk 2 --out a")
    cli(SMALL, "--chunk 2 --stats-only --out b")
    assert np.array_equal(arrays_in("a")["u"], expected().u)
    assert "u" not in arrays_in("b")
    assert gap(arrays_in("b")["intensity"], expected().u.abs().square().mean(0)) < 1e-14
    assert torch.equal(snls.load_run("b").u, expected().u[:, ::3])


def test_a_longer_run_needs_no_more_memory(cli, monkeypatch):
    monkeypatch.setattr(driver, "POINTS_AT_ONCE", 2**16)
    monkeypatch.setattr(plots, "MOST_FRAMES", 10)
    monkeypatch.setattr(board.SummaryWriter, "add_figure", lambda *_, **__: None)

    def peak(t_end):
        gc.collect()
        tracemalloc.start()
        cli(f"simulate --n 256 --samples 128 --scheme strang --save-every 1 --t-end {t_end} --out a{t_end}")
        size = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        return size

    cli("simulate --n 256 --scheme strang --t-end 0.001 --out imports")
    assert peak(0.12) < peak(0.03) + 3e6  # its states take 47 MB more


def test_a_failure_keeps_what_came_before_or_is_flagged(cli):
    u = snls.initial.plane_wave(GRID, 0, samples=2) * torch.tensor([[0.1], [3]]) * (1 + 0.01 * GRID.x.cos())
    np.save("u.npy", u)
    flags = "simulate --initial u.npy --lam -2 --noise none --dt 0.02 --t-end 2 --save-every 1 --max-iterations 30"
    cli(flags, "--out a", fails="sample 1 did not converge at t = ")
    assert "FAILED: 1 of 2" in cli(flags, "--on-failure flag --out b")
    stopped, flagged = snls.load_run("a"), snls.load_run("b")
    assert stopped.t_final == pytest.approx(float(flagged.stats.failure_time[1]))
    assert stopped.t_final > 0.1
    assert flagged.final.isfinite().all(-1).tolist() == [True, False]


def test_error_estimates_are_those_of_solve(cli):
    printed = cli(SMALL, "--estimate-error --out a")
    equation, u = snls.SNLS(GRID, noise=snls.RealNoise()), snls.initial.rough(GRID, samples=3, seed=7)
    error = snls.solve(equation, u, 0.1, 0.01, path=snls.BrownianPath(7), estimate_error=True).error(
        lambda u: snls.energy(u, equation)
    )
    assert f"step error {error.step_error[-1]:.2e}, sampling error {error.sampling_error[-1]:.2e}" in printed


def test_the_list_of_commands_needs_no_pydantic():
    assert "pydantic" not in python("-c", "import sys, snls_torch.cli; print(*sys.modules)").stdout.split()


def test_help_imports_no_torch():
    code = "import sys, snls_torch.cli as c; c.app(['simulate', '--help'], standalone_mode=False); print(*sys.modules)"
    words = set(python("-c", code).stdout.split())
    assert "--save-every" in words
    assert not {"torch.nn", "numpy"} & words


@pytest.mark.parametrize("noise", ["none", "real", "complex", "additive", "additive-complex"])
def test_the_summary_gives_drifts_of_what_is_conserved_and_laws_for_the_rest(cli, noise):
    printed = cli(
        "simulate --n 32 --samples 2000 --scheme gauss-splitting --kappa 0.5 --dt 5e-3 --t-end 0.3",
        "--out a --save-every 60 --noise",
        noise,
    )
    assert ("mass drift" in printed, "energy drift" in printed) == (noise in ("none", "real"), noise == "none")
    name = "energy" if noise in ("none", "real") else "mass"
    mean, error, law = map(float, re.search(rf"mean {name}: (\S+) ± (\S+) .*: (\S+)\)", printed).groups())
    assert abs(mean - law) < 4 * error + 1e-3
    assert noise == "none" or abs(arrays_in("a")[name][:, 0].mean() - law) > 4 * error


def test_the_progress_bar_starts_once_the_kernels_are_built(cli, monkeypatch):
    monkeypatch.setattr(driver, "tqdm", bar := mock.MagicMock())
    cli(SMALL, "--out a")
    assert (bar.call_count, bar.call_args.kwargs["initial"]) == (1, 1)
