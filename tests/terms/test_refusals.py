"""Bad input to the wider NLS."""

import math

import numpy as np
import pytest
import torch

import snls_torch as snls
from snls_torch import terms
from tests.equations.models import GinzburgLandau
from tests.terms.reference import GRID, U0


def run(*further, scheme=None, u=U0, kind=snls.SNLS, **options):
    return snls.solve(kind(GRID, terms=further, **options), u, 0.1, 0.1, scheme, backend="torch")


@pytest.mark.parametrize(
    ("attempt", "cause"),
    [
        (lambda: run(dispersion=1 + 1j), "dispersion must be real.*Damping"),
        (lambda: run(dispersion=lambda k: 1j * k**2), "dispersion must be real.*Damping"),
        (lambda: run(dispersion=math.nan), "dispersion must be finite"),
        (lambda: run(dispersion=torch.tensor([1, math.inf])), "dispersion is not finite"),
        (lambda: run(dispersion=lambda k: 1 / (k + 2)), "dispersion is not finite at k = -2"),
        (lambda: run(dispersion=lambda k: k[:17]), "gave 17 values .* 32 wavenumbers"),
        (lambda: run(dispersion=torch.ones(3), u=U0.expand(2, -1)), r"u0 \(2,\), the dispersion \(3,\)"),
        (lambda: run(terms.Damping(1j)), "damping rate must be real"),
        (lambda: run(terms.Damping(torch.log)), "damping rate is not finite at k = 0"),
        (lambda: run(lam=lambda t: 1 / (t - 0.05)), r"lam at t = 0\.05 is not finite"),
        (lambda: run(lam=lambda t: 1j * t), "lam must be real"),
        (lambda: run(terms.Source(np.ones(5))), "source has 5 values"),
        (lambda: run(terms.Source(math.inf)), "source is not finite"),
        (lambda: run(terms.Source(np.ones((3, 32))), kind=snls.CoupledSNLS, u=U0.expand(2, -1)), r"end in \(2, 32\)"),
        (lambda: run(terms.Raman()), "cannot resolve the Raman response.*n = 256 or more"),
        (lambda: run(terms.Raman(0.18, 12.2, 32)), "lasts 32, longer than the torus.*unit of x"),
        (lambda: terms.Raman(18), "between 0 and 1, not 18"),
        (lambda: terms.Raman(tau2=0), "tau2 must be positive"),
        (lambda: run(terms.SelfSteepening(0.1)), "frequencies pass zero.*fewer points"),
        (lambda: run(terms.SelfSteepening(0.01), terms.SelfSteepening(0.01)), "only one SelfSteepening"),
        (lambda: run(terms.Nonlinearity(np.sqrt)), "must be written in torch"),
        (lambda: run(terms.Nonlinearity(lambda rho: rho if rho.max() > 1 else -rho)), "cannot branch"),
        (lambda: run(terms.Nonlinearity(lambda rho: rho.mul_(2))), "in place"),
        (lambda: run(terms.Nonlinearity(lambda rho: 1j * rho)), "real value .* gave torch.complex128"),
        (lambda: run(terms.Nonlinearity(lambda rho: rho.sum())), r"of shape \(\)"),
        (lambda: run(terms.Nonlinearity(lambda rho: 2.0)), "no function of it"),
        (lambda: snls.RealNoise(calculus="milstein"), 'calculus must be "stratonovich" or "ito"'),
        (lambda: snls.KdV(GRID, noise=[snls.AdditiveNoise(), snls.DispersionNoise(1)]), "cannot take DispersionNoise"),
        (
            lambda: type("Own", (GinzburgLandau,), {"noises": (snls.RealNoise,)})(GRID, snls.RealNoise(calculus="ito")),
            "Stratonovich sense alone",
        ),
        (
            lambda: run(terms.Raman(0.1, 0.3, 0.3), scheme=snls.AveragedResonance(), dispersion=torch.abs),
            r"not apply to SNLS with a dispersion that is no plain number and Raman. Use Strang.*\(etdrk4\)",
        ),
        (lambda: snls.energy(U0, snls.SNLS(GRID, torch.cos)), "depends on time, so the energy needs one"),
        (lambda: snls.initial.soliton(snls.SNLS(GRID, -1, dispersion=-1)), "other sign than the dispersion"),
        (lambda: snls.recover_noise(U0, U0, snls.SNLS(GRID, terms=[terms.Damping(1)]), 0.1), "does not model Damping"),
        (lambda: snls.Stepper(snls.SNLS(GRID, torch.cos), U0[None], 0.1), "steady potential, lam and source"),
        (
            lambda: snls.solve(
                snls.SNLS(GRID, noise=[snls.RealNoise()] * 2),
                U0,
                0.1,
                0.1,
                path=snls.BrownianPath().record(GRID, 0.1, 0.1),
            ),
            "has 17 modes.* needs 34",
        ),
    ],
)
def test_what_does_not_fit_is_refused_by_its_cause(attempt, cause):
    with pytest.raises(ValueError, match=cause):
        attempt()


def test_what_is_no_term_or_no_noise_is_refused():
    for attempt in (lambda: snls.SNLS(GRID, terms=terms.Damping(1)), lambda: run(0.1), lambda: run(noise=[None])):
        with pytest.raises(TypeError, match="list"):
            attempt()
    with pytest.raises(TypeError, match="takes a function"):
        terms.Nonlinearity(2.0)


def test_values_for_each_mode_are_told_from_a_batch():
    for make in (lambda x: snls.SNLS(GRID, dispersion=x), lambda x: snls.SNLS(GRID, terms=[terms.Damping(x)])):
        with pytest.warns(snls.AmbiguityWarning, match="lambda k: values"):
            make(GRID.k**2)
