"""What many tests share."""

import contextlib
import subprocess
import sys
import warnings
from pathlib import Path

import h5py
import numpy as np
import torch

import snls_torch as snls
from snls_torch.schemes import catalogue

ROOT = Path(__file__).parent.parent
CATALOGUE = {name: catalogue.named_scheme(name) for name in catalogue.SCHEMES}
FOURTH_ORDER = ["rk4ip", "etdrk4", "blanes-moan"]  # the tests of the further terms take these through their paces
SCHEMES = {name: scheme for name, scheme in CATALOGUE.items() if name not in ("rk-midpoint", "rk-euler", *FOURTH_ORDER)}
CLOSED_FORM = [name for name in SCHEMES if not name.startswith("rk-")]


class Formula(snls.ImplicitScheme):
    """A scheme whose step is `step(u, w, strength, table, iterate)`, with a complex table of modulus below 1."""

    def __init__(self, step):
        super().__init__()
        object.__setattr__(self, "formula", step)

    def maps(self, grid, dt, like):
        return (torch.exp(1j * grid.k**2) * torch.cos(grid.k + 0.3)).to(like)

    def step(self, u, terms, maps, iterate):
        return self.formula(u, terms.w[:, 0], terms.strength, maps, iterate)


def setting(n=16, samples=2, length=2 * np.pi, theta=1.5, **terms):
    """An equation with real noise, and rough data for it."""
    grid = snls.Grid(n, length)
    return snls.SNLS(grid, **{"noise": snls.RealNoise(), **terms}), snls.initial.rough(grid, theta, samples, seed=1)


def gap(actual, expected):
    """The largest difference, relative to the largest expected value."""
    actual, expected = (x.detach() if torch.is_tensor(x) else torch.tensor(np.array(x)) for x in (actual, expected))
    return float((actual - expected).abs().max() / expected.abs().max())


def gradients(output, inputs):
    weights = torch.randn(output.shape, dtype=torch.complex128, generator=torch.Generator().manual_seed(0))
    return torch.autograd.grad(
        output, inputs, weights.to(output.device, output.dtype), allow_unused=True, materialize_grads=True
    )


def gradient_of_data(equation, u, t_end, dt, **options):
    u = u.clone().requires_grad_()
    return gradients(snls.solve(equation, u, t_end, dt, **options).final, [u])[0]


def assert_back_ends_agree(scheme, n, dtype=torch.complex128, steps=2, noise=snls.RealNoise, device="cpu"):
    """The kernels against plain autograd: the last state, and its gradients in the data, lam, kappa and V."""
    grid = snls.Grid(n)
    values = snls.initial.rough(grid, samples=2, dtype=dtype), torch.tensor([1.0, -0.7]).double(), grid.x.sin()
    u, lam, potential, kappa = inputs = [x.to(device).requires_grad_() for x in (*values, torch.tensor(0.6).double())]
    equation, results = snls.SNLS(grid, lam, noise(kappa=kappa), potential), []
    for options in ({"backend": "fused"}, {"gradient": "unrolled"}):
        final = snls.solve(equation, u, steps * 0.01, 0.01, scheme, **options).final
        results.append([final.detach(), *gradients(final, inputs)])
    bound, floor = (1e-11, 1e-14) if dtype == torch.complex128 else (1e-4, 1e-6)
    for found, expected in zip(*results, strict=True):
        assert (found - expected).abs().max() <= bound * expected.abs().max() + floor


@contextlib.contextmanager
def silence():
    with warnings.catch_warnings(action="error"):
        yield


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
