"""Ground states, by preconditioned conjugate gradients on the sphere of a given mass.

The descent is that of Antoine, Levitt and Tang (J. Comput. Phys. 343, 2017), with their combined preconditioner. Its
line search needs only slopes, which stay accurate long after differences of the energy have drowned in round-off.
"""

import math
from typing import Any

import torch
from torch import Tensor

from ..equations.schrodinger import Schrodinger
from ..model.checks import as_real, batch_shape, host_any, positive_number, require_finite, whole_number
from ..model.memory import require_memory
from ..model.precision import require_double
from .landscape import Landscape
from .solution import CollapseError, ConvergenceError

WIDEST_TURN = 0.5  # of one step, in radians
SEARCHES = 4  # secant steps in a line search, at most
ARRAYS = 16  # real ones that the descent holds at once


def _ratio(a: Tensor, b: Tensor) -> Tensor:
    return torch.where(b == 0, 0, a / b)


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
        shift, height = land.scale(u, kinetic)
        residual = (land.norm(r) / shift).amax(land.state_axes, keepdim=True)
        _refuse_collapse(land, u)
        if not host_any(is_open := ~(residual <= tol)):
            return u
        if iteration == limit or host_any(~residual.isfinite()):
            break
        z = land.preconditioner(u, shift, height)(r)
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
        mu = (u * (kinetic + local)).sum(land.axes, keepdim=True)
        precondition = land.preconditioner(u, *land.scale(u, kinetic))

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
