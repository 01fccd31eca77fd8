"""Two and three dimensions: Strang splitting of a trapped condensate, beside JAX and PyGPE and on large grids."""

import functools
import math
import multiprocessing
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor

import snls_torch as snls

from ..common import Row, best_times, peak_megabytes
from .workload import gradient_of, require_agreement

G, DT = 10.0, 1e-3


def condensate(shape: tuple[int, ...], **bath: Any) -> tuple[snls.GrossPitaevskii, Tensor]:
    """In a harmonic trap, and a displaced Gaussian."""
    grid, u = snls.Grid(shape, 16, -8), torch.ones((), dtype=torch.complex128)
    for x in grid.x:
        u = u * torch.exp(-((x - 0.5) ** 2) / 2) / math.pi**0.25
    return snls.GrossPitaevskii(grid, G, sum(x**2 / 2 for x in grid.x), **bath), u


def ours(equation: snls.GrossPitaevskii, u: Tensor, steps: int, **options: Any) -> Tensor:
    return snls.solve(equation, u, steps * DT, DT, snls.Strang(), **options).final


def under_jax(equation: snls.GrossPitaevskii, u: Tensor, steps: int) -> Callable[[], Any]:
    """Neighbouring half steps of the linear flow are merged, which halves the transforms."""
    from .jax_peers import jax

    xp = jax.numpy

    @jax.jit
    def run(u: Any, half: Any, potential: Any) -> Any:
        def step(_: Any, v: Any) -> Any:
            u = xp.fft.ifftn(v)
            return whole * xp.fft.fftn(u * xp.exp(-1j * DT * (potential + G * (u.real**2 + u.imag**2))))

        whole = half * half
        return xp.fft.ifftn(jax.lax.fori_loop(0, steps, step, half * xp.fft.fftn(u)) / half)

    half = math.prod(torch.exp(-0.25j * DT * k**2) for k in equation.grid.k)
    inputs = [xp.asarray(np.asarray(x)) for x in (u, half, equation.potential)]
    return lambda: run(*inputs).block_until_ready()


def in_pygpe(equation: snls.GrossPitaevskii, u: Tensor, steps: int) -> Callable[[], np.ndarray]:
    from pygpe import scalar
    from pygpe.shared.grid import Grid

    state = scalar.ScalarWavefunction(Grid(equation.grid.shape, equation.grid.dx))
    parameters = {"g": G, "trap": equation.potential.numpy(), "dt": DT}

    def run() -> np.ndarray:
        state.set_wavefunction(u.numpy().copy())
        state.fft()
        for _ in range(steps):
            scalar.step_wavefunction(state, parameters)
        state.ifft()
        return state.component

    return run


def condensates() -> list[Row]:
    """Microseconds for a step of one sample in complex128. Ours is a whole `solve`, with its checks."""

    def row(shape: tuple[int, ...], steps: int) -> Row:
        (equation, u), few = condensate(shape), max(4, steps // 10)
        runs: dict[str, Any] = {
            "ours": functools.partial(ours, equation, u, steps),
            "jax": under_jax(equation, u, steps),
        }
        runs |= {
            "pygpe": in_pygpe(equation, u, few),
            "torch": functools.partial(ours, equation, u, few, backend="torch"),
        }
        runs["gradient"] = functools.partial(gradient_of, lambda u: ours(equation, u, steps), u)
        thermal = condensate(shape, mu=5.0, gamma=0.05, temperature=0.01, cutoff=math.pi / equation.grid.dx[0] / 2)[0]
        runs["thermal"] = functools.partial(ours, thermal, u, steps, watch=False)
        require_agreement(np.asarray(runs["jax"]()), runs["ours"]())
        require_agreement(runs["pygpe"](), ours(equation, u, few))
        cost = {name: 1e6 * x / (few if name in ("pygpe", "torch") else steps) for name, x in best_times(runs).items()}
        return {
            "grid": " x ".join(map(str, shape)),
            "ours": cost["ours"],
            "jax.jit": cost["jax"],
            "times faster": cost["jax"] / cost["ours"],
            "PyGPE": cost["pygpe"],
            "times faster than that": cost["pygpe"] / cost["ours"],
            "torch back end": cost["torch"],
            "with the gradient": cost["gradient"],
            "thermal and projected": cost["thermal"],
        }

    return [row((128, 128), 1000), row((512, 512), 100), row((64, 64, 64), 100)]


def _in_a_fresh_process(shape: tuple[int, ...]) -> Row:
    ours(*condensate((8, 8, 8)), 4, watch=False)  # so that the libraries are loaded
    before, (equation, u), points = peak_megabytes(), condensate(shape), math.prod(shape)
    steps = max(20, 2**25 // points)
    ours(equation, u, steps)
    states = (peak_megabytes() - before) * 1e6 / (16 * points)
    nanoseconds = 1e9 * best_times({0: lambda: ours(equation, u, steps)}, 3)[0] / steps / points
    return {
        "grid": " x ".join(map(str, shape)),
        "ns for a point": nanoseconds,
        "over log2 of the points": nanoseconds / math.log2(points),
        "peak memory, in states": states if points >= 2**21 else "",
    }


def large_grids() -> list[Row]:
    """The time of a step, and all the memory that a process gains by making the data and the potential and solving."""
    shapes = [(32,) * 3, (64,) * 3, (100,) * 3, (128,) * 3, (256,) * 3, (128,) * 2, (127,) * 2, (2048,) * 2]
    with multiprocessing.get_context("spawn").Pool(1, maxtasksperchild=1) as pool:
        return pool.map(_in_a_fresh_process, shapes, 1)
