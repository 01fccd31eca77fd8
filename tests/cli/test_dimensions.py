"""`snls simulate` in two and three dimensions."""

import subprocess
from pathlib import Path
from unittest import mock

import numpy as np
import pytest
import torch
from PIL import Image
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

import snls_torch as snls
from snls_torch.runs import driver, simulation
from tests.cli.test_crashes import two_ranks
from tests.support import arrays_in, assert_same_run, gap

GRID = snls.Grid((12, 8), (8, 6), (-4, -3))
STEPS = "--samples 3 --dt 0.01 --save-every 4 --scheme strang"
THERMAL = (
    f"simulate --equation gross-pitaevskii --points 12,8 --length 8,6 {STEPS} --potential harmonic:1,2 --g 20 --mu 3 "
    "--gamma 0.1 --temperature 0.2 --cutoff 2.5 --initial ground-state --mass 2"
)


@pytest.fixture(autouse=True)
def _in_a_scratch_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def test_a_thermal_run_from_a_ground_state_is_that_of_solve_and_opens_in_xarray_and_tensorboard(cli):
    cli.draws = True
    cli(THERMAL, "--t-end 0.1 --out a")
    equation = snls.GrossPitaevskii(GRID, 20.0, lambda x, y: (x**2 + 4 * y**2) / 2, 3.0, 0.1, 0.2, 2.5)
    u = snls.ground_state(equation, 2.0).expand(3, 12, 8)
    solution, stored = (
        snls.solve(equation, u, 0.1, 0.01, snls.Strang(), save_at=[0, 0.04, 0.08, 0.1]),
        snls.load_run("a"),
    )
    assert gap(stored.u, solution.u) < 1e-12
    assert gap(*(snls.solve(equation, start, 0.2, 0.01).final for start in (stored, solution))) < 1e-12
    assert EventAccumulator("a").Reload().Tags()["images"] == ["pictures/density_and_phase", "pictures/spectrum"]
    assert cli("plot a").split()[0] == str(Path("a/density_and_phase.png"))
    with Image.open("a/animation.gif") as film:
        assert film.n_frames == 4
    with pytest.importorskip("xarray").open_dataset("a/run.h5", engine="h5netcdf") as run:
        assert (run.u.dims, run.spectrum.dims) == (("sample", "time", "x", "y"), ("time", "kx", "ky"))
        assert (float(run.potential.sel(x=-4, y=1.5)), float(run.ky[0])) == (12.5, float(GRID.k[1].min()))
        assert gap(run.spectrum.sel(kx=0, ky=0).values, solution.u.mean((-2, -1)).abs().square().mean(0)) < 1e-12
        assert gap(run.energy.values, snls.energy(solution.u, equation)) < 1e-12


def test_resuming_chunks_and_two_ranks_give_the_same_bits(cli, monkeypatch):
    flags = f"{THERMAL} --estimate-error --estimate-space-error --record-noise"
    cli(flags, "--t-end 0.1 --out whole")
    monkeypatch.setattr(driver, "SECONDS", 0)
    monkeypatch.setattr(driver, "AMORTISED", 0)
    cli(flags, "--t-end 0.05 --out parts")
    cli("simulate --resume --t-end 0.1 --out parts")
    assert_same_run("parts", "whole")
    cli("simulate --config whole/run.h5 --chunk 2 --out again")
    assert np.array_equal(arrays_in("again")["u"], arrays_in("whole")["u"])
    subprocess.run(
        two_ranks(f"{flags} --t-end 0.1", Path("ranks").absolute()), check=True, capture_output=True, timeout=300
    )
    assert_same_run("ranks", "whole")


@pytest.mark.parametrize("equation", ["nls --stats-only", "manakov", "wave"])
def test_each_equation_runs_and_is_drawn_in_three_dimensions(cli, equation, monkeypatch):
    from snls_torch.io.pictures import planes

    monkeypatch.setattr(planes, "PillowWriter", mock.MagicMock())
    assert "n = (6, 4, 5)" in cli(
        "simulate --n 6x4x5 --t-end 0.01 --dt 0.01 --backend torch --out a --equation", equation
    )
    cli("plot a")
    assert planes.PillowWriter().grab_frame.call_count == 2
    cli("simulate --initial a --t-end 0 --backend torch --out b --equation", equation)
    assert torch.equal(snls.load_run("b").final, snls.load_run("a").final)


def test_a_matrix_is_one_state_or_a_batch_by_the_grid(cli):
    u, (x, y) = snls.initial.smooth(GRID), (axis.x for axis in GRID.axes)
    np.save("u.npy", u)
    np.savez("V.npz", x=x, y=y, V=(V := GRID.x[0].cos() * GRID.x[1]))
    Path("a.yaml").write_text("n: [12, 8]\nlength: 8, 6\ninitial: u.npy\npotential: V.npz\nnoise: none\nt_end: 0.002\n")
    cli("simulate --config a.yaml --backend torch --out a")
    with snls.io.Run("a") as run:
        assert (run.grid, run.samples) == (GRID, 1)
        assert (
            gap(run.read("final")[0], snls.solve(snls.SNLS(GRID, potential=V), u, 0.002, 0.001, backend="torch").final)
            < 1e-13
        )
    cli("simulate --initial u.npy --n 8 --t-end 0 --out b")
    assert arrays_in("b")["final"].shape == (12, 8)
    cli("simulate --config a.yaml --n 8,12 --out c", fails=r"\(12, 8\), but .* \(8, 12\). Its axes are swapped")


def test_a_collapse_stops_the_run_and_keeps_what_came_before(cli):
    x, y = snls.Grid((64, 64), 16, -8).x
    np.save("u.npy", 3 * torch.exp(-(x**2 + y**2) / 2))
    flags = "--n 64,64 --length 16 --lam -1 --noise none --dt 0.002 --scheme strang"
    cli("simulate --initial u.npy --out a", flags, fails="sample 0 collapsed at t = 0.")
    assert 0.1 < snls.load_run("a").t_final < 0.3


@pytest.mark.parametrize(
    ("flags", "cause"),
    [
        ("--n 8192,8192,8192", r"n = \(8192, 8192, 8192\) needs \d+ TB of memory"),
        ("--n 8,3", "n should be greater than or equal to 4"),
        ("--n 8,8,8,8", "n should have at most 3 items"),
        ("--n 8,8 --length 1,2,3", "length has 3 entries, but the grid has 2 axes"),
        ("--n 8,8 --scheme midpoint", "one-dimensional"),
        ("--n 8,8 --equation kdv", "KdV is one-dimensional"),
        ("--n 8,8 --potential harmonic:1,2,3", "harmonic potential has 3 entries"),
        ("--n 8,8 --potential harmonic --origin 0", "centred on 0"),
        ("--equation wave --initial ground-state", "has no ground state"),
        ("--equation gross-pitaevskii --lam 2", "has no lam"),
        ("--equation gross-pitaevskii --kappa 2", "follows from its temperature and gamma"),
        ("--temperature 1", "That is for gross-pitaevskii"),
    ],
)
def test_a_request_that_cannot_be_met_leaves_nothing(cli, flags, cause):
    cli("simulate --out a", flags, fails=cause)
    assert not Path("a").exists()


def test_slow_saves_are_spread_over_many_steps_and_hold_one_frame(cli, monkeypatch):
    clock, jobs, advance = mock.Mock(now=0.0), [], simulation.Simulation.advance

    def slowly(self, job):
        jobs.append(job.steps)
        clock.now += 2 + 0.1 * (job.steps[-1] - job.steps[0])
        return advance(self, job)

    clock.perf_counter = lambda: clock.now
    monkeypatch.setattr(driver, "time", clock)
    monkeypatch.setattr(driver, "POINTS_AT_ONCE", 1)
    monkeypatch.setattr(simulation.Simulation, "advance", slowly)
    cli(THERMAL, "--t-end 3 --save-every 150 --out slow")
    assert len(jobs) < 10
    assert {len(steps) for steps in jobs} == {2}
    assert arrays_in("slow")["step"].tolist() == [0, 150, 300]
