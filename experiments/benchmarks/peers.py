"""The same schemes as a careful user would write them: in eager PyTorch, under `jax.jit`, and with torchsde.

All are on the torus of length 2 pi with lam = 1, and are handed their noise fields `w`, (steps, batch, n), ready made.
"""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np
import torch
import torchsde
from torch import Tensor

jax.config.update("jax_enable_x64", True)
Array = Any
TOL = 1e-13


class Spectral:
    """Transforms and multipliers for `torch` or `jax.numpy`, and an even n."""

    def __init__(self, xp: Any, n: int, dt: float) -> None:
        self.xp, self.n, self.dt = xp, n, dt
        k, wide = (np.fft.fftfreq(size, 1 / size) for size in (n, 2 * n))
        self.k, self.over_k = xp.asarray(k), xp.asarray(np.where(k, 1, 0) / np.where(k, k, 1))
        self.flow, self.wide_flow = (xp.asarray(np.exp(-1j * dt * modes**2)) for modes in (k, wide))

    def modes(self, u: Array) -> Array:
        return self.xp.fft.fft(u, norm="forward")

    def values(self, v: Array) -> Array:
        return self.xp.fft.ifft(v, norm="forward")

    def padded(self, v: Array) -> Array:
        return self.values(
            self.xp.concatenate([v[..., : self.n // 2], self.xp.zeros_like(v), v[..., self.n // 2 :]], -1)
        )

    def inner(self, v: Array) -> Array:
        return self.xp.concatenate([v[..., : self.n // 2], v[..., -self.n // 2 :]], -1)

    def resonance(self, v: Array) -> Array:
        """The midpoint rule's cubic sum, in ten padded transforms and four calls."""
        stack, mean, over_2it = self.xp.stack, v[..., :1], -0.5j / self.dt
        u, start, end = self.padded(stack([v, self.over_k * v, self.over_k * self.flow * v]))
        pair = u * u
        pair_modes, end_modes = self.modes(stack([pair, end * end]))
        forward, back = self.values(stack([self.wide_flow * pair_modes, self.wide_flow.conj() * end_modes]))
        local = over_2it * (back - start * start) - (u - mean) * (u - mean)
        first, late, early = self.inner(
            self.modes(stack([u.conj() * local, end.conj() * forward, start.conj() * pair]))
        )
        pair_modes = self.inner(pair_modes)
        outer = over_2it * self.over_k * (early - self.flow.conj() * late) + mean.conj() * pair_modes
        return first + self.xp.where(self.k == 0, (v.conj() * pair_modes).sum(-1)[..., None], outer)

    def midpoint_step(self, u: Array, w: Array, converge: Callable[..., Array]) -> Array:
        resolvent = (1 - 0.5j * w) * (1 / (1 + w * w / 4))
        stage = converge(
            lambda z: resolvent * (u - 0.5j * self.dt * self.values(self.resonance(self.modes(z)))), resolvent * u
        )
        return self.values(self.flow * self.modes(2 * stage - u))


def _change(new: Array, old: Array) -> Array:
    difference = new - old
    return (difference.real**2 + difference.imag**2).max()


def eager_midpoint(u: Tensor, w: Tensor, dt: float) -> Tensor:
    def converge(update: Callable[[Tensor], Tensor], point: Tensor) -> Tensor:
        while _change(new := update(point), point) > TOL**2:
            point = new
        return new

    spectral = Spectral(torch, u.shape[-1], dt)
    for field in w:
        u = spectral.midpoint_step(u, field, converge)
    return u


def jax_midpoint(n: int, dt: float, iterations: int | None = None) -> Callable[[Array, Array], Array]:
    """To the tolerance, or with a set number of iterations, which `jax.grad` needs."""

    def converge(update: Callable[[Array], Array], point: Array) -> Array:
        def again(state: tuple[Array, Array]) -> tuple[Array, Array]:
            new = update(state[0])
            return new, _change(new, state[0])

        if iterations:
            return jax.lax.fori_loop(0, iterations, lambda _, z: update(z), point)
        return jax.lax.while_loop(lambda state: state[1] > TOL**2, again, (point, 1.0))[0]

    spectral = Spectral(jax.numpy, n, dt)
    return jax.jit(lambda u, w: jax.lax.scan(lambda u, w: (spectral.midpoint_step(u, w, converge), None), u, w)[0])


def jax_strang(n: int, dt: float) -> Callable[[Array, Array], Array]:
    """With the half flows of neighbouring steps merged."""
    half, whole = Spectral(jax.numpy, n, dt / 2), Spectral(jax.numpy, n, dt)

    def step(v: Array, w: Array) -> tuple[Array, None]:
        u = whole.values(v)
        return whole.flow * whole.modes(u * jax.numpy.exp(-1j * (w + dt * (u.real**2 + u.imag**2)))), None

    return jax.jit(lambda u, w: half.values(half.flow.conj() * jax.lax.scan(step, half.flow * half.modes(u), w)[0]))


class _Interaction(torchsde.SDEStratonovich):
    """The equation for exp(i t k^2) v, with real and imaginary parts apart. The noise is never a matrix."""

    def __init__(self, n: int, space: str) -> None:
        super().__init__("general")
        self.spectral, self.galerkin = Spectral(torch, n, 0.0), space == "Galerkin"

    def f_and_g_prod(self, t: Tensor, y: Tensor, w: Tensor) -> tuple[Tensor, Tensor]:
        spectral, flow = self.spectral, torch.exp(-1j * t * self.spectral.k**2)
        v = flow * torch.view_as_complex(y.unflatten(-1, (-1, 2)))
        u = spectral.padded(v) if self.galerkin else spectral.values(v)
        cubic = spectral.modes((u.real**2 + u.imag**2) * u)
        terms = spectral.inner(cubic) if self.galerkin else cubic, spectral.modes(w * u[..., :: 1 + self.galerkin])
        drift, noise = (torch.view_as_real(-1j * flow.conj() * term).flatten(-2) for term in terms)
        return drift, noise


class _Replay(torchsde.BaseBrownian):
    """Hands out stored fields, which is faster than any of the library's own Brownian motions."""

    dtype, device, levy_area_approximation = torch.float64, torch.device("cpu"), "none"
    shape: Any = None

    def __init__(self, w: Tensor, dt: float) -> None:
        self.w, self.dt, self.shape = w, dt, w.shape[1:]

    def __call__(self, start: Tensor, *_: Any, **__: Any) -> Tensor:
        return self.w[round(float(start) / self.dt)]

    def __repr__(self) -> str:
        return "Replay"


def torchsde_solve(u: Tensor, w: Tensor, dt: float, method: str, space: str = "Galerkin") -> Tensor:
    equation, times = _Interaction(u.shape[-1], space), torch.tensor([0, len(w) * dt], dtype=torch.float64)
    start = torch.view_as_real(equation.spectral.modes(u)).flatten(-2)
    end = torchsde.sdeint(equation, start, times, _Replay(w, dt), method, dt)[-1]
    v = torch.view_as_complex(end.unflatten(-1, (-1, 2)))
    return equation.spectral.values(torch.exp(-1j * times[-1] * equation.spectral.k**2) * v)
