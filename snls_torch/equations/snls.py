"""The cubic Schrödinger equation."""

import functools
import math
from collections.abc import Collection, Sequence
from typing import Any, ClassVar

import numpy as np
import torch
from torch import Tensor, nn

from ..model.checks import hold
from ..model.fourier import abs2, interpolated, real_filter, squared, to_grid, to_modes
from ..model.grid import Grid, require_line, squared_wavenumbers
from ..model.legendre import gauss_rule
from ..model.noise import AdditiveNoise, BasisNoise, ComplexNoise, FlowNoise, Noise, RealNoise, listed
from ..model.solitons import bright_soliton, one_number
from . import laws
from .base import Equation, Move, Part
from .coefficients import Coefficients, check_symbol, hold_symbol, symbol, term_prefix
from .flows import Resonance
from .maps.pairing import Pairing
from .maps.resonance import ResonanceMaps
from .maps.spectral import added, apply_multiplier, cayley, constant, kick, wave_vector
from .profiles import Profile
from .schrodinger import Schrodinger
from .terms import Damping, Source, Term

LEAST_DISPERSION = 1e-30  # for none at all: the resonance maps divide by it, and have long reached their limit


class SNLS(Schrodinger):
    """i du + (d u_xx - lam |u|^2 u - V u) dt = kappa u o dW on a torus, with any further terms.

    On a grid of several axes, u_xx is the Laplacian, and functions of x take (x, y) or (x, y, z).

    Args:
        lam: positive defocuses, negative focuses. A number, a tensor with batch axes, a parameter or a function of t.
        noise: None for the deterministic equation, a noise, or a list of independent ones.
        potential: real values (..., n), a number, or a function or module `V(x)` or `V(t, x)` that returns them.
            Arguments named `x` and `t` may come in either order.
        dispersion: the d above, as `lam` may be; or a real function or module `Omega(k)`, for the free flow
            exp(-i Omega t). The resonance schemes and Crank-Nicolson need a plain number, and one dimension.
            On several axes, it is `Omega(kx, ky)`, or a function of one argument, which gets |k|.
        terms: a list from `snls.terms`.
    """

    lam: Any
    dispersion: Any
    noises: ClassVar[tuple[type[Noise], ...]] = (RealNoise, ComplexNoise, AdditiveNoise, BasisNoise, Noise)
    offers: ClassVar[tuple[str, ...]] = ("midpoint", "averaged", "cubic", "rate")
    linear = ("dispersion",)
    kept_without_noise = ("mass", "energy")
    reversible = takes_ito = any_dimension = separable = True

    def __init__(
        self,
        grid: Grid,
        lam: Any = 1.0,
        noise: Any = None,
        potential: Any = None,
        dispersion: Any = 1.0,
        terms: Sequence[Term] = (),
    ) -> None:
        super().__init__(grid, noise, potential)
        hold(self, "lam", lam, functions=lam is not None)
        hold_symbol(self, "dispersion", dispersion, "The dispersion")
        check_symbol(self.dispersion, "The dispersion", grid)
        if not isinstance(terms, Sequence | nn.ModuleList) or not all(isinstance(term, Term) for term in terms):
            raise TypeError(f"terms must be a list of terms such as terms.Damping(0.1), not {terms!r}.")
        for term in terms:
            term.check(grid)
            if term.role in ("response", "weight") and sum(other.role == term.role for other in terms) > 1:
                raise ValueError(f"An equation can have only one {type(term).__name__}.")
        if terms:
            self.terms = nn.ModuleList(terms)

    # What a step is given.

    @property
    def coefficient_names(self) -> tuple[str, ...]:
        return () if callable(self.lam) else ("lam",)

    def coefficients(self, like: Tensor) -> dict[str, Tensor]:
        """`omega` is any dispersion but a plain number, and `gain` is Itô's correction: half the local variance."""
        named, grid = super().coefficients(like), self.grid
        if not isinstance(self.dispersion, float):
            omega = symbol(self.dispersion, "The dispersion", grid, self.shape, like)
            named["omega"] = omega if callable(self.dispersion) else omega * constant(squared_wavenumbers(grid), like)
            named |= {"spread": self._spread_of(named["omega"].detach())} if grid.ndim > 1 else {}
        if variances := [noise.local_variance(grid, like) for noise in listed(self.noise) if noise.is_ito]:
            named["gain"] = (added(*variances) / 2)[(..., *[None] * bool(self.components), *[slice(None)] * grid.ndim)]
        return named

    def _spread_of(self, omega: Tensor) -> Tensor:
        """The least curvature on any axis, out to half its largest wavenumber, if all have one sign."""
        grid, curvatures = self.grid, []
        modes = omega.expand(*omega.shape[: -grid.ndim], *grid.shape).flatten(-grid.ndim)
        for j, axis in enumerate(grid.axes):
            stride, half = math.prod(grid.shape[j + 1 :]), axis.n // 4
            low, middle, high = (modes[..., stride * mode] for mode in (axis.n - half, 0, half))
            curvatures.append(((low + high) / 2 - middle) / (axis.dk * half) ** 2)
        every = torch.stack(curvatures)
        return (every.amin(0).clamp(min=0) + every.amax(0).clamp(max=0))[(..., *[None] * grid.ndim)]

    @property
    def drives(self) -> dict[str, Profile]:
        drives = super().drives
        if callable(self.lam):
            drives["lam"] = Profile(self.lam, "lam", self.grid, (1,) * len(self.shape), uniform=True)
        for j, term in enumerate(self.terms):
            if isinstance(term, Source):
                drives[term_prefix(j) + "source"] = term.profile(self.grid, self.shape)
        return drives

    @property
    def has_symbols(self) -> bool:
        return self.fixed is None or any(isinstance(term, Damping) and callable(term.rate) for term in self.terms)

    @property
    def obstacle(self) -> str:
        nonlocal_terms = [type(term).__name__ for term in self.terms if term.role in ("response", "weight")]
        causes = [super().obstacle, "a dispersion that is no plain number" * (self.fixed is None), *nonlocal_terms]
        return " and ".join(filter(None, causes))

    @property
    def has_exact_kicks(self) -> bool:  # type: ignore[override]
        return self.roles.isdisjoint({"weight", "source"})

    def free_time(self, dt: float) -> float:
        return dt if self.dispersion == 1 else dt * (self.dispersion or LEAST_DISPERSION)

    # The dynamics.

    def pairing(self, c: Coefficients) -> Pairing:
        """How its fields meet in the cubic term."""
        return Pairing()

    def frequencies(self, k: Any, c: Coefficients) -> Tensor:
        return c.omega if "omega" in c else self.dispersion * squared(k)

    def kinetic(self, k: Any, c: Coefficients) -> Tensor:
        return self.frequencies(k, c)

    def interaction(self, density: Tensor, c: Coefficients) -> Tensor:
        return added(c.lam * self.pairing(c).felt(density), self.total("potential", density, c))

    def spread(self, c: Coefficients) -> Any:
        return c.spread if "spread" in c else self.dispersion

    def may_attract(self) -> bool:
        are_plain = isinstance(self.lam, float) and isinstance(self.dispersion, float)
        return not are_plain or self.lam * self.dispersion < 0 or "potential" in self.roles

    def felt(self, density: Tensor, part: Part) -> Tensor:
        """The potential of the cubic term, for `lam = 1`."""
        felt = self.pairing(part.c).felt(density)
        return real_filter(part.c.response, felt) if "response" in part.c else felt

    def local_flow(self, u: Tensor, part: Part) -> Tensor:
        if "weight" not in part.c:
            return kick(u, part.w, None, part.strength, functools.partial(self.felt, part=part))
        # Self-steepening has no closed flow. The implicit midpoint rule keeps its photon number.
        ndim, cubic = self.grid.ndim, part._replace(w=None, source=None)
        v = to_modes(kick(u, part.w / 2, None), ndim)
        stage = part.iterate(lambda stage: v + self.rate(stage, cubic) / 2, v)
        return kick(to_grid(2 * stage - v, ndim), part.w / 2, None)

    def rate(self, v: Tensor, part: Part) -> Tensor:
        u = to_grid(v, ndim := self.grid.ndim)
        cubic, turned = part.strength * self.felt(abs2(u), part) * u, None if part.w is None else part.w * u
        if "weight" not in part.c:
            return -1j * to_modes(added(cubic, turned, part.source), ndim)
        others = added(turned, part.source)
        return -1j * added(part.c.weight * to_modes(cubic, ndim), None if others is None else to_modes(others, ndim))

    def forced(self, u: Tensor, source: Tensor) -> Tensor:
        return u - 1j * source

    def split_off(self, part: Part, inside: Collection[str]) -> list[Move]:
        c, ndim, roles = part.c, self.grid.ndim, [role for role in self.roles if role not in inside]

        def damp(u: Tensor) -> Tensor:
            factor = torch.exp(-part.t * self.total("decay", part.k, c))
            return factor * u if factor.shape[-ndim:].numel() == 1 else apply_multiplier(factor, u, ndim)

        def turn(u: Tensor) -> Tensor:
            phase = part.t * self.total("potential", abs2(u), c) if "potential" in roles else None
            return kick(u, added(phase, part.w), None)

        moves: list[Move] = [damp] * ("decay" in roles) + [lambda u: u * torch.exp(part.t * c.gain)] * ("gain" in c)
        moves += [] if part.source is None else [functools.partial(self.forced, source=part.source)]
        return moves + [turn] * ("potential" in roles or part.w is not None)

    def resonance(self, dt: float, like: Tensor) -> Resonance:
        return CubicResonance(self, self.free_time(dt), like)

    def stiffness(self, size: float) -> tuple[float, str]:
        return size * size, "max|u|^2"

    # What is measured.

    def hamiltonian(self, u: Tensor, c: Coefficients) -> Tensor:
        """1/2 int conj(u) Omega u + lam/4 int |u|^4, and the local terms.

        In one dimension the quartic term is taken on the padded grid, as the resonance schemes take it.
        """
        grid = self.grid
        fine = abs2(interpolated(u, 2 * grid.n) if grid.ndim == 1 else u)
        density = grid.size / 2 * self.frequencies(wave_vector(grid, u), c) * abs2(to_modes(u, grid.ndim))
        if "potential" in self.roles:  # half the integral of f from 0, in a variable that smooths a root there
            for node, weight in zip(*gauss_rule(24), strict=True):
                density = density + weight * node * abs2(u) * self.total("potential", node**2 * abs2(u), c)
        if "source" in c:
            density = density - (c.source * u.conj()).imag
        return self.integral(density) + self.integral(c.lam / 4 * fine * self.pairing(c).felt(fine))

    def further_invariants(self, u: Tensor, c: Coefficients) -> dict[str, Tensor]:
        if (weight := self.total("weight", wave_vector(self.grid, u), c)) is None:
            return {}
        return {"photon_number": self.integral(self.grid.size * abs2(to_modes(u, self.grid.ndim)) / weight)}

    def kept_but_for_growth(self) -> set[str]:
        """The invariants that only a uniform loss or gain changes."""
        return laws.kept_but_for_growth(self)

    @property
    def conserved(self) -> set[str]:
        return set() if laws.grows(self) else self.kept_but_for_growth()

    @property
    def exponential(self) -> set[str]:
        return self.kept_but_for_growth() - {"energy"} if laws.grows(self) else set()

    def growth(self, like: Tensor) -> Tensor:
        return laws.growth(self, like)

    def mean_laws(self, start: dict[str, Tensor], t: Tensor, c: Coefficients) -> dict[str, Tensor]:
        return laws.mean_laws(self, start, t)

    def soliton_at(self, y: np.ndarray, a: float, velocity: float) -> np.ndarray:
        if callable(self.lam) or callable(self.dispersion):
            raise ValueError("A soliton needs numbers for lam and the dispersion, not functions.")
        return bright_soliton(y, a, self.lam, velocity, one_number(self.dispersion, "dispersion"))


def beyond_plain(equation: Equation) -> list[str]:
    """A plain SNLS has u_xx, a steady lam, at most one Stratonovich field of noise, and only a quintic term."""
    noises, terms = listed(equation.noise), [type(term).__name__ for term in equation.terms]
    further = {
        "another dispersion": equation.fixed != {"dispersion": 1.0},
        "a lam that changes": "lam" in equation.drives,
        "several noises": len(noises) > 1,
        "Ito noise": any(noise.is_ito for noise in noises),
        **{type(noise).__name__: isinstance(noise, FlowNoise) for noise in noises},
        **{name: name != "Quintic" for name in terms},
    }
    return [name for name, has in further.items() if has]


def require_cubic(equation: Equation, user: str, plain: bool = False) -> None:
    if "cubic" not in equation.offers:
        raise ValueError(f"{user} is for SNLS, and not for {type(equation).__name__}.")
    if plain:
        require_line(equation.grid, user)
    if plain and (found := beyond_plain(equation)):
        raise ValueError(f"{user} does not model {' or '.join(found)}.")


class CubicResonance(ResonanceMaps, Resonance):
    """U = (u + G(U)/2) / (1 + i w/2). The noise is linear, so it needs no iteration."""

    equation: SNLS

    def __init__(self, equation: SNLS, dt: float, like: Tensor, padding: bool = True) -> None:
        super().__init__(equation.grid, dt, like, padding)
        self.equation = equation

    def free(self, u: Tensor, part: Part, backwards: bool) -> Tensor:
        return apply_multiplier(self.flow.conj() if backwards else self.flow, u)

    def stage(self, u: Tensor, part: Part) -> Tensor:
        pairing, resolvent, gain = self.equation.pairing(part.c), 1 / (1 + 0.5j * part.w), -0.5j * part.strength
        guess = cayley(u, part.w + part.strength * pairing.felt(abs2(u)))  # the cubic term is nearly local
        return part.iterate(lambda U: resolvent * (u + gain * to_grid(self.midpoint(to_modes(U), pairing))), guess)
