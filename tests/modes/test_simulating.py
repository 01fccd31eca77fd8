"""Modes of `snls simulate` that the manual or `--help` names, each against the same run in Python."""

import os
import shlex
import socket
import subprocess
import sys

import numpy as np
import pytest
import torch

import snls_torch as snls
from snls_torch import initial, terms
from tests.support import CATALOGUE, arrays_in, assert_same_run, gap

GRID = snls.Grid(8)
RUN = "simulate --n 8 --samples 2 --dt 0.01 --t-end 0.03 --backend torch --out a"
KERNEL = torch.exp(torch.cos(GRID.x[:, None] - GRID.x)) / 10


@pytest.fixture(autouse=True)
def _in_a_scratch_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def final(u0=None, scheme=None, path=None, **arguments):
    u0 = initial.rough(GRID, samples=2) if u0 is None else u0
    equation = snls.SNLS(GRID, **{"noise": snls.RealNoise()} | arguments)
    return snls.solve(equation, u0, 0.03, 0.01, scheme, path or snls.BrownianPath(0), backend="torch").final


@pytest.mark.parametrize("name", CATALOGUE)
def test_every_scheme_by_its_name(cli, name):
    cli(RUN, "--noise additive --scheme", name)
    assert gap(arrays_in("a")["final"], final(scheme=CATALOGUE[name], noise=snls.AdditiveNoise())) < 1e-13


FLAGS = {
    "--theta 2.5": {"u0": initial.rough(GRID, 2.5, samples=2)},
    "--initial smooth --width 0.7 --amplitude 0.5": {"u0": 0.5 * initial.smooth(GRID, 0.7, samples=2)},
    "--initial plane-wave --mode -2 --amplitude 3": {"u0": 3 * torch.exp(-2j * GRID.x).expand(2, 8)},
    "--initial soliton --lam -1 --amplitude 0.8": {"u0": initial.soliton(GRID, 0.8, samples=2), "lam": -1.0},
    "--initial zero --source 1+2j": {"u0": torch.zeros(2, 8).cdouble(), "terms": [terms.Source(1 + 2j)]},
    "--source source.npy": {"terms": [terms.Source(torch.exp(1j * GRID.x))]},
    "--lam-profile [[0,1],[1,21]]": {"lam": lambda t: 1 + 20 * t},
    "--covariance kernel.npy": {"noise": snls.BasisNoise.from_kernel(KERNEL, GRID)},
    "--noise basis --basis kernel.npy": {"noise": snls.BasisNoise(KERNEL)},
    "--further-noises '[{noise: additive, kappa: 0.1}]'": {"noise": [snls.RealNoise(), snls.AdditiveNoise(kappa=0.1)]},
    "--truncate 0.05": {"path": snls.BrownianPath(0, truncate=0.05)},
    "--scheme rk --tableau '{a: [[0, 0], [1, 0]], b: [0.5, 0.5]}'": {"scheme": CATALOGUE["rk-heun"]},
}


class Word:
    """One argument of a command, whatever white space it holds."""

    def __init__(self, text):
        self.text = text

    def __str__(self):
        return self.text


@pytest.mark.parametrize("flags", FLAGS)
def test_a_flag_does_what_its_argument_does_in_python(cli, flags):
    np.save("kernel.npy", KERNEL)
    np.save("source.npy", torch.exp(1j * GRID.x))
    cli(RUN, *map(Word, shlex.split(flags)))
    assert gap(arrays_in("a")["final"], final(**FLAGS[flags])) < 1e-12
    assert gap(arrays_in("a")["final"], final()) > 1e-6


def test_the_first_step_picks_the_noise(cli):
    cli(RUN, "--first-step 5")
    u0 = initial.rough(GRID, samples=2)
    later = snls.solve(snls.SNLS(GRID, noise=snls.RealNoise()), u0, 0.08, 0.01, t_start=0.05, backend="torch")
    assert gap(arrays_in("a")["final"], later.final) < 1e-13


def test_the_fused_back_end_and_float64_by_name(cli):
    cli(RUN, "--backend fused --dtype float64")
    assert snls.load_run("a").stats.backend == "fused"
    assert gap(arrays_in("a")["final"], final()) < 1e-12


def test_a_plane_wave_on_two_axes(cli):
    cli(RUN, "--n 8,6 --initial plane-wave --mode 2,-1 --noise none")
    x, y = snls.Grid((8, 6)).x
    assert gap(arrays_in("a")["final"], torch.exp(1j * (2 * x - y - (4 + 1 + 1) * 0.03))) < 1e-13


def test_the_version_and_a_traceback(cli, monkeypatch):
    assert cli("--version") == f"snls_torch {snls.__version__}\n"
    monkeypatch.setenv("SNLS_TRACEBACK", "1")
    with pytest.raises(ValueError, match="dt"):
        cli(RUN, "--dt -1")


def test_two_nodes_of_a_slurm_job_with_no_shared_folder(cli, tmp_path):
    """The manual's job script, with both nodes on this machine."""
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = probe.getsockname()[1]
    (tmp_path / "0").mkdir()
    (tmp_path / "1").mkdir()
    job = "dataset --points 8 --samples 5 --t-end 0.04 --out big --resume"
    launch = (
        f"--nnodes=2 --nproc-per-node=1 --rdzv-backend=c10d --rdzv-endpoint=127.0.0.1:{port} --local-addr=127.0.0.1"
    )
    nodes = [
        subprocess.Popen(
            [sys.executable, "-m", "torch.distributed.run", *launch.split(), "-m", "snls_torch", *job.split()],
            cwd=node,
            env=os.environ | {"SLURM_NTASKS": "2", "SLURM_NNODES": "2", "SLURM_PROCID": node, "SLURM_NODEID": node},
            stdout=subprocess.PIPE,
            stderr=subprocess.STDOUT,
            text=True,
        )
        for node in "01"
    ]
    try:
        cli(job)
        printed = [node.communicate(timeout=300)[0] for node in nodes]
    finally:
        for node in nodes:
            node.terminate()
    assert [node.returncode for node in nodes] == [0, 0], printed
    (folder,) = tmp_path.glob("[01]/big")
    assert_same_run(folder, "big")
    assert "saved" in printed[int(folder.parent.name)]
