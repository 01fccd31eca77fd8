"""Runs that are read while they go on, and other file systems and schedulers. Those are stand-ins."""

import errno
import fcntl
import os
import subprocess
import sys
from pathlib import Path
from unittest import mock

import h5py
import numpy as np
import psutil
import pytest
import pytorch_lightning as pl
import torch

import snls_torch as snls
from snls_torch.cli.lightning import _accelerator
from snls_torch.io.base import files
from snls_torch.learn.base.cluster import placed
from snls_torch.runs import driver, simulation
from snls_torch.runs.resolve import resolve
from snls_torch.runs.team import Team
from tests.learn import ddp_worker
from tests.support import ROOT, arrays_in, assert_same_run

SETTINGS = {"n": 16, "samples": 2, "dt": 0.01, "t_end": 0.2, "save_every": 1}
FLAGS = "simulate --n 16 --samples 2 --dt 0.01 --t-end 0.2 --save-every 1 --resume --out"


@pytest.fixture
def whole(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for name in ("Board", "plots"):  # pictures take most of the time
        monkeypatch.setattr(driver, name, mock.MagicMock())
    monkeypatch.setattr(driver, "POINTS_AT_ONCE", 128)  # a commit every four steps
    driver.simulate(SETTINGS, Path("whole"), Team())
    return arrays_in("whole")


def test_a_live_run_is_current_whatever_is_held_open(whole):
    held, seen = [], []

    def look():
        held.append(h5py.File("a/run.h5"))
        held.append(held[-1]["u"])
        _ = held[-1][()]
        held.append(snls.io.Run("a"))
        seen.append(snls.load_run("a").u)

    driver.simulate(SETTINGS, Path("a"), Team(), interrupted=look)
    seen += [snls.load_run("a").u, *(run.read("u") for run in held[2::3])]
    assert len({u.shape for u in seen}) > 4
    assert all(np.array_equal(u, whole["u"][:, : u.shape[1]]) for u in seen)


def test_a_live_run_whose_folder_is_renamed_never_shows_zeros(whole):
    with pytest.raises(InterruptedError):
        driver.simulate(SETTINGS, Path("a"), Team(), interrupted=mock.Mock(side_effect=[None, None, InterruptedError]))
    with snls.io.Run("a") as run:
        Path("a").rename("b")
        for u in (run.read("u"), run.file["u"][()]):
            assert np.array_equal(u, whole["u"][:, : run.frames])
    with h5py.File("b/run.h5") as file:
        Path("b").rename("c")
        assert np.isnan(file["u"][()]).all()


def test_windows_never_replaces_an_open_file_and_waits_for_a_reader(whole, cli, monkeypatch):
    replace, reader = os.replace, iter([True] * 25)

    def as_windows_does(source, target):
        own = {file.path for file in psutil.Process().open_files()}
        assert not own & {str(Path(name).resolve()) for name in (source, target)}
        if Path(target).exists() and next(reader, False):
            raise PermissionError(errno.EACCES, "Access is denied")
        replace(source, target)

    monkeypatch.setattr(os, "replace", as_windows_does)
    monkeypatch.setattr(files, "PAUSE", 0)
    cli(FLAGS, "a --t-end 0.1")
    assert "Waiting to replace" in cli.errors
    reader = iter(lambda: True, False)
    monkeypatch.setattr(files, "MOST_PAUSES", 3)
    cli(FLAGS, "a", fails="another program keeps run.h5 open.*--resume")
    reader = iter([])
    cli(FLAGS, "a")
    assert_same_run("a", "whole")


@pytest.mark.filterwarnings("ignore:flock not supported")
@pytest.mark.parametrize("number", [errno.ENOSYS, errno.ENOLCK, errno.EOPNOTSUPP])
def test_a_file_system_with_no_locks_and_no_reservations(whole, cli, monkeypatch, number):
    refusal = OSError(number, "unable to lock file")

    def unless_unlocked(call):
        def locked(name, *arguments, **options):
            is_stream = name.startswith(b"<")
            if (options.get("fapl") or arguments[-1]).get_file_locking()[0] and not is_stream:
                raise refusal
            return call(name, *arguments, **options)

        return locked

    with monkeypatch.context() as patch:
        patch.setattr(fcntl, "flock", mock.Mock(side_effect=OSError(errno.ENOSYS, "not implemented")))
        for name in ("posix_fallocate", "fsync"):
            patch.setattr(os, name, mock.Mock(side_effect=refusal), raising=False)
        for name in ("open", "create"):
            patch.setattr(h5py.h5f, name, unless_unlocked(getattr(h5py.h5f, name)))
        with files.exclusive(Path("a")):
            cli(FLAGS, "a", fails="Another run is writing")
        cli(FLAGS, "a")
    assert_same_run("a", "whole")


@pytest.mark.filterwarnings("ignore:flock not supported")
def test_with_no_flock_a_marker_that_was_left_behind_is_named(tmp_path, monkeypatch):
    monkeypatch.setattr(fcntl, "flock", mock.Mock(side_effect=OSError(errno.ENOSYS, "not implemented")))
    with files.exclusive(tmp_path):
        marker = (tmp_path / ".lock").read_bytes()
    (tmp_path / ".lock").write_bytes(marker)
    with pytest.raises(ValueError, match=r"If none is, delete .*\.lock"), files.exclusive(tmp_path):
        pass
    (tmp_path / ".lock").unlink()
    with files.exclusive(tmp_path):
        assert (tmp_path / ".lock").exists()


@pytest.mark.parametrize("number", [errno.ENOLCK, errno.EOPNOTSUPP])
def test_a_file_system_that_refuses_a_lock_is_not_written_to(tmp_path, monkeypatch, number):
    monkeypatch.setattr(fcntl, "flock", mock.Mock(side_effect=OSError(number, "no locks")))
    with pytest.raises(OSError, match=r"cannot be locked .*no locks.*another --out"), files.exclusive(tmp_path):
        pass


def test_on_gpus_every_rank_has_work(monkeypatch):
    monkeypatch.setattr(simulation, "make_device", lambda name: torch.device("meta"))
    resolved, team, shares = resolve({"samples": 9}), Team(), []
    on_device = simulation.Simulation(resolved.settings, resolved.constants, resolved.grid)
    outcome = simulation.Outcome(np.zeros(1), np.zeros(1))
    monkeypatch.setattr(on_device, "advance", lambda job: shares.append(len(job.u)) or outcome)
    monkeypatch.setattr(team, "_exchange", lambda _, job, rank: on_device.advance(job) if job else outcome)
    team.size = 4
    team.advance(on_device, simulation.Job(np.zeros((9, 256)), 0, np.arange(2)))
    assert sorted(shares) == [2, 2, 2, 3]


def two_processes(code, environment):
    processes = [
        subprocess.Popen(
            [sys.executable, "-c", code],
            env={**os.environ, "PYTHONPATH": str(ROOT), "MASTER_ADDR": "127.0.0.1", **environment(str(rank))},
            stdout=subprocess.PIPE,
            stderr=subprocess.STDOUT,
            text=True,
        )
        for rank in range(2)
    ]
    try:
        outputs = [process.communicate(timeout=200)[0] for process in processes]
    finally:
        for process in processes:
            process.kill()
    assert [process.returncode for process in processes] == [0, 0], outputs
    return outputs


IDLE = """
import datetime, time
from torch import distributed
from snls_torch.runs import team
with team.Team() as own:
    distributed.distributed_c10d._set_pg_timeout(datetime.timedelta(seconds=0.5))  # in place of PATIENCE
    own.serve() if own.rank else time.sleep(2)
"""


def test_an_idle_rank_outlasts_the_time_out():
    two_processes(IDLE, lambda rank: {"RANK": rank, "WORLD_SIZE": "2", "MASTER_PORT": "19871"})


TRAIN = """
import snls_torch as snls
from tests.learn import ddp_worker
module = snls.learn.NoiseLearner(16, horizon=2)
print("ranks", snls.learn.train(module, ddp_worker.snapshots(), "out", devices=2, strategy="ddp").world_size)
"""


def test_two_tasks_of_srun_share_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    job = {"SLURM_NTASKS": "2", "SLURM_NTASKS_PER_NODE": "2", "SLURM_NODEID": "0", "SLURM_JOB_NAME": "fit"}
    outputs = two_processes(
        TRAIN, lambda rank: {**job, "SLURM_PROCID": rank, "SLURM_LOCALID": rank, "MASTER_PORT": "19872"}
    )
    assert all("ranks 2" in output for output in outputs)
    assert snls.learn.load_checkpoint("out").horizon == 2


def test_one_task_of_srun_starts_its_own_processes(monkeypatch):
    monkeypatch.setenv("SLURM_NTASKS", "1")
    trainer = pl.Trainer(**placed({"accelerator": "cpu", "devices": 2, "strategy": "ddp", "logger": False}))
    assert not trainer.strategy.cluster_environment.creates_processes_externally


@pytest.mark.parametrize(
    ("cuda", "mps", "auto", "gpu"), [(1, 0, "cuda", "cuda"), (0, 1, "cpu", "mps"), (0, 0, "cpu", "cuda")]
)
def test_lightning_s_names_for_accelerators(monkeypatch, cuda, mps, auto, gpu):
    monkeypatch.setattr(torch.cuda, "is_available", lambda: cuda)
    monkeypatch.setattr(torch.backends.mps, "is_available", lambda: mps)
    assert (_accelerator("auto"), _accelerator("gpu")) == (auto, gpu)


def test_the_other_lightning_package_is_named(monkeypatch):
    monkeypatch.setitem(sys.modules, "lightning.pytorch", mock.Mock())
    with pytest.warns(UserWarning, match="Use pytorch_lightning.Trainer"):
        snls.learn.NoiseLearner(16)


def test_a_checkpoint_is_replaced_whole_or_not_at_all(tmp_path):
    def train(steps):
        module = snls.learn.NoiseLearner(16, horizon=steps)
        snls.learn.train(module, ddp_worker.snapshots(), tmp_path, True, enable_progress_bar=False)

    def cut_short(checkpoint, file):
        assert Path(file.name).parent == tmp_path
        file.write(b"PK")
        raise OSError(errno.ENOSPC, "full")

    train(1)
    with mock.patch("torch.save", cut_short), pytest.raises(OSError, match="full"):
        train(2)
    assert snls.learn.load_checkpoint(tmp_path).horizon == 1
