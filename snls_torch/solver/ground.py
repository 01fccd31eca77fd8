"""Ground states, by preconditioned conjugate gradients on the sphere of a given mass.

The descent is that of Antoine, Levitt and Tang (J. Comput. Phys. 343, 2017), with their combined preconditioner. Its
line search needs only slopes, which stay accurate long after differences of the energy have drowned in round-off.
"""

import math
from typing import Any

import torch
from torch import Tensor

from ..equations.maps.spectral import wave_vector
from ..equations.schrodinger import Schrodinger
from ..model.checks import as_real, batch_shape, coefficient, host_any, positive_number, require_finite, whole_number
from ..model.fourier import each_axis
from ..model.grid import arguments
from ..model.memory import require_memory
from ..model.precision import require_double
from .solution import CollapseError, ConvergenceError

WIDEST_TURN = 0.5  # of one step, in radians
SEARCHES = 4  # secant steps in a line search, at most
ARRAYS = 16  # real ones that the descent holds at once


def _ratio(a: Tensor, b: Tensor) -> Tensor:
    return torch.where(b == 0, 0, a / b)


class Landscape:
    """The energy as a function of real states of unit norm, (*batch, *shape), which `mass` scales."""

    def __init__(self, equation: Schrodinger, mass: Any, like: Tensor) -> None:
        grid, rank, named = equation.grid, len(equation.shape), equation.coefficients(like)
        self.grid, self.state_axes = grid, tuple(range(-rank, 0))
        self.equation, self.c = equation.snapshot(like), equation.against_states(named)
        each = isinstance(mass, list | tuple) and bool(equation.components)
        if each and len(mass) != equation.fields:
            raise ValueError(f"mass has {len(mass)} entries, but the equation has {equation.fields} fields.")
        masses = torch.stack(
            torch.broadcast_tensors(*[coefficient(x, "mass", like) for x in (mass if each else [mass])]), -1
        )
        if host_any(masses <= 0):
            raise ValueError(f"mass must be positive, not {float(masses.detach().min()):g}.")
        self.weight = (masses if equation.components else masses[..., 0])[(..., *[None] * grid.ndim)] / grid.cell
        self.axes = grid.dims if each else self.state_axes  # over which a norm is fixed
        potential = like.new_zeros(grid.shape) if equation.potential is None else equation.potential_values(like)
        self.potential = potential.unsqueeze(equation.row_axis) if equation.components else potential
        shapes: dict[str, tuple[int, ...]] = {
            name: x.shape[: x.ndim - equation.axes_of(name)] for name, x in named.items()
        }
        shapes |= {"the potential": potential.shape[: -grid.ndim], "mass": masses.shape[:-1]}
        self.shape = (*batch_shape(shapes), *equation.shape)
        kinetic = self.equation.kinetic(k := wave_vector(grid, like), self.c)
        kinetic = kinetic.expand(*kinetic.shape[: -grid.ndim], *grid.shape)
        at_rest, mirror = (
            kinetic.amin(grid.dims, keepdim=True),
            kinetic.flip(grid.dims).roll([1] * grid.ndim, grid.dims),
        )
        if host_any(
            (kinetic.flatten(-grid.ndim)[..., :1].view_as(at_rest) > at_rest)
            | ((kinetic - mirror).abs() > 1e-12 * kinetic.abs())
        ):
            raise ValueError("A ground state needs a dispersion that is even in k, and least at k = 0.")
        half, kept = slice(grid.shape[-1] // 2 + 1), equation.kept(k)
        self.kinetic, self.at_rest = kinetic[..., half], at_rest
        self.kept = None if kept is None else kept[..., half]
        self.gap = min(float(own.abs().flatten()[1]) for own in each_axis(k)) ** 2 * 1e-3  # of the box: a floor

    def filtered(self, multiplier: Tensor | None, u: Tensor) -> Tensor:
        """Within the modes that are kept."""
        if multiplier is None and self.kept is None:
            return u
        factor = multiplier if self.kept is None else self.kept if multiplier is None else self.kept * multiplier
        return torch.fft.irfftn(factor * torch.fft.rfftn(u, dim=self.grid.dims), self.grid.shape, self.grid.dims)

    def felt(self, u: Tensor) -> Tensor:
        return self.potential + self.equation.interaction(self.weight * u * u, self.c)

    def dot(self, a: Tensor, b: Tensor) -> Tensor:
        """In the metric of the scaled states."""
        return (self.weight * (a * b).sum(self.axes, keepdim=True)).sum(self.state_axes, keepdim=True)

    def tangent(self, u: Tensor, p: Tensor) -> Tensor:
        return p - (u * p).sum(self.axes, keepdim=True) * u

    def norm(self, u: Tensor) -> Tensor:
        return (u * u).sum(self.axes, keepdim=True).sqrt()

    def slope(self, u: Tensor) -> tuple[Tensor, Tensor]:
        """(L - mu) u, and its kinetic part."""
        kinetic = self.filtered(self.kinetic, u)
        return self.tangent(u, kinetic + self.filtered(None, self.felt(u) * u)), kinetic

    def scale(self, u: Tensor, kinetic: Tensor) -> tuple[Tensor, Tensor]:
        """The energy that a state has above the bottom of its well, and the depth of each point above that."""
        height = (felt := self.felt(u)) - felt.amin(self.grid.dims, keepdim=True)
        own = self.equation.interaction(self.weight * u * u, self.c).abs()
        above = (u * kinetic + (height + own - self.at_rest) * u * u).sum(self.axes, keepdim=True)
        return above + self.gap, height

    def preconditioner(self, u: Tensor, kinetic: Tensor) -> Any:
        shift, height = self.scale(u, kinetic)
        outer, inner = (shift / (shift + height)).sqrt(), 1 / (shift + self.kinetic - self.at_rest)
        return lambda r: self.tangent(u, self.filtered(None, outer * self.filtered(inner, outer * r)))

    def first_guess(self) -> Tensor:
        """Broad in the potential's well. Where it may attract, or fields may part, it breaks their symmetry."""
        depth = self.potential - self.potential.amin(self.grid.dims, keepdim=True)
        u = torch.exp(-depth / (depth.mean(self.grid.dims, keepdim=True) / 8 + self.gap)).expand(self.shape)
        if self.equation.may_attract():
            fields = torch.arange(self.equation.fields).to(u)[(..., *[None] * self.grid.ndim)]
            for axis, x in zip(self.grid.axes, arguments(self.grid), strict=True):
                offset = 0.05 * (fields - fields.mean()) * (self.equation.fields > 1) if self.equation.components else 0
                u = u * torch.exp(2 * torch.cos(2 * math.pi * ((x.to(u) - axis.origin) / axis.length - 0.5 - offset)))
        return u


def _searched(land: Landscape, u: Tensor, kinetic: Tensor, p: Tensor, slope: Tensor, trial: Tensor) -> Tensor:
    """The step along `p` at which the `slope`, which is negative at 0, has all but vanished."""
    moved, longest = (
        land.filtered(land.kinetic, p),
        _ratio(u.new_tensor(WIDEST_TURN), land.norm(p).amax(land.state_axes, keepdim=True)),
    )
    low, at_low, high, at_high = 0 * slope, slope, longest, 0 * slope
    step, is_open = torch.minimum(trial, longest), slope < 0
    for _ in range(SEARCHES):
        v = (u + step * p) / (size := land.norm(u + step * p))
        here = land.dot(land.tangent(v, (kinetic + step * moved) / size + land.felt(v) * v), p / size)
        if not host_any(is_open := is_open & (here.abs() > 0.1 * slope.abs())):
            break
        onward = torch.where(here > at_low, step - here * _ratio(step - low, here - at_low), 4 * step)
        low, at_low = torch.where(here < 0, step, low), torch.where(here < 0, here, at_low)
        high, at_high = torch.where(here < 0, high, step), torch.where(here < 0, at_high, here)
        between = low - at_low * _ratio(high - low, at_high - at_low)
        step = torch.where(is_open, torch.where(at_high > 0, between, torch.minimum(onward, high)), step)
    return step


def _descended(land: Landscape, u: Tensor, tol: float, limit: int) -> Tensor:
    p, earlier, size_before = torch.zeros_like(u), torch.zeros_like(u), land.dot(u, 0 * u)
    step = 1 + size_before
    for iteration in range(limit + 1):
        u = (u := land.filtered(None, u)) / land.norm(u)
        r, kinetic = land.slope(u)
        residual = (land.norm(r) / land.scale(u, kinetic)[0]).amax(land.state_axes, keepdim=True)
        _refuse_collapse(land, u)
        if not host_any(is_open := ~(residual <= tol)):
            return u
        if iteration == limit or host_any(~residual.isfinite()):
            break
        z = land.preconditioner(u, kinetic)(r)
        size = land.dot(r, z)
        p = _ratio(size - land.dot(earlier, z), size_before).clamp(min=0) * land.tangent(u, p) - z  # Polak-Ribiere
        p = is_open * torch.where(land.dot(r, p) < -0.01 * size, p, -z)
        step = _searched(land, u, kinetic, p, land.dot(r, p), step)
        u, earlier, size_before = u + step * p, r, size
    worst = int(residual.nan_to_num(math.inf).argmax())
    raise ConvergenceError(
        f"The ground state{_of_sample(residual, worst)} did not converge: residual {float(residual.max()):.1e} after "
        f"{iteration} iterations, tol {tol:g}. Allow more iterations or a larger tol, or give a better guess.",
        worst,
    )


def _of_sample(values: Tensor, index: int) -> str:
    return f" of sample {index}" if values.numel() > 1 else ""


def _refuse_collapse(land: Landscape, u: Tensor) -> None:
    if land.equation.can_collapse and host_any(
        found := land.equation.collapsed(land.weight.sqrt() * u, land.c, 0.0) > 0
    ):
        sample = int(found.flatten().int().argmax())
        raise CollapseError(
            f"There is no ground state{_of_sample(found, sample)} that the grid resolves: the descent has collapsed "
            "to a peak a few points wide. Weaken the attraction or lower the mass; near the critical one, add points.",
            sample,
        )


class _Implicit(torch.autograd.Function):
    """(slope, u) -> u. Where the slope vanishes, a change in it moves u by minus the inverse Hessian times that."""

    @staticmethod
    def forward(ctx: Any, slope: Tensor, u: Tensor, land: Landscape, tol: float, limit: int) -> Tensor:
        ctx.setting = land, u, tol, limit
        return u.clone()

    @staticmethod
    @torch.autograd.function.once_differentiable
    def backward(ctx: Any, g: Tensor) -> Any:
        land, u, tol, limit = ctx.setting
        kinetic = land.slope(u)[1]
        with torch.enable_grad():
            local = land.felt(v := u.detach().requires_grad_()) * v
        mu, precondition = (u * (kinetic + local)).sum(land.axes, keepdim=True), land.preconditioner(u, kinetic)

        def hessian(p: Tensor) -> Tensor:
            bent = torch.autograd.grad(local, v, land.weight * p, retain_graph=True)[0] / land.weight
            return land.tangent(u, land.filtered(land.kinetic, p) + land.filtered(None, bent) - mu * p)

        r, x = land.tangent(u, land.filtered(None, g)) / land.weight, torch.zeros_like(u)
        goal = tol**2 * land.dot(g / land.weight, g / land.weight)
        size = land.dot(r, p := precondition(r))
        for _ in range(limit):
            if not host_any(is_open := land.dot(r, r) > goal):
                return -land.weight * x, None, None, None, None
            curvature = land.dot(p, bent := hessian(p))
            if host_any(is_open & (curvature <= 1e-9 * size)):
                break
            step = is_open * _ratio(size, curvature)
            x, r, before = x + step * p, r - step * bent, size
            size = land.dot(r, z := precondition(r))
            p = z + is_open * _ratio(size, before) * p
        raise ConvergenceError(
            "The gradient of the ground state did not converge. It has none where it can move at no cost, as a soliton "
            "can without a potential. Otherwise allow more iterations."
        )


def ground_state(
    equation: Schrodinger,
    mass: Any = 1.0,
    *,
    guess: Any = None,
    tol: float = 1e-10,
    max_iterations: int = 2000,
    dtype: torch.dtype = torch.complex128,
    device: Any = None,
) -> Tensor:
    """The state (*batch, *shape) of least energy with this mass. It is real, and has no node.

    It is differentiable once in the mass, the potential and the coefficients, whose batch axes it has. Noise and
    damping play no part. Where an attraction leaves only a local minimum, as in three dimensions, it is that.

    Args:
        equation: `GrossPitaevskii`, `SNLS` or `CoupledSNLS`, with a steady potential.
        mass: a number or a tensor. For coupled fields it is the total, or a list of each one's.
        guess: real states to start from.
        tol: the bound on the L2 norm of (L - mu) u, relative to that of u times its energy above the well's bottom.
        dtype, device: of the result, which is computed in double precision. Default: where the equation's tensors are.

    Raises:
        ConvergenceError: if the residual stays above `tol`. It is a `CollapseError` if there is no ground state.
    """
    if not isinstance(equation, Schrodinger):
        raise TypeError(f"ground_state is for GrossPitaevskii, SNLS and CoupledSNLS, not {type(equation).__name__}.")
    if equation.time_dependent or not equation.roles <= {"potential", "decay"}:
        raise ValueError(
            "A ground state needs an energy: nothing may depend on time, and no Source, Raman or SelfSteepening."
        )
    if dtype not in (torch.complex64, torch.complex128):
        raise ValueError(f"dtype must be torch.complex64 or torch.complex128, not {dtype}.")
    tol, limit = positive_number(tol, "tol"), whole_number(max_iterations, "max_iterations", least=1)
    held = (x.device for x in (guess, *equation.parameters(), *equation.buffers()) if isinstance(x, Tensor))
    require_double(device := torch.device(device or next(held, torch.get_default_device())))
    like, what = torch.empty(0, dtype=torch.float64, device=device), f"A ground state of shape {equation.shape}"
    require_memory(8 * ARRAYS * math.prod(equation.shape) * like.is_cpu, what, "Use fewer points.")
    land = Landscape(equation, mass, like)
    require_memory(8 * ARRAYS * math.prod(land.shape) * like.is_cpu, what, "Use fewer samples at once.")
    with torch.no_grad():
        u = _descended(land, land.first_guess() if guess is None else _guess(equation, guess, land, like), tol, limit)
        u = torch.where(u.sum(land.grid.dims, keepdim=True) < 0, -u, u)
    if torch.is_grad_enabled() and (slope := land.slope(u)[0]).requires_grad:
        u = _Implicit.apply(slope, u, land, tol, limit)
    return (land.weight.sqrt() * u).to(dtype)


def _guess(equation: Schrodinger, guess: Any, land: Landscape, like: Tensor) -> Tensor:
    """A complex one gives its modulus."""
    require_finite(u := equation.as_state(guess, "guess").to(like.device), "guess")
    u = as_real(u.abs() if host_any(u.imag != 0) else u.real, "guess").double()
    if host_any(land.norm(u) == 0):
        raise ValueError("guess must not be zero.")
    rank = len(equation.shape)
    return u.expand(*batch_shape({"guess": u.shape[:-rank], "the equation": land.shape[:-rank]}), *equation.shape)
