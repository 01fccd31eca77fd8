"""A step's phase field, from the noise and the potential, and the gradients that flow back through it."""

import math
from typing import Any, NamedTuple

import numba

from ..model import philox
from .compile import inline, routine
from .elementary import cos_sin, log, unit_interval
from .layout import FORCING, Space
from .rows import get, put
from .transforms import clear, to_grid, to_modes

_philox, _counter, _fraction = inline(philox.philox), inline(philox.counter), inline(philox.fraction)


class Arrays(NamedTuple):
    """The differentiable inputs, or their gradients. Axis 0 has size 1 or `batch`; what is absent is empty."""

    lam: Any  # (batch,)
    spectrum: Any  # (batch, n//2 + 1)
    basis: Any  # (batch, rank, n)
    potential: Any  # (batch, 1 or steps, moments, n)
    recorded: Any  # (batch, steps, moments, channels), complex


class Stream(NamedTuple):
    """Where a drawn path stands."""

    key0: int
    key1: int
    first_sample: int
    first_step: int
    ratio: int
    bound: float


class Buffers(NamedTuple):
    draws: Any  # (moments, 2, channels): real and imaginary parts
    uniforms: Any  # (2, channels)
    values: Any  # (moments, n)


@numba.njit(inline="always")  # without reference counts, a real call cannot return a view
def own(array: Any, index: int) -> Any:
    """Entry `index` of an axis that may be shared."""
    return array[min(index, len(array) - 1)]


@routine
def _normals(stream: Stream, sample: int, step: int, moment: int, buffers: Buffers) -> None:
    """Leave one fine step's standard normals in `buffers.uniforms`. Short loops overlap better than one long one."""
    first, second = buffers.uniforms[0], buffers.uniforms[1]
    for mode in range(len(first)):
        c0, c1, c2, c3 = _counter(sample, step, moment, mode)
        r0, r1, r2, r3 = _philox(c0, c1, c2, c3, stream.key0, stream.key1)
        first[mode], second[mode] = unit_interval(_fraction(r0, r1)), unit_interval(_fraction(r2, r3))
    for mode in range(len(first)):
        first[mode] = math.sqrt(-2 * log(first[mode]))
    for mode in range(len(first)):
        cosine, sine = cos_sin(2 * math.pi * second[mode])
        first[mode], second[mode] = first[mode] * cosine, first[mode] * sine


@inline
def _add_scaled(target: Any, weight: float, source: Any) -> None:
    for index in range(len(target)):
        target[index] += weight * source[index]


@inline
def _zero(values: Any) -> None:
    for index in range(values.size):
        values.flat[index] = 0


@routine
def _draw(stream: Stream, sample: int, step: int, dt: float, buffers: Buffers) -> None:
    """`BrownianPath.draw` for one sample and step, and at most two moments."""
    draws, ratio = buffers.draws, stream.ratio
    _zero(draws)
    for piece in range(ratio):
        for moment in range(len(draws)):
            _normals(stream, stream.first_sample + sample, stream.first_step + step * ratio + piece, moment, buffers)
            for merged in range(moment, len(draws)):  # Chen's relation
                slope = math.sqrt(3) * (2 * piece + 1 - ratio) if moment < merged else 1.0
                for part in range(2):
                    _add_scaled(draws[merged, part], slope / ratio if merged else 1.0, buffers.uniforms[part])
    bound, scale = stream.bound * math.sqrt(ratio), math.sqrt(dt / 2 / ratio)
    for index in range(draws.size):
        draws.flat[index] = scale * min(max(draws.flat[index], -bound), bound)
    for moment in range(len(draws)):
        draws[moment, 0, 0] *= math.sqrt(2)


@inline
def _draw_at(draws: Any, moment: int, mode: int) -> complex:
    return complex(draws[moment, 0, mode], draws[moment, 1, mode] if mode else 0.0) if moment < len(draws) else 0j


@inline
def _motion(j: int) -> tuple[int, int, float]:
    """The part, channel and factor that make the j-th real Brownian motion of a basis."""
    return (1 - j % 2, (j + 1) // 2, math.sqrt(2)) if j else (0, 0, 1.0)


@routine
def build_forcing(space: Space, inputs: Arrays, stream: Stream, buffers: Buffers, sample: int, step: int) -> None:
    work, n, draws, values = space.work, space.shape.n, buffers.draws, buffers.values
    if inputs.recorded.size:
        recorded = own(inputs.recorded, sample)[step]
        for moment in range(len(draws)):
            for mode in range(draws.shape[2]):
                draws[moment, 0, mode], draws[moment, 1, mode] = (
                    recorded[moment, mode].real,
                    recorded[moment, mode].imag,
                )
    elif draws.size:
        _draw(stream, sample, step, space.shape.dt, buffers)
    clear(work, FORCING, 0, space.shape.blocks)
    if inputs.spectrum.size:  # two real fields share one complex transform
        spectrum = own(inputs.spectrum, sample)
        for mode in range(draws.shape[2]):
            a, b, phi = _draw_at(draws, 0, mode), _draw_at(draws, 1, mode), spectrum[mode]
            put(work, FORCING, space.slots[n // 2 - mode], complex(phi * (a.real + b.imag), phi * (b.real - a.imag)))
            put(work, FORCING, space.slots[n // 2 + mode], complex(phi * (a.real - b.imag), phi * (b.real + a.imag)))
        to_grid(space, FORCING)
    if not (inputs.basis.size or inputs.potential.size):
        return
    _zero(values)
    for moment in range(len(values)):
        if inputs.potential.size:
            _add_scaled(values[moment], 1.0, own(own(inputs.potential, sample), step)[moment])
        for j in range(inputs.basis.shape[1]):
            part, channel, factor = _motion(j)
            _add_scaled(values[moment], factor * draws[moment, part, channel], own(inputs.basis, sample)[j])
    for point in range(n):
        extra = complex(values[0, point], values[1, point] if len(values) > 1 else 0.0)
        put(work, FORCING, point, get(work, FORCING, point) + extra)


@routine
def pull_back_forcing(space: Space, inputs: Arrays, grads: Arrays, buffers: Buffers, sample: int, step: int) -> None:
    """Turn the gradient of the phase field, in FORCING, into those of the inputs that have room for one."""
    work, n, draws, values = space.work, space.shape.n, buffers.draws, buffers.values
    if grads.potential.size or inputs.basis.size:
        for moment in range(len(values)):
            for point in range(n):
                values[moment, point] = get(work, FORCING, point).imag if moment else get(work, FORCING, point).real
            if grads.potential.size:
                _add_scaled(own(grads.potential[sample], step)[moment], 1.0, values[moment])
            for j in range(inputs.basis.shape[1]):
                part, channel, factor = _motion(j)
                if grads.basis.size:
                    _add_scaled(grads.basis[sample, j], factor * draws[moment, part, channel], values[moment])
                if grads.recorded.size:
                    overlap, function = 0.0, own(inputs.basis, sample)[j]
                    for point in range(n):
                        overlap += function[point] * values[moment, point]
                    grads.recorded[sample, step, moment, channel] += factor * overlap * (1j if part else 1.0)
    if inputs.spectrum.size and (grads.spectrum.size or grads.recorded.size):
        to_modes(space, FORCING, FORCING)
        for mode in range(draws.shape[2]):
            ahead, behind = (
                get(work, FORCING, space.slots[n // 2 + mode]),
                get(work, FORCING, space.slots[n // 2 - mode]),
            )
            for moment in range(len(draws)):
                pair = -1j * (ahead - behind.conjugate()) if moment else ahead + behind.conjugate()
                gradient = pair * (n if mode else n / 2)
                if grads.spectrum.size:
                    grads.spectrum[sample, mode] += (_draw_at(draws, moment, mode).conjugate() * gradient).real
                if grads.recorded.size:
                    grads.recorded[sample, step, moment, mode] = own(inputs.spectrum, sample)[mode] * gradient
