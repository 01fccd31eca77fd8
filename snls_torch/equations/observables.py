"""Functionals of states. All are differentiable, taken in float64, and returned in the precision of `u`.

Given a grid, they measure each row (..., n) on its own. Given an equation, they sum over the fields of its states.
"""

import functools
from collections.abc import Callable
from typing import Any, Concatenate, ParamSpec, TypeVar

import torch
from torch import Tensor

from ..model.checks import as_complex, as_real, as_state, as_tensor
from ..model.fourier import abs2, to_modes
from ..model.grid import Grid, mesh, odd_wavenumbers, squared_wavenumbers
from ..model.precision import require_double, widened
from .base import Equation
from .coefficients import Coefficients
from .maps.spectral import constant
from .profiles import Profile, gathered

RELATIVE = ("mass", "energy", "photon_number")  # the drift of any other is absolute, since it may start from zero
Rest = ParamSpec("Rest")
Result = TypeVar("Result")


def _in_double(functional: Callable[Concatenate[Any, Rest], Result]) -> Callable[Concatenate[Any, Rest], Result]:
    @functools.wraps(functional)
    def rounded(u: Any, *args: Rest.args, **options: Rest.kwargs) -> Any:
        require_double((u := as_tensor(u, "u")).device)
        result: Any = functional(widened(u), *args, **options)
        dtype = as_complex(u.new_empty(0), "u").dtype.to_real()
        return {name: x.to(dtype) for name, x in result.items()} if isinstance(result, dict) else result.to(dtype)

    return rounded


def _fields(u: Any, space: Grid | Equation) -> tuple[Tensor, Grid]:
    """(..., fields, n)."""
    if isinstance(space, Equation):
        return space.amplitudes(space.as_state(u)), space.grid
    return as_state(u, space.n).unsqueeze(-1 - space.ndim), space


@_in_double
def mass(u: Any, grid: Grid | Equation) -> Tensor:
    """int |u|^2 dx."""
    u, grid = _fields(u, grid)
    return grid.cell * abs2(u).sum(grid.dims).sum(-1)


@_in_double
def spectrum(u: Any, grid: Grid | Equation) -> Tensor:
    """|v_k|^2 in the order of `grid.k`. It sums to the mean of |u|^2."""
    u, grid = _fields(u, grid)
    return abs2(to_modes(u, grid.ndim)).sum(-1 - grid.ndim)


@_in_double
def momentum(u: Any, grid: Grid | Equation) -> Tensor:
    """Im int conj(u) u_x dx, which is zero for a real field. The Nyquist mode is a standing wave, and has none.

    On a grid of several axes, its components lie along a new last axis.
    """
    power, grid = spectrum(u, grid), _fields(u, grid)[1]
    components = [grid.volume * (constant(k, u) * power).sum(grid.dims) for k in mesh(grid, odd_wavenumbers)]
    return torch.stack(components, -1) if grid.ndim > 1 else components[0]


@_in_double
def sobolev_norm(u: Any, grid: Grid | Equation, s: float = 1.0) -> Tensor:
    """The H^s norm, sqrt(L sum (1 + k^2)^s |v_k|^2). `s = 0` gives the L2 norm."""
    u, grid = _fields(u, grid)
    weights = (grid.volume * (1 + constant(squared_wavenumbers(grid), u)) ** s).sqrt()
    return torch.linalg.vector_norm(weights * to_modes(u, grid.ndim), dim=(-1 - grid.ndim, *grid.dims))


class _Measured:
    """States, with the equation's coefficients matched to their axes."""

    def __init__(self, u: Any, equation: Equation, t: Any) -> None:
        self.u, self.times = equation.as_state(u), None if t is None else as_real(t, "t")
        self.equation, self.leading = equation.snapshot(self.u), self.u.shape[: -len(equation.shape)]
        named = equation.coefficients(self.u).items()
        self.c = equation.against_states({name: self._aligned(x, equation.axes_of(name)) for name, x in named})

    def _aligned(self, values: Tensor, own_axes: int) -> Tensor:
        batch, before = values.shape[: values.ndim - own_axes], self.leading[:-1]
        fits = len(batch) <= len(before) and all(b in (1, s) for b, s in zip(batch[::-1], before[::-1], strict=False))
        has_time_axis = fits if self.times is None else self.times.ndim == 1
        return values.unsqueeze(len(batch)) if batch and has_time_axis else values

    def _now(self, drive: Profile) -> Tensor:
        like, times = self.equation.one_row(self.u), self.times
        if not drive.time_dependent:
            return self._aligned(drive.at(like), len(drive.shape))
        if times is None:
            raise ValueError(
                f"{drive.name.capitalize()} depends on time, so the energy needs one: energy(u, equation, t)."
            )
        return drive.at(like, float(times)) if times.ndim == 0 else drive.series(like, times.tolist())

    def energy(self) -> Tensor:
        equation, drives = self.equation, gathered({name: self._now(x) for name, x in self.equation.drives.items()})
        total = equation.hamiltonian(self.u, self.c.also(**drives))
        if "potential" not in drives:
            return total
        felt = (drives["potential"] * equation.density(self.u)).sum(equation.grid.dims)
        return total + equation.grid.cell * equation.potential_weight * felt


@_in_double
def energy(u: Any, equation: Equation, t: Any = None) -> Tensor:
    """The equation's own, and 1/2 int V |u|^2. For `SNLS`, its own is 1/2 int |u_x|^2 + lam/4 int |u|^4.
    `GrossPitaevskii` has twice these, in its units.

    Args:
        t: one time, or `solution.t` for states (*batch, times, *shape). Whatever depends on time needs it. Without it,
            per-sample coefficients are matched to the axes before a time axis wherever they fit there.
    """
    return _Measured(u, equation, t).energy()


@_in_double
def invariants(u: Any, equation: Equation, t: Any = None) -> dict[str, Tensor]:
    """The mass, any energy and the equation's further ones. `equation.conserved` names those that stay constant."""
    states = _Measured(u, equation, t)
    found = {"mass": mass(u, equation)}
    if type(equation).hamiltonian is not Equation.hamiltonian:
        found["energy"] = states.energy()
    return found | equation.further_invariants(states.u, states.c)


def invariant_names(equation: Equation) -> list[str]:
    """Those of `invariants`. They do not depend on the states, so there are none to measure."""
    return [*invariants(torch.zeros(0, *equation.shape, device="cpu"), equation, 0.0)]


def mean_laws(start: dict[str, Tensor], equation: Equation, t: Tensor) -> dict[str, Tensor]:
    """The exact means at `t` of all invariants that have a law, from their values at the start."""
    changing = equation.mean_laws(start, t, Coefficients(equation.coefficients(t))) if equation.is_noisy else {}
    scaled = {name: start[name] * torch.exp(equation.growth(t) * t) for name in equation.exponential}
    return changing | scaled | {name: start[name] + 0 * t for name in equation.conserved}


@_in_double
def energy_growth_rate(u: Any, equation: Equation) -> Tensor:
    """dE[H]/dt, where it is constant. For `SNLS` with `RealNoise` it is kappa^2/2 M sum k^2 phi_k^2."""
    states, m = _Measured(u, equation, None), mass(u, equation)
    start = {"mass": m, "energy": 0 * m, **equation.further_invariants(states.u, states.c)}
    if (rate := mean_laws(start, equation, m.new_ones(())).get("energy")) is None:
        raise ValueError(
            "The mean energy grows at a constant rate only under RealNoise and a steady potential, with d u_xx and no "
            "term but a Nonlinearity; or for KdV and Wave under AdditiveNoise."
        )
    return rate
