"""The same schemes as a careful user would write them, in eager PyTorch. `jax_peers.py` compiles the same formulas.

All are on the torus of length 2 pi with lam = 1, and are handed their noise fields `w`, (steps, batch, *grid), ready
made. Those that are built for a state `like` work in its precision and on its device.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.utils.checkpoint import checkpoint

Array = Any
TOL = 1e-13


class Spectral:
    """Transforms and multipliers for `torch` or `jax.numpy`. The midpoint rule needs one axis, of an even length."""

    def __init__(self, xp: Any, shape: Sequence[int], dt: float, single: bool = False, device: Any = None) -> None:
        def real(values: np.ndarray) -> Array:
            return xp.asarray(values.astype(np.float32 if single else np.float64), device=device)

        def flow(squares: np.ndarray) -> Array:
            return xp.asarray(np.exp(-1j * dt * squares).astype(np.complex64 if single else complex), device=device)

        self.xp = xp
        self.dt = dt
        self.n = shape[-1]
        self.axes = tuple(range(-len(shape), 0))
        modes = [np.fft.fftfreq(size, 1 / size) for size in shape]
        k = modes[-1]
        self.k = real(k)
        self.over_k = real(np.where(k, 1, 0) / np.where(k, k, 1))
        self.flow = flow(np.square(np.meshgrid(*modes, indexing="ij")).sum(0))
        self.wide_flow = flow(np.fft.fftfreq(2 * self.n, 0.5 / self.n) ** 2)

    def modes(self, u: Array) -> Array:
        return self.xp.fft.fftn(u, None, self.axes, "forward")

    def values(self, v: Array) -> Array:
        return self.xp.fft.ifftn(v, None, self.axes, "forward")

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

    def strang_step(self, v: Array, w: Array) -> Array:
        """A kick and then a whole flow, of modes: the half flows of neighbouring steps are merged."""
        u = self.values(v)
        return self.flow * self.modes(u * self.xp.exp(-1j * (w + self.dt * (u.real**2 + u.imag**2))))


def change(new: Array, old: Array) -> Array:
    """The square of the largest difference."""
    difference = new - old
    return (difference.real**2 + difference.imag**2).max()


def _spectral_for(like: Tensor, dt: float) -> Spectral:
    return Spectral(torch, like.shape[1:], dt, like.dtype == torch.complex64, like.device)


def eager_midpoint(
    like: Tensor, dt: float, iterations: int | None = None, recompute: bool = False
) -> Callable[[Tensor, Tensor], Tensor]:
    """To the tolerance, or with a set number of iterations, which a CUDA graph needs.

    With `recompute`, the backward pass takes each step again, so that only one step's iterations are in memory.
    """

    def converge(update: Callable[[Tensor], Tensor], point: Tensor) -> Tensor:
        if iterations:
            for _ in range(iterations):
                point = update(point)
            return point
        new = update(point)
        while change(new, point) > TOL**2:
            point, new = new, update(new)
        return new

    step = functools.partial(_spectral_for(like, dt).midpoint_step, converge=converge)
    if recompute:
        step = functools.partial(checkpoint, step, use_reentrant=False, preserve_rng_state=False)
    return lambda u, w: functools.reduce(step, w, u)


def eager_strang(like: Tensor, dt: float) -> Callable[[Tensor, Tensor], Tensor]:
    half = _spectral_for(like, dt / 2)
    whole = _spectral_for(like, dt)

    def run(u: Tensor, w: Tensor) -> Tensor:
        v = functools.reduce(whole.strang_step, w, half.flow * half.modes(u))
        return half.values(half.flow.conj() * v)

    return run
