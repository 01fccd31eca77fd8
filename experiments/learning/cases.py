"""Equations to learn from. Their data come from another scheme than the fit's, at a far finer step."""

from typing import Any, NamedTuple

import torch

import snls_torch as snls
from snls_torch import terms

GRID, PLANE = snls.Grid(32), snls.Grid((16, 16), 8.0)
MODES = torch.arange(17, dtype=torch.float64)
PHI = (0.05 + 0.3 * torch.exp(-(MODES**2) / 6) + 0.12 * torch.exp(-((MODES - 8) ** 2) / 3)) * (MODES < 16)


class Case(NamedTuple):
    equation: snls.Equation
    options: dict[str, Any]  # of the fit
    truth: dict[str, float]  # of the coefficients that it learns
    scheme: snls.Scheme = snls.ResonanceMidpoint()
    gap: float = 0.1
    steps: int = 500  # in a gap
    frames: int = 8
    samples: int = 128
    theta: float = 1.5
    measurement: float = 0.0
    intensity: bool = False

    def data(self, seed: int = 0) -> snls.io.Trajectories:
        equation, times = self.equation, self.gap * torch.arange(self.frames + 1, dtype=torch.float64)
        u0, path = snls.initial.rough(equation, self.theta, self.samples, seed), snls.BrownianPath(1000 + seed)
        span, dt = self.gap * self.frames, self.gap / self.steps
        u = snls.solve(equation, u0, span, dt, self.scheme, path, save_at=times, watch=False).u  # it is for this grid
        u = equation.density(u) if self.intensity else u
        errors = torch.randn(u.shape, dtype=u.dtype, generator=torch.Generator().manual_seed(seed))
        initial = u0 if self.intensity else None
        return snls.io.Trajectories(u + self.measurement * errors, times, equation.grid, initial=initial)


REAL, ADDITIVE = snls.RealNoise(PHI), snls.AdditiveNoise(PHI / 3, complex=True)
DAMPED = {"lam": 1.3, "dispersion": 0.8, "damping": 0.2}
CASES = {
    "NLS, with a potential": Case(
        snls.SNLS(GRID, 1.3, REAL, lambda x: 0.5 + torch.cos(2 * x), 0.8, [terms.Damping(0.2)]),
        {"learn": [*DAMPED, "potential"]},
        DAMPED | {"potential_mean": 0.5},
    ),
    "NLS, additive, with 2% errors of measurement": Case(
        snls.SNLS(GRID, 1.3, ADDITIVE, None, 0.8, [terms.Damping(0.2)]),
        {"noise": "additive-complex", "learn": [*DAMPED]},
        DAMPED,
        measurement=0.02,
    ),
    "Manakov, polarisation noise": Case(
        snls.CoupledSNLS(GRID, noise=snls.PolarizationNoise(0.002)),
        {"equation": snls.CoupledSNLS(GRID, 0.5, snls.PolarizationNoise(0.01)), "learn": ["lam"]},
        {"gamma": 0.002, "lam": 1.0},
        theta=2.5,
    ),
    "KdV, additive": Case(
        snls.KdV(GRID, 3.0, snls.AdditiveNoise(PHI / 3)),
        {"equation": snls.KdV(GRID, 1.0), "learn": ["lam"]},
        {"lam": 3.0},
        gap=0.01,
        theta=2.5,
    ),
    "Wave, real": Case(
        snls.Wave(GRID, 1.0, 1.0, REAL),
        {"equation": snls.Wave(GRID, 0.5, 0.5), "learn": ["lam", "mass"]},
        {"lam": 1.0, "mass": 1.0},
        snls.Strang(),
    ),
    "NLS on 16 x 16 points, real": Case(
        snls.SNLS(PLANE, noise=snls.RealNoise(lambda k: 0.1 / (1 + k))),
        {"equation": snls.SNLS(PLANE, 0.5), "learn": ["lam"]},
        {"lam": 1.0},
        snls.Strang(),
        theta=2.5,
    ),
    "Condensate on 16 x 16 points": Case(
        snls.GrossPitaevskii(PLANE, 1.0, None, 2.0, 0.1, 0.05, cutoff=3.0),
        {"equation": snls.GrossPitaevskii(PLANE, 0.5, None, 1.0, 0.05, cutoff=3.0), "learn": ["g", "mu", "gamma"]},
        {"g": 1.0, "mu": 2.0, "gamma": 0.1, "temperature": 0.05},
        snls.ExponentialRK4(),
        steps=200,
    ),
    "Intensities, real, with errors of 0.02": Case(
        snls.SNLS(GRID, noise=snls.RealNoise(PHI / 2)),
        {"lam": 0.5, "learn": ["lam"]},
        {"lam": 1.0},
        frames=4,
        samples=256,
        measurement=0.02,
        intensity=True,
    ),
    "Intensities, additive": Case(
        snls.SNLS(GRID, noise=ADDITIVE, terms=[terms.Damping(0.2)]),
        {"noise": "additive-complex", "learn": ["damping"]},
        {"damping": 0.2},
        frames=4,
        samples=256,
        intensity=True,
    ),
}


def _large(grid: snls.Grid, size: float, **options: Any) -> Case:
    equation = snls.SNLS(grid, noise=snls.RealNoise(lambda k: size / (1 + k)))
    return Case(equation, {"equation": snls.SNLS(grid)}, {}, **options)


LARGER_GRIDS = {
    **{f"{n}": _large(snls.Grid(n), 0.3, steps=1000) for n in (64, 128, 256)},
    "32 x 32": _large(snls.Grid((32, 32), 8.0), 0.1, scheme=snls.Strang(), theta=2.5),
    "8 x 8 x 8": _large(snls.Grid((8, 8, 8), 6.0), 0.1, scheme=snls.Strang(), theta=3.0),
}
