"""Every scheme keeps its order with a potential, and a potential means what it looks like."""

import functools

import numpy as np
import pytest
import torch
from scipy.integrate import solve_ivp

import snls_torch as snls
from snls_torch.schemes.splitting import Splitting
from tests import direct_sums
from tests.support import CATALOGUE, gap, rms, setting, silence, slope

GRID = snls.Grid(32)
POTENTIALS = {"steady": lambda t, x: 3 + 2 * torch.cos(x), "moving": lambda t, x: 2 * torch.cos(x - 3 * t) + 5 * t}
TABLEAUX = [name for name in CATALOGUE if name.startswith("rk-")]


@functools.cache
def exact(kind, aliased=False):
    """Splitting takes the cubic term at the points, which moves its limit by 1e-10."""
    sums = direct_sums.Sums(GRID, 1.0)

    def rate(t, v):
        u = direct_sums.ifft(v)
        cubic = direct_sums.fft(abs(u) ** 2 * u) if aliased else sums.cubic(1, v)
        return -1j * (sums.k**2 * v + cubic + direct_sums.fft(POTENTIALS[kind](t, GRID.x).numpy() * u))

    start = direct_sums.fft(snls.initial.smooth(GRID, 1.0).numpy())
    return torch.from_numpy(
        direct_sums.ifft(solve_ivp(rate, (0, 0.25), start, "DOP853", rtol=1e-13, atol=1e-13).y[:, -1])
    )


@pytest.mark.parametrize("kind", POTENTIALS)
@pytest.mark.parametrize("name", CATALOGUE)
def test_the_stated_order_and_an_honest_error_estimate(name, kind):
    potential = POTENTIALS[kind] if kind == "moving" else POTENTIALS[kind](0, GRID.x)
    equation, u, scheme = snls.SNLS(GRID, potential=potential), snls.initial.smooth(GRID, 1.0), CATALOGUE[name]
    steps = 2.0 ** -np.arange(6, 9)
    runs = [snls.solve(equation, u, 0.25, dt, scheme, estimate_error=True) for dt in steps]
    errors = [rms(run.final - exact(kind, isinstance(scheme, Splitting))) for run in runs]
    assert slope(steps, errors) == pytest.approx(scheme.order(noisy=False), abs=0.15)
    assert float(runs[-1].error().strong_error[-1]) == pytest.approx(errors[-1], rel=0.1)


@pytest.mark.parametrize("name", ["midpoint", *TABLEAUX])
def test_a_constant_only_turns_the_phase(name, backend):
    noise = None if name == "rk-euler" else snls.RealNoise()
    plain, lifted = (
        snls.solve(*setting(noise=noise, potential=V), 0.02, 0.01, CATALOGUE[name], backend=backend).final
        for V in (None, 100.0)
    )
    assert gap(lifted, plain * np.exp(-2j)) < 1e-12


def final(potential, u=None):
    return snls.solve(
        snls.SNLS(GRID, potential=potential), torch.ones(32).cdouble() if u is None else u, 0.1, 0.01
    ).final


def wave(t, x):
    return torch.cos(x - 3 * t)


class Wave(torch.nn.Module):
    def forward(self, x, t):
        return wave(t, x)


@pytest.mark.parametrize(
    "potential",
    [
        lambda x, t: wave(t, x),
        lambda x, t=0: wave(t, x),
        lambda x, time=None: wave(time, x),
        lambda x, *, t: wave(t, x),
        lambda r, t: wave(t, r),
        lambda x, z: wave(z, x),
        lambda a, b: wave(a, b),
        lambda t, x, depth=1: depth * wave(t, x),
        Wave(),
    ],
)
def test_the_names_of_a_potential_s_arguments_decide(potential):
    with silence():
        assert torch.equal(final(potential), final(wave))


def test_a_time_that_was_set_stays_and_a_doubtful_one_is_reported():
    frozen = final(wave(0.5, GRID.x))
    with silence():
        assert torch.equal(final(functools.partial(lambda x, t: wave(t, x), t=0.5)), frozen)
    with pytest.warns(snls.AmbiguityWarning, match="t stays at its default"):
        assert torch.equal(final(lambda x, t=0.5: wave(t, x)), frozen)
    with pytest.warns(snls.AmbiguityWarning, match="z is taken as the variable that advances"):
        assert torch.equal(final(lambda z, t: wave(z, t)), final(wave))


@pytest.mark.parametrize("column", [GRID.x[:, None], lambda x: x[:, None], lambda t, x: (t * x)[:, None]])
def test_a_column_is_no_batch_of_constants(column):
    with pytest.raises(ValueError, match=r"shape \(32, 1\).*V\[\.\.\., 0\]"):
        final(column)
    with pytest.warns(snls.AmbiguityWarning, match="a constant for each of 32 samples"):
        final(column, torch.ones(32, 32))
    with silence():
        assert final(GRID.x[:3, None]).shape == (3, 32)
