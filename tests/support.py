"""What many tests share."""

import subprocess
import sys
from pathlib import Path

import h5py
import numpy as np
import torch

import snls_torch as snls

ROOT = Path(__file__).parent.parent
SCHEMES = {
    "midpoint": snls.ResonanceMidpoint(),
    "averaged": snls.AveragedResonance(),
    "strang": snls.Strang(),
    "gauss-splitting": snls.GaussSplitting(),
    "crank-nicolson": snls.CrankNicolson(),
    "rk-gauss": snls.ResonanceRK(snls.tableaux.GAUSS),
    "rk-heun": snls.ResonanceRK(snls.tableaux.HEUN),
}
FUSED = list(SCHEMES)[:5]


def setting(n=16, samples=2, length=2 * np.pi, theta=1.5, **terms):
    """An equation with real noise, and rough data for it."""
    grid = snls.Grid(n, length)
    return snls.SNLS(grid, **{"noise": snls.RealNoise(), **terms}), snls.initial.rough(grid, theta, samples, seed=1)


def gap(actual, expected):
    """The largest difference, relative to the largest expected value."""
    actual, expected = (x.detach() if torch.is_tensor(x) else torch.tensor(np.array(x)) for x in (actual, expected))
    return float((actual - expected).abs().max() / expected.abs().max())


def rms(difference):
    return float(difference.abs().square().mean().sqrt())


def slope(steps, errors):
    return np.polyfit(np.log(steps), np.log(errors), 1)[0]


def assert_mean(values, expected, sigmas=4):
    """The mean over axis 0 is within a few standard errors of the expected one."""
    error = values.std(0) / len(values) ** 0.5
    assert ((values.mean(0) - expected).abs() <= sigmas * error + 1e-12).all(), (values.mean(0), expected, error)


def python(*arguments, **options):
    """Run a fresh interpreter, which must succeed."""
    done = subprocess.run([sys.executable, *map(str, arguments)], capture_output=True, text=True, **options)
    assert done.returncode == 0, done.stdout + done.stderr
    return done


def snls_command(*arguments):
    return [sys.executable, "-m", "snls_torch", *map(str, arguments)]


def arrays_in(folder):
    with h5py.File(Path(folder) / "run.h5") as file:
        return {name: file[name][()] for name in file}


def assert_same_run(folder, reference):
    found, expected = arrays_in(folder), arrays_in(reference)
    assert found.keys() == expected.keys()
    assert [name for name in found if not np.array_equal(found[name], expected[name], equal_nan=True)] == []
