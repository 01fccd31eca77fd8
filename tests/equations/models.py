"""One example of each equation, for the tests that all must pass."""

import numpy as np
import torch

import snls_torch as snls
from snls_torch.equations.catalogue import EQUATIONS
from tests.support import CATALOGUE, FOURTH_ORDER


class GinzburgLandau(snls.Equation):
    """Somebody's own equation. It dissipates, and one of its coefficients is a field."""

    linear = ("b",)
    coefficient_axes = {"amplitude": 1}  # noqa: RUF012

    def linear_flow(self, k, t, c):
        return torch.exp(t * (1 - (1 + 1j * c.b) * k**2))

    def local_flow(self, u, part):
        growth = (2 * part.strength * part.c.amplitude**2 * (u.real**2 + u.imag**2)).log1p()
        return u * torch.exp(-(0.5 + 0.3j) * growth)


def _spectrum(kappa):
    return {"phi": lambda k: 1 / (1 + k**2), "kappa": kappa}


# Each takes a grid, lam, a second coefficient and the strength of its noise.
MODELS = {
    "nls": lambda grid, lam, b, kappa: snls.SNLS(grid, lam, snls.RealNoise(**_spectrum(kappa)), _wall(grid, b)),
    "manakov": lambda grid, lam, b, kappa: snls.CoupledSNLS(
        grid, lam, snls.PolarizationNoise(0.02, kappa), _wall(grid, b)
    ),
    "coupled": lambda grid, lam, b, kappa: snls.CoupledSNLS(
        grid, lam, snls.AdditiveNoise(**_spectrum(kappa)), coupling=_times(b, np.array([[1.0, -0.6], [-0.6, 2.0]]))
    ),
    "kdv": lambda grid, lam, b, kappa: snls.KdV(grid, lam * b, snls.AdditiveNoise(**_spectrum(kappa))),
    "wave": lambda grid, lam, b, kappa: snls.Wave(grid, b, lam, snls.RealNoise(**_spectrum(kappa))),
    "gross-pitaevskii": lambda grid, lam, b, kappa: snls.GrossPitaevskii(
        grid, lam, _wall(grid, b), b, 0.1, 0.01 * kappa**2
    ),
    "own": lambda grid, lam, b, kappa: GinzburgLandau(
        grid, snls.AdditiveNoise(**_spectrum(kappa), complex=True), lam=lam, b=b, amplitude=_wall(grid, b)
    ),
}
DISSIPATIVE = ("own", "gross-pitaevskii")
assert MODELS.keys() >= EQUATIONS.keys(), "each equation in the catalogue needs an example"


def _times(number, values):
    number = torch.as_tensor(number, dtype=torch.float64)
    return number[(..., *[None] * values.ndim)] * torch.as_tensor(values, device=number.device)


def _wall(grid, height):
    return _times(height, torch.cos(grid.dk * grid.x))


def model(name, n=16, samples=2, length=2 * np.pi, lam=1.0, b=0.7, kappa=0.5, **options):
    """The equation, and rough data for it."""
    equation = MODELS[name](snls.Grid(n, length), lam, b, kappa)
    return equation, snls.initial.rough(equation, samples=samples, seed=1, **options)


def schemes_of(name):
    equation = model(name)[0]
    return [key for key, scheme in CATALOGUE.items() if scheme.solves(equation) and key not in FOURTH_ORDER]


PAIRS = [(name, scheme) for name in MODELS if name != "nls" for scheme in schemes_of(name)]


def numbers(*values, device="cpu"):
    return torch.tensor(values, dtype=torch.float64, device=device, requires_grad=True)


def solved(name, p, u, steps=3, dt=0.01, **options):
    """The last states for the three coefficients `p`."""
    return snls.solve(MODELS[name](snls.Grid(u.shape[-1]), *p), u, steps * dt, dt, **options).final
