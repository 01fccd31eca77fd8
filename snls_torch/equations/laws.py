"""Which exact laws a Schrödinger equation has, given its terms and noises."""

import torch
from torch import Tensor

from ..model.checks import coefficient
from ..model.noise import AdditiveNoise, ComplexNoise, FlowNoise, Noise, RealNoise
from .base import Equation
from .terms import Damping


def active_roles(equation: Equation) -> set[str]:
    """Those of the terms that no plain zero turns off."""
    return {term.role for term in equation.terms if not term.is_zero}


def _losses(equation: Equation) -> list[Damping]:
    return [term for term in equation.terms if term.role == "decay" and not term.is_zero]


def _scales_mass(noise: Noise) -> bool:
    """Whether it multiplies the mass by the same factor on every path."""
    return noise.conserves_mass or (noise.is_ito and isinstance(noise, RealNoise))


def _quadratic(equation: Equation) -> set[str]:
    """Those of the mass and the photon number that all but the noise and a uniform damping leave alone."""
    roles, kept = active_roles(equation), set()
    if "source" in roles or any(callable(term.rate) for term in _losses(equation)):
        return set()
    if not roles >= {"response", "weight"}:
        kept.add("mass")
    # Self-steepening weights the cubic term alone, so any other potential moves photons between frequencies for free.
    has_potential = "potential" in roles or not isinstance(equation.potential, float | None)
    if "weight" in equation.roles and not (has_potential and "weight" in roles):
        kept.add("photon_number")
    return kept


def kept_but_for_growth(equation: Equation) -> set[str]:
    noises, kept = equation.active_noises, _quadratic(equation)
    if not all(map(_scales_mass, noises)):
        return set()
    if not all(isinstance(noise, FlowNoise) for noise in noises):
        kept.discard("photon_number")
    is_hamiltonian = active_roles(equation) <= {"potential", "source"} and not (noises or equation.time_dependent)
    return kept | {"energy"} if is_hamiltonian else kept


def grows(equation: Equation) -> bool:
    return bool(_losses(equation)) or any(noise.is_ito for noise in equation.active_noises)


def _uniform_variance(noise: Noise, equation: Equation, like: Tensor) -> Tensor:
    return noise.local_variance(equation.grid, like).flatten(-equation.grid.ndim)[..., 0]


def growth(equation: Equation, like: Tensor) -> Tensor:
    """The rate that a uniform damping and Itô noises give the mass."""
    gains = [_uniform_variance(noise, equation, like) for noise in equation.active_noises if noise.is_ito]
    return sum([*gains, *(-2 * coefficient(term.rate, "rate", like) for term in _losses(equation))], like.new_zeros(()))


def mean_laws(equation: Equation, start: dict[str, Tensor], t: Tensor) -> dict[str, Tensor]:
    """d E[M]/dt = rate E[M] + inflow. Real noises alone raise the energy at a constant rate."""
    noises, grid, mass, found = equation.active_noises, equation.grid, start["mass"], {}
    changing = [noise for noise in noises if not _scales_mass(noise)]
    if (
        "mass" in _quadratic(equation)
        and changing
        and all(isinstance(x, AdditiveNoise | ComplexNoise) for x in changing)
    ):
        variances = [(noise.additive, _uniform_variance(noise, equation, mass)) for noise in changing]
        exponent = t * sum((x for additive, x in variances if not additive), growth(equation, mass))
        inflow = equation.fields * grid.volume * sum(x for additive, x in variances if additive)
        safe = torch.where(exponent == 0, 1, exponent)
        found["mass"] = mass * exponent.exp() + inflow * t * torch.where(exponent == 0, 1, safe.expm1() / safe)
    real = [noise for noise in noises if isinstance(noise, RealNoise) and not noise.is_ito]
    is_plain = active_roles(equation) <= {"potential"} and not (
        equation.time_dependent or callable(equation.dispersion)
    )
    if is_plain and len(real) == len(noises):
        slope = coefficient(equation.dispersion, "dispersion", mass) * sum(x.variance(grid, mass, 1) for x in real)
        found["energy"] = start["energy"] + mass / 2 * slope * t
    return found
