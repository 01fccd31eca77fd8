"""Real processes, killed for real."""

import errno
import os
import random
import signal
import subprocess
import sys
import time
from unittest import mock

import numpy as np
import psutil
import pytest

import snls_torch as snls
from snls_torch.cli import main, simulate
from snls_torch.cli.signals import Interrupted, interruptible
from snls_torch.io.stored import store
from snls_torch.runs import driver
from tests.support import arrays_in, assert_same_run, snls_command

LONG = "simulate --points 64 --samples 5 --dt 1e-3 --t-end 80 --save-every 100"
TORCHRUN = [sys.executable, "-m", "torch.distributed.run", "--nproc-per-node=2", "--master-addr=127.0.0.1"]


@pytest.fixture(scope="module")
def whole(tmp_path_factory):
    folder = tmp_path_factory.mktemp("whole")
    subprocess.run(snls_command(*LONG.split(), "--out", folder), check=True, capture_output=True)
    return folder


def steps_saved(folder):
    return snls.load_run(folder).stats.steps if (folder / "run.h5").exists() else -1


def start(command):
    return subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.STDOUT, text=True)


def two_ranks(flags, folder):
    port = f"--master-port={random.Random(str(folder)).randrange(20000, 30000)}"
    return [*TORCHRUN, port, "--no-python", *snls_command(*flags.split(), "--out", folder)]


def wait_for_progress(process, folder):
    before, deadline = steps_saved(folder), time.monotonic() + 120
    while steps_saved(folder) <= max(before, 0):
        assert process.poll() is None, process.stdout.read()
        assert time.monotonic() < deadline
        time.sleep(0.02)


def assert_is_a_start_of(folder, whole):
    saved, expected = arrays_in(folder), arrays_in(whole)
    frames = len(saved["t"])
    assert 0 < frames < len(expected["t"])
    assert np.array_equal(saved["t"], expected["t"][:frames])
    assert all(np.array_equal(saved[name], expected[name][:, :frames]) for name in ("u", "mass", "energy"))


def test_killed_at_random_moments_a_run_resumes_bit_for_bit(whole, tmp_path, cli):
    moments = random.Random(0)
    for number in (signal.SIGKILL, signal.SIGTERM, signal.SIGKILL, signal.SIGINT, signal.SIGKILL):
        process = start(snls_command(*LONG.split(), "--out", tmp_path, "--resume"))
        wait_for_progress(process, tmp_path)
        time.sleep(moments.uniform(0, 0.3))
        process.send_signal(number)
        output = process.communicate(timeout=60)[0]
        if number != signal.SIGKILL:
            assert (process.returncode, "--resume" in output) == (128 + number, True), output
            assert "Traceback" not in output, output
        assert_is_a_start_of(tmp_path, whole)
    cli(LONG, "--resume --out", tmp_path)
    assert_same_run(tmp_path, whole)


def test_ctrl_c_before_the_run_begins_is_not_a_success(monkeypatch):
    monkeypatch.setattr(simulate, "_run", mock.Mock(side_effect=KeyboardInterrupt))
    monkeypatch.setattr(sys, "argv", ["snls", "simulate"])
    with pytest.raises(SystemExit) as stop:
        main()
    assert stop.value.code == 128 + signal.SIGINT


def test_a_signal_that_lands_in_a_finaliser_is_quiet_and_not_lost(monkeypatch):
    class Doomed:
        def __del__(self):
            signal.raise_signal(signal.SIGINT)

    printed = []
    monkeypatch.setattr(sys, "unraisablehook", printed.append)
    with interruptible("") as check:
        Doomed()
        with pytest.raises(Interrupted):
            check()
    assert not printed


@pytest.mark.parametrize("extend", [False, True])
def test_a_full_disk_at_any_write_loses_nothing(cli, tmp_path, monkeypatch, extend):
    flags, allowed = "simulate --n 8 --samples 2 --dt 0.01 --save-every 2 --t-end 0.08 --resume --out", [0]
    cli(flags, tmp_path / "whole")

    def metered(function):
        def call(*arguments):
            allowed[0] -= 1
            if allowed[0] == 0:
                raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))
            return function(*arguments)

        return call

    monkeypatch.setattr(driver, "Board", mock.MagicMock())  # pictures take most of the time
    monkeypatch.setattr(driver, "plots", mock.MagicMock())
    for owner, name in ((store.Sheet, "write"), (os, "fsync"), (store, "_reserve")):
        monkeypatch.setattr(owner, name, metered(getattr(owner, name)))
    for count in range(1, 38, 2):
        folder = tmp_path / str(count)
        if extend:
            cli(flags, folder, "--t-end 0.02")
        allowed[0] = count
        cli(flags, folder, fails="No space left on device.*--resume")
        if extend or (folder / "run.h5").exists():
            saved = arrays_in(folder)["u"]
            assert np.array_equal(saved, arrays_in(tmp_path / "whole")["u"][:, : saved.shape[1]])
        cli(flags, folder)
        assert_same_run(folder, tmp_path / "whole")


def test_a_real_limit_on_file_size_gives_one_message(tmp_path):
    command = snls_command(*LONG.split(), "--out", tmp_path)
    done = subprocess.run(["bash", "-c", 'ulimit -f 1000; exec "$@"', "-", *command], capture_output=True, text=True)
    assert (done.returncode, done.stderr.count("\n")) == (1, 1)
    assert "File too large" in done.stderr


def test_a_dead_rank_hangs_no_other_and_any_number_resume(whole, tmp_path, cli):
    process = start(snls_command(*LONG.split(), "--out", tmp_path))
    wait_for_progress(process, tmp_path)
    process.kill()
    process.wait()
    process = start(two_ranks(LONG + " --resume", tmp_path))
    wait_for_progress(process, tmp_path)
    next(child for child in psutil.Process(process.pid).children() if child.environ().get("RANK") == "1").kill()
    process.communicate(timeout=60)
    assert process.returncode
    assert_is_a_start_of(tmp_path, whole)
    subprocess.run(two_ranks(LONG + " --resume", tmp_path), check=True, capture_output=True, timeout=300)
    assert_same_run(tmp_path, whole)


def test_two_ranks_equal_one_on_the_torch_back_end_too(tmp_path, cli):
    flags = "simulate --points 100 --samples 201 --noise complex --backend torch --t-end 0.02 --save-every 7"
    cli(flags, "--out", tmp_path / "one")
    subprocess.run(two_ranks(flags, tmp_path / "two"), check=True, capture_output=True, timeout=300)
    assert_same_run(tmp_path / "two", tmp_path / "one")
