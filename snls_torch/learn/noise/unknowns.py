"""An equation whose unknowns are its parameters: the noise's covariance, and the coefficients that were asked for."""

import copy
import itertools
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor, nn

from ...equations import terms
from ...equations.base import Equation
from ...equations.schrodinger import Schrodinger
from ...equations.snls import SNLS
from ...io.stored.setup import NOISES
from ...model.fourier import abs2, to_modes
from ...model.grid import Grid, mesh, on_cpu, points
from ...model.holder import Holder
from ...model.noise import AdditiveNoise, BasisNoise, FlowNoise, Noise, SpectralNoise, listed
from ...model.shells import has_noise, shell_means
from .covariances import FreeSpectrum, LowRankBasis, PowerLawSpectrum

KINDS, GIVEN = ("real", "complex", "additive", "additive-complex"), "given"
MODELS = {"free": FreeSpectrum, "power-law": PowerLawSpectrum, "low-rank": LowRankBasis}
TERMS: dict[str, tuple[Any, str]] = {"damping": (terms.Damping, "rate"), "quintic": (terms.Quintic, "coefficient")}
POSITIVE = ("gamma", "temperature")  # a variance is proportional to them
STRENGTHS: tuple[str, ...] = ("temperature", "gamma", "sigma", "kappa")
LEAST_START, MOST_UNKNOWNS = 1e-3, 1024


class FourierPotential(nn.Module):
    """A given potential, plus a `mean` and a Fourier series up to the mode number `modes` that are learned."""

    waves: Tensor
    given: Tensor

    def __init__(self, grid: Grid, given: Tensor, modes: int) -> None:
        super().__init__()
        ranges = [range(-(top := min(modes, (n - 1) // 2)), top + 1) for n in grid.shape]
        chosen = [m for m in itertools.product(*ranges) if m > (0,) * grid.ndim and sum(i * i for i in m) <= modes**2]
        angles = mesh(grid, lambda axis: axis.dk * points(axis))
        phases = torch.stack([torch.from_numpy(sum(i * x for i, x in zip(m, angles, strict=True))) for m in chosen])
        self.register_buffer("waves", torch.cat([phases.cos(), phases.sin()]), persistent=False)
        self.register_buffer("given", given - given.mean())
        self.mean, self.series = nn.Parameter(given.mean()), nn.Parameter(given.new_zeros(len(self.waves)))

    def about_its_mean(self) -> Tensor:
        return self.given + torch.tensordot(self.series, self.waves, 1)

    def forward(self, *_: Tensor) -> Tensor:
        return self.mean + self.about_its_mean()


def main_noise(equation: Equation) -> Noise | None:
    """The first that is a field."""
    return next((noise for noise in listed(equation.noise) if not isinstance(noise, FlowNoise)), None)


def kind_of(equation: Equation) -> str:
    """That of its own noise. Without one, the first kind that it takes."""
    noise = main_noise(equation)
    if equation.makes_its_noise or (noise is None and equation.noise is not None):
        return GIVEN
    if noise is None:
        return "real" if issubclass(NOISES["real"], equation.noises) else "additive" + "-complex" * equation.is_complex
    if isinstance(noise, AdditiveNoise):
        return "additive" + "-complex" * noise.is_complex
    return ("complex" if noise.is_complex else "real") if isinstance(noise, SpectralNoise | BasisNoise) else GIVEN


def with_main_noise(equation: Equation, noise: Noise) -> Equation:
    old, noises = main_noise(equation), listed(equation.noise)
    noises = tuple(noise if own is old else own for own in noises) if old else (noise, *noises)
    other = equation.replaced("noise", noise if len(noises) == 1 else nn.ModuleList(noises))
    other.check_noise()
    return other


def _learned_noise(equation: Equation, kind: str, model: str, rank: int) -> Noise:
    grid, calculus = equation.grid, getattr(main_noise(equation), "calculus", "stratonovich")
    if equation.makes_its_noise:
        raise ValueError(f"{type(equation).__name__} makes its own noise. Leave noise out, and learn its temperature.")
    if model != "low-rank":
        return NOISES[kind](MODELS[model](grid), calculus=calculus)
    if kind != "real":
        raise ValueError(f"The low-rank model is for real multiplicative noise, and not for {kind} noise.")
    return BasisNoise(LowRankBasis(grid, rank), calculus=calculus)


def _free(holder: Holder, attribute: str, name: str) -> None:
    if callable(value := getattr(holder, attribute)) or value is None:
        raise ValueError(f"{name} is no number here, so it cannot be named. A module's own parameters are fitted.")
    start = torch.as_tensor(value, dtype=torch.float64).detach().clone()
    start = start.clamp(min=LEAST_START) if attribute in POSITIVE and start == 0 else start
    holder.assign(attribute, nn.Parameter(start))


def _free_potential(equation: Equation, modes: str) -> None:
    grid = equation.grid
    if equation.potential is not None and equation.drives["potential"].time_dependent:
        raise ValueError("A potential that changes in time cannot be named. A module's own parameters are fitted.")
    if modes and not (modes.isdigit() and int(modes)):
        raise ValueError(f"potential:{modes} needs its highest mode number, as in potential:12.")
    given = on_cpu(grid).new_zeros(()) if equation.potential is None else equation.potential_values(on_cpu(grid))
    if given.numel() not in (1, grid.size):
        raise ValueError("Only a potential that all fields and samples share can be learned.")
    given = given.detach().reshape(grid.shape if given.numel() > 1 else ()).expand(grid.shape)
    equation.assign("potential", FourierPotential(grid, given, int(modes or (8 if grid.ndim == 1 else 3))))


def _named(equation: Equation) -> dict[str, list[Any]]:
    """What may be learned, and for each the module and the attribute that hold it. A term may have to be added."""
    own = (*equation.coefficient_names, *["lam", "dispersion"] * isinstance(equation, SNLS))
    found: dict[str, list[Any]] = {name: [equation, name] for name in own if name != "coupling"}
    for noise in () if equation.makes_its_noise else listed(equation.noise):
        for name in ("gamma", "sigma") if isinstance(noise, FlowNoise) else ("kappa",):
            found |= {name: [noise, name]} if hasattr(noise, name) and name not in found else {}
    for name, (kind, attribute) in TERMS.items() if isinstance(equation, SNLS) else ():
        found[name] = [next((term for term in equation.terms if isinstance(term, kind)), None), attribute]
    return found | ({"damping": found["gamma"]} if equation.makes_its_noise and "gamma" in found else {})


def default_names(equation: Equation) -> list[str]:
    """With its noise as it is given, the strength of that is learned."""
    return [name for name in STRENGTHS if name in _named(equation)][:1]


def with_unknowns(given: Equation, kind: str, model: str, rank: int, names: Sequence[str]) -> Equation:
    """A copy in double precision. Parameters that it has already stay unknowns."""
    equation = copy.deepcopy(given).double().cpu()
    if kind != GIVEN:
        equation = with_main_noise(equation, _learned_noise(equation, kind, model, rank))
    takes_potential = isinstance(equation, Schrodinger) or equation.potential is not None
    for name, _, modes in (name.partition(":") for name in names):
        if name == "potential" and takes_potential:
            _free_potential(equation, modes)
            continue
        if name not in (known := _named(equation)) or modes:
            choices = ", ".join([*known, *["potential"] * takes_potential])
            raise ValueError(f"{type(equation).__name__} has no {name!r} to learn. It has {choices}.")
        holder, attribute = known[name]
        if holder is None:
            equation.terms = nn.ModuleList([*equation.terms, holder := TERMS[name][0](0.0)])
        _free(holder, attribute, name)
    if not equation.is_noisy:
        remedy = "Give it a gamma and a temperature, or learn them." if equation.makes_its_noise else "Name a kind."
        raise ValueError(f"This {type(equation).__name__} has no noise. {remedy}")
    if not 0 < (count := sum(p.numel() for p in equation.parameters() if p.requires_grad)) <= MOST_UNKNOWNS:
        raise ValueError(f"There are {count} unknowns, and a fit takes 1 to {MOST_UNKNOWNS}.")
    return equation


def covariance_model(equation: Equation) -> Any:
    """None if the noise is as it was given."""
    held = (getattr(main_noise(equation), name, None) for name in ("phi", "basis"))
    return next((model for model in held if isinstance(model, tuple(MODELS.values()))), None)


def physical_parameters(equation: Equation) -> dict[str, nn.Parameter]:
    """All unknowns but those of the covariance model, by the names that they are asked for with."""
    model, found = covariance_model(equation), {}
    names = {id(getattr(*place)): name for name, place in [*_named(equation).items()][::-1] if place[0] is not None}
    if isinstance(equation.potential, FourierPotential):
        names |= {id(equation.potential.mean): "potential_mean", id(equation.potential.series): "potential"}
    for path, parameter in equation.named_parameters():
        if parameter.requires_grad and not (model and any(parameter is own for own in model.parameters())):
            found[names.get(id(parameter), path)] = parameter
    return found


def power_by_shell(equation: Equation) -> Tensor:
    """phi^2 of the main noise. For a basis, that of the covariance's average over translations."""
    grid, noise = equation.grid, main_noise(equation)
    if isinstance(noise, SpectralNoise):
        power = noise.power(grid, on_cpu(grid))
    elif isinstance(noise, BasisNoise):
        power = abs2(to_modes(noise.amplitude(grid, on_cpu(grid)), grid.ndim)).sum(0) * torch.from_numpy(
            has_noise(grid)
        )
    else:
        return on_cpu(grid)[:0]
    return torch.from_numpy(shell_means(power.numpy(force=True), grid))
