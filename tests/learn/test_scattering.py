"""The first-order law of a multiplicative noise, which gives a fit on a fine grid its weights."""

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

import snls_torch as snls
from experiments.learning.bound import cramer_rao
from snls_torch import learn
from snls_torch.learn.noise import calibration
from snls_torch.learn.noise.forecast import Forecast
from snls_torch.learn.noise.scattering import Scattering, spectrum_of
from snls_torch.model.fourier import abs2, mirrored
from tests.learn.test_equations import QUICK, assert_near, observed
from tests.support import gap, rms

GRID, PLANE = snls.Grid(32), snls.Grid((8, 6), (6.0, 5.0))


def weak(k):
    return 0.02 / (1 + k)


EQUATIONS = {
    "real": snls.SNLS(GRID, 0.0, snls.RealNoise(weak)),
    "complex": snls.SNLS(GRID, 0.0, snls.ComplexNoise(weak)),
    "wave": snls.Wave(GRID, 0.0, 1.0, snls.RealNoise(weak)),
    "coupled": snls.CoupledSNLS(GRID, 0.0, snls.RealNoise(weak)),
    "plane": snls.SNLS(PLANE, 0.0, snls.RealNoise(weak)),
}


def transitions(equation, seed=0):
    """Two, whose gaps differ. What follows them has no part in the law."""
    u = snls.initial.rough(equation, 1.5, 2, seed)
    batch = {"before": u, "after": u, "gap": torch.tensor([0.03, 0.06], dtype=torch.float64)}
    return Forecast(equation, snls.Strang(), 0.06 / 32), batch


@pytest.mark.parametrize("name", EQUATIONS)
def test_the_variance_is_that_of_simulations_and_the_slow_kicks_have_their_share(name):
    forecast, batch = transitions(EQUATIONS[name])
    law, spectrum = Scattering(forecast, batch), spectrum_of(forecast.equation)
    simulated = abs2(forecast.deviations(batch, 2048, 0, 0)).mean(1)
    of_kicks = (law.kicks.square().sum(2) * spectrum[law.slow, None]).sum(1).reshape(*simulated.shape, -1).sum(-1)

    def by_pair(entries):
        """Of a real field's modes k and -k, the law has only the sum."""
        if forecast.equation.is_complex:
            return entries
        rows = entries.unflatten(1, (-1, GRID.size))
        return rows + mirrored(rows)

    for variance in law.variance(spectrum), of_kicks + law.variance(spectrum * ~law.slow):
        assert rms(by_pair(variance) / by_pair(simulated) - 1) < 0.03  # chance gives 2048**-0.5


@given(st.sampled_from([*EQUATIONS]), st.integers(0, 99))
def test_pulling_back_is_the_transpose_of_the_variance(name, seed):
    law, generator = Scattering(*transitions(EQUATIONS[name], seed)), torch.Generator().manual_seed(seed)
    spectrum = torch.rand(law.grid.size, dtype=torch.float64, generator=generator)
    variance = law.variance(spectrum)
    weights = torch.randn(2, 3, variance.shape[1], dtype=torch.float64, generator=generator)
    assert gap(law.pulled_back(weights) @ spectrum, (weights * variance[:, None]).sum(-1)) < 1e-11


@pytest.mark.filterwarnings("error::snls_torch.FitWarning")
def test_a_fit_without_the_adjoint_tells_neighbouring_modes_apart(monkeypatch):
    monkeypatch.setattr(calibration, "LARGEST_MATCHED", 0)  # as on a grid that would take a minute
    phi = 0.1 / (1 + torch.arange(17, dtype=torch.float64))
    phi[1::2] /= 2
    data = observed(equation := snls.SNLS(GRID, noise=snls.RealNoise(phi)))
    found, low, high = (part[:16] for part in learn.fit_noise(data, **QUICK).spectrum)
    assert_near((found, low, high), phi[:16], 0.2 * phi[:16])
    bound = rms(cramer_rao(equation, data.u[:8, 3], 0.1, 512, steps=16))
    assert rms((high - low) / (3.92 * found)) < 2 * bound  # mode by mode it would be 10 times
