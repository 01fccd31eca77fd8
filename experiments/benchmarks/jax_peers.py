"""The schemes of `peers.py` under `jax.jit`. Each is compiled for the shape and precision that it is given."""

import functools
from collections.abc import Callable

import jax

from .peers import TOL, Array, Spectral, change
from .workload import loss

jax.config.update("jax_enable_x64", True)
Run = Callable[[Array, Array], Array]


def _spectral_for(like: Array, dt: float) -> Spectral:
    return Spectral(jax.numpy, like.shape[1:], dt, like.dtype == jax.numpy.complex64)


def _through(step: Run, u: Array, w: Array) -> Array:
    return jax.lax.scan(lambda state, field: (step(state, field), None), u, w)[0]


def jax_midpoint(dt: float, iterations: int | None = None, recompute: bool = False) -> Run:
    """As `eager_midpoint`. `jax.grad` needs a set number of iterations."""

    def converge(update: Callable[[Array], Array], point: Array) -> Array:
        def again(state: tuple[Array, Array]) -> tuple[Array, Array]:
            new = update(state[0])
            return new, change(new, state[0])

        if iterations:
            return jax.lax.fori_loop(0, iterations, lambda _, z: update(z), point)
        return jax.lax.while_loop(lambda state: state[1] > TOL**2, again, (point, 1.0))[0]

    def run(u: Array, w: Array) -> Array:
        step = functools.partial(_spectral_for(u, dt).midpoint_step, converge=converge)
        return _through(jax.checkpoint(step) if recompute else step, u, w)

    return jax.jit(run)


def jax_strang(dt: float) -> Run:
    def run(u: Array, w: Array) -> Array:
        half = _spectral_for(u, dt / 2)
        v = _through(_spectral_for(u, dt).strang_step, half.flow * half.modes(u), w)
        return half.values(half.flow.conj() * v)

    return jax.jit(run)


def jax_gradient(run: Run) -> Run:
    """As `gradient_of`. JAX's gradient in a complex state is the conjugate of torch's."""
    gradient = jax.grad(lambda u, w: loss(run(u, w)))
    return jax.jit(lambda u, w: gradient(u, w).conj())
