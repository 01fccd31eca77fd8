"""snls simulate --error."""

import subprocess
from pathlib import Path

import numpy as np
import pytest
import torch

import snls_torch as snls
from snls_torch.runs import choosing, driver
from tests.cli.test_crashes import two_ranks
from tests.support import assert_same_run

FLAGS = "simulate --points 16 --samples 5 --t-end 0.3 --save-every 7 --error 2e-3"
EQUATION = snls.SNLS(snls.Grid(16), noise=snls.RealNoise())
U0 = snls.initial.rough(EQUATION, samples=5)


@pytest.fixture(autouse=True)
def _in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def test_it_chooses_as_python_does_and_repeats_in_chunks_and_on_ranks(cli):
    printed, solution = cli(FLAGS, "--out a"), snls.solve(EQUATION, U0, 0.3, error=2e-3)
    stored = snls.load_run("a")
    assert f"chose {solution.stats.steps} steps of gauss-splitting" in printed
    assert f"relative error of the final states: {solution.accuracy.estimate:.2e}, for 0.002 asked" in printed
    assert stored.accuracy[:4] == pytest.approx(solution.accuracy[:4])
    assert torch.equal(stored.final, solution.final)
    cli("simulate --config a/run.h5 --out b")
    subprocess.run(two_ranks(FLAGS, "c"), check=True, capture_output=True, timeout=300)
    assert_same_run("b", "a")
    assert_same_run("c", "a")
    cli(FLAGS, "--chunk 2 --out d")
    assert torch.equal(snls.load_run("d").u, stored.u)


def test_it_resumes_from_any_step_with_no_new_trial(cli, monkeypatch, backend):
    flags = FLAGS.replace("2e-3", "5e-4"), "--backend", backend
    cli(*flags, "--out a")
    stretch = driver._Driver._stretch

    def breaking(self, end, is_first=False):
        if end > 33:
            raise ValueError("cut short")
        return stretch(self, end, is_first)

    with monkeypatch.context() as patch:
        patch.setattr(driver._Driver, "_stretch", breaking)
        patch.setattr(driver, "SECONDS", 0)
        patch.setattr(driver, "AMORTISED", 0)
        cli(*flags, "--out b", fails="cut short")
    assert snls.load_run("b").accuracy is None
    assert "tried" not in cli(*flags, "--out b --resume")
    assert_same_run("b", "a")


def test_a_run_that_misses_says_so_whenever_it_is_opened(cli, monkeypatch):
    monkeypatch.setattr(choosing, "MOST_SAMPLES", 2)
    np.save("u.npy", U0 * torch.tensor([1, 1, 1, 1, 4])[:, None])
    cli(FLAGS, "--initial u.npy --out a")
    assert "has missed its error of 0.002" in cli.errors
    with pytest.warns(UserWarning, match="has missed"):
        assert snls.load_run("a").accuracy.estimate > 2e-3


def test_flags_override_a_config_and_a_named_scheme_is_kept(cli):
    Path("step.yaml").write_text("n: 16\ndt: 0.01\nt_end: 0.1\nscheme: strang")
    assert "steps of strang, dt" in cli("simulate --config step.yaml --error 1e-2 --estimate-error --out a")
    assert "steps of strang, dt" in cli("simulate --config a/run.h5 --kappa 0.1 --out b")
    assert "1 x 2 steps of strang" in cli("simulate --config a/run.h5 --dt 0.05 --out c")
    assert snls.load_run("c").accuracy is None
    assert "gauss-splitting" in cli("dataset --n 16 --samples 2 --t-end 0.1 --error 1e-2 --out d")
    odd = 0.1 + snls.load_run("a").dt
    cli(f"simulate --resume --out a --t-end {odd!r}", fails="an even number of steps")
    cli("simulate --resume --out a --error 1e-3", fails="error was 0.01, now 0.001")


@pytest.mark.parametrize(
    ("flags", "words"),
    [
        ("--dt 0.01 --error 1e-3", "either dt or error"),
        ("--error 1", "error should be less than 1"),
        ("--error 1e-3 --t-end 0", "t_end above 0"),
        ("--max-cost 1e6", "Leave it out with dt"),
        ("--error 1e-6 --max-cost 1e6 --samples 1000", r"error = 1e-06 is out of reach: .* max_cost = 1e\+06"),
        ("--error 1e-6 --resolution 0.01", "path is too coarse"),
    ],
)
def test_what_is_refused_leaves_nothing(cli, flags, words):
    cli("simulate --n 16 --out a", flags, fails=words)
    assert not Path("a").exists()
