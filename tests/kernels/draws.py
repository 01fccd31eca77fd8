"""Random problems, each of which a seed decides: equation, terms, noise, scheme, shape, precision and vector width."""

import dataclasses
import math
import random

import torch
from torch import nn
from torch.nn import functional as F

import snls_torch as snls
from snls_torch import terms
from tests.support import CATALOGUE

PARAMETERS = 20
KINDS = ["nls"] * 5 + ["coupled", "condensate"] * 2 + ["kdv", "wave", "own"]
LINES = [*range(4, 41), 48, 50, 63, 64, 64, 64, 65, 100, 127, 128, 128, 128, 200, 256, 256, 512, 1000, 1024, 2048]
AXES = [*range(4, 20), 24, 32, 33, 37]  # 37 takes Bluestein's method
NONLINEARITIES = {  # of |u|^2 and a coefficient
    "saturable": lambda r, a: a * r / (1 + r),
    "where": lambda r, a: (a * r).where(r > 0.5, 2 * a * r * r),
    "kinks": lambda r, a: F.relu(r - a, inplace=True) + r.clamp(max=0.7) + torch.maximum(r, a * r * r),
    "logarithm": lambda r, a: a * torch.log(torch.sigmoid(-9 * r)) + (r + 0.1).log(),
    "roots": lambda r, a: a * (1 + r) ** 1.5 + torch.hypot(r, 1 + a * r),
    "masks": lambda r, a: a * ((r > 0.3) + (r < 0.9)) * r + 0.3 * (r >= 0) * r,
}


class GinzburgLandau(snls.Equation):
    """Somebody's own equation, with a sum over the grid, a modulus and a complex quotient."""

    any_dimension = True
    linear = ("b",)

    def linear_flow(self, k, t, c):
        squared = sum(component**2 for component in (k if isinstance(k, tuple) else [k]))
        return torch.exp(-t * (1e-3 + 1j * c.b) * squared)

    def local_flow(self, u, part):
        mean = u.abs().mean(self.grid.dims, keepdim=True)
        return u * torch.exp(-1j * part.w) / (1 + part.strength * (0.5 + 1j) * u.abs() * mean)


class Lie(snls.Scheme):
    """Somebody's own scheme."""

    def maps(self, grid, dt, like):
        return torch.exp(-1j * dt * grid.k**2).to(like)

    def step(self, u, terms, maps, iterate):
        w, source = terms.part(1.0)
        u = u if source is None else u - 1j * source
        return torch.fft.ifft(maps * torch.fft.fft(u * torch.exp(-1j * (w + terms.strength * u.abs() ** 2))))


SCHEMES = CATALOGUE | {"own": Lie()}


@dataclasses.dataclass
class Draw:
    kind: str
    shape: tuple[int, ...]
    terms: list[str]
    noises: list[str]
    scheme: str
    is_single: bool
    vector_bits: int
    samples: int
    steps: int
    dt: float
    path: str
    gradient: str
    potential: str | None
    seed: int  # of all the finer choices

    @classmethod
    def of(cls, kind, choose):
        ndim = choose.choice([1] * 6 + [2] * 3 + [3])
        further = ["damping", "source", "quintic", "raman", "steepening", "network", choose.choice([*NONLINEARITIES])]
        noises = ["real", "ito", "complex", "additive", "complex additive", "basis", "dispersion", "polarization"]
        return cls(
            kind=kind,
            shape=tuple(choose.choice(LINES if ndim == 1 else AXES) for _ in range(ndim)),
            terms=choose.sample(further, choose.choice([0, 0, 1, 1, 2, 3])) if kind in ("nls", "coupled") else [],
            noises=choose.sample(noises, choose.choice([0, 1, 1, 1, 2])) if kind != "condensate" else [],
            scheme=choose.choice([*SCHEMES]),
            is_single=choose.random() < 0.5,
            vector_bits=choose.choice([128, 256, 512]),
            samples=choose.randint(1, 3),
            steps=choose.randint(1, 4) * choose.choice([1, 1, 1, -1]),
            dt=choose.choice([1e-5, 1e-3, 1e-2]),
            path=choose.choice(["drawn", "drawn", "finer", "recorded"]),
            gradient=choose.choice(["reversible", "reversible", "stored"]),
            potential=choose.choice([None, "steady", "moving"]),
            seed=choose.randrange(2**32),
        )

    @property
    def grid(self):
        return snls.Grid(self.shape, tuple(max(2 * math.pi, n / 8) for n in self.shape))

    def leaves(self):
        """The parameters, which are all that the equation is differentiated in, and the first states."""
        parameters = 0.3 + 0.4 * torch.rand(PARAMETERS, generator=torch.Generator().manual_seed(self.seed)).double()
        dtype = torch.complex64 if self.is_single else torch.complex128
        equation = self.equation(parameters)
        u0 = snls.initial.rough(equation, 1.5, self.samples, seed=self.seed, dtype=dtype)
        return parameters.requires_grad_(), (u0 / u0.abs().max()).requires_grad_()

    def equation(self, parameters):
        return _Builder(self, parameters).equation()

    def states(self, parameters, u0, **options):
        equation, path = self.equation(parameters), snls.BrownianPath(self.seed)
        span = abs(self.steps) * self.dt
        if self.path == "finer":
            path = snls.BrownianPath(self.seed, self.dt / 3)
        elif self.path == "recorded" and equation.noise is not None:
            path = path.record(self.grid, span, self.dt, self.samples, noise=equation.noise, fields=equation.fields)
        start, end = (0.0, span) if self.steps > 0 else (span, 0.0)
        scheme = SCHEMES[self.scheme]
        return snls.solve(equation, u0, end, self.dt, scheme, path, start, watch=False, **options).u


class _Builder:
    def __init__(self, draw, parameters):
        self.draw, self.grid = draw, draw.grid
        self.choose = random.Random(draw.seed)
        self.unused = iter(parameters)
        self.wave = snls.initial.smooth(self.grid, seed=1).real

    def parameter(self):
        return next(self.unused)

    def coefficient(self):
        """A plain number is often part of a kernel's structure, and a tensor never is."""
        return self.choose.choice([0.3, 0.5, None, None, None]) or self.parameter()

    def potential(self):
        if self.draw.potential is None:
            return None
        values = self.parameter() * self.wave
        if self.draw.potential == "steady":
            return values
        by_dimension = [lambda t, x: t * values, lambda t, x, y: t * values, lambda t, x, y, z: t * values]
        return by_dimension[self.grid.ndim - 1]

    def noise(self, name):
        kappa = self.coefficient()
        is_long = max(axis.length for axis in self.grid.axes) > 8  # where the default 1 / k^2 would be huge
        phi = (lambda k: 0.3 / (1 + k**2)) if is_long else None
        return {
            "real": lambda: snls.RealNoise(phi, kappa),
            "ito": lambda: snls.RealNoise(lambda k: 1 / (1 + k**2), kappa, "ito"),
            "complex": lambda: snls.ComplexNoise(phi, kappa),
            "additive": lambda: snls.AdditiveNoise(phi, kappa),
            "complex additive": lambda: snls.AdditiveNoise(phi, kappa, complex=True),
            "basis": lambda: snls.BasisNoise(torch.stack([self.wave, self.wave**2, self.wave.cos()]), kappa),
            "dispersion": lambda: snls.DispersionNoise(0.01, kappa),
            "polarization": lambda: snls.PolarizationNoise(0.01, kappa),
        }[name]()

    def term(self, name):
        a = self.coefficient()
        if name in NONLINEARITIES:
            return terms.Nonlinearity(lambda r: NONLINEARITIES[name](r, a))
        activation = self.choose.choice([torch.tanh, nn.ReLU(inplace=True), nn.SiLU(), nn.Softplus(), nn.GELU()])
        weights = torch.linspace(-1, 2, 6, dtype=torch.float64).view(2, 3)
        return {
            "damping": lambda: terms.Damping(self.choose.choice([a, lambda k: a * (1 + 1e-3 * k**2)])),
            "source": lambda: terms.Source(a * torch.exp(1j * self.wave)),
            "quintic": lambda: terms.Quintic(a),
            "raman": lambda: terms.Raman(a, 0.3, 0.5),
            "steepening": lambda: terms.SelfSteepening(0.02 * a),
            "network": lambda: terms.Nonlinearity(lambda r: activation(r[..., None] * weights[0] + a) @ weights[1]),
        }[name]()

    def equation(self):
        grid, kind, lam = self.grid, self.draw.kind, self.choose.choice([1, -1]) * self.coefficient()
        noise = [self.noise(name) for name in self.draw.noises] or None
        if kind == "kdv":
            return snls.KdV(grid, lam, noise)
        if kind == "wave":
            return snls.Wave(grid, self.coefficient(), lam, noise)
        if kind == "own":
            return GinzburgLandau(grid, noise, self.potential(), lam=lam, b=self.coefficient())
        if kind == "condensate":
            gamma = self.choose.choice([0.0, 0.3 * self.coefficient(), 0.3 * self.coefficient()])
            temperature = self.choose.choice([0.0, 0.01 * self.coefficient()]) if gamma else 0.0
            cutoff = self.choose.choice([None, 0.6 * min(math.pi / axis.dx for axis in grid.axes)])
            return snls.GrossPitaevskii(grid, lam, self.potential(), self.coefficient(), gamma, temperature, cutoff)
        d = self.parameter()
        options = {
            "dispersion": self.choose.choice([1.0, 1.0, 1.0, -0.7, d, lambda k: d * k**2 + 0.01 * k**3]),
            "terms": [self.term(name) for name in self.draw.terms],
        }
        if self.choose.random() < 0.15:
            lam = lambda t, start=lam: start * (1 + 9 * t)  # noqa: E731
        if kind == "nls":
            return snls.SNLS(grid, lam, noise, self.potential(), **options)
        fields = self.choose.choice([2, 2, 3])
        coupling = self.choose.choice([None, torch.eye(fields, dtype=torch.float64) + self.parameter()])
        return snls.CoupledSNLS(grid, lam, noise, self.potential(), coupling, fields, **options)
