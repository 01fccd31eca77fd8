"""The cost of a step, in microseconds for each path."""

import functools
import math
import subprocess
import sys

import numpy as np
import torch

import snls_torch as snls

from ..common import SCHEMES, Row, best_time
from .workload import USUAL, Workload, require_agreement


@functools.cache
def _peak_rate(threads: int) -> float:
    """Floating-point operations in a second, of a large matrix product in double precision."""
    from threadpoolctl import threadpool_limits

    matrix, other = np.ones((3000, 3000)), np.ones((3000, 3000))
    with threadpool_limits(threads, "blas"):
        return 2 * 3000**3 / best_time(lambda: matrix @ other)


def forward() -> list[Row]:
    """The midpoint rule beside its peers, on the same recorded noise."""
    from . import peers

    def row(work: Workload) -> Row:
        path = work.record()
        solution, w, compiled = work.solve(path=path), work.fields(path.increments), peers.jax_midpoint(work.n, work.dt)
        ours, drawn = work.microseconds(lambda: work.solve(path=path), 15), work.microseconds(work.solve, 15)
        arrays = [peers.jax.numpy.asarray(tensor.numpy()) for tensor in (work.u0, w)]
        require_agreement(np.asarray(compiled(*arrays)), solution.final)
        require_agreement(peers.eager_midpoint(work.u0, w, work.dt), solution.final)
        jit = work.microseconds(lambda: compiled(*arrays).block_until_ready(), 3)
        transforms = 20 * float(solution.stats.iterations.double().mean()) / work.steps + 3
        rate = transforms * 5 * work.n * math.log2(work.n) / (1e-6 * ours)
        peak = _peak_rate(min(work.batch, torch.get_num_threads()))
        return {
            "n x batch": work.name,
            "ours": ours,
            "drawing the noise": drawn,
            "eager": work.microseconds(lambda: peers.eager_midpoint(work.u0, w, work.dt), 1),
            "jax.jit": jit,
            "times faster than jax.jit": jit / ours,
            "peak GFLOP/s": peak / 1e9,
            "% of peak": 100 * rate / peak,
        }

    return [row(Workload(*size)) for size in USUAL]


def schemes() -> list[Row]:
    """Every fused scheme, drawing its noise, and the midpoint rule in single precision and without noise."""

    def row(work: Workload) -> Row:
        times = {
            name: work.microseconds(functools.partial(work.solve, scheme=SCHEMES[name])) for name in list(SCHEMES)[:5]
        }
        single = work.microseconds(functools.partial(work.solve, work.u0.to(torch.complex64)))
        work.equation = snls.SNLS(work.equation.grid)
        return {
            "n x batch": work.name,
            **times,
            "averaged / midpoint": times["averaged"] / times["midpoint"],
            "complex128 / complex64": times["midpoint"] / single,
            "noise / none": times["midpoint"] / work.microseconds(work.solve),
        }

    return [row(Workload(*size)) for size in USUAL]


def sizes() -> list[Row]:
    """The midpoint rule against the grid and the batch."""

    @functools.cache
    def cost(n: int, batch: int) -> float:
        work = Workload(n, batch, 1e-3)
        return work.microseconds(work.solve, 5)

    grids = [(n, 64) for n in (64, 96, 100, 256, 1000, 1024)] + [(n, 8) for n in (4096, 16384, 65536)]
    return [
        {
            "n x batch": f"{n} x {batch}",
            "ours": cost(n, batch),
            "ns / (n log2 n)": 1000 * cost(n, batch) / (n * math.log2(n)),
            "against the next power of two": cost(n, batch) / cost(1 << (n - 1).bit_length(), batch),
        }
        for n, batch in [*grids, (64, 8), (64, 1024), (64, 16384)]
    ]


def start_up() -> list[Row]:
    """Fixed costs, in milliseconds."""
    equation = snls.SNLS(snls.Grid(64), noise=snls.RealNoise())
    u0, command = snls.initial.rough(equation.grid), [sys.executable, "-m", "snls_torch", "--help"]
    calls = {
        "solve, one step at n = 64": best_time(lambda: snls.solve(equation, u0, 1e-3, 1e-3), 2000),
        "snls --help": best_time(lambda: subprocess.run(command, check=True, capture_output=True), 5),
    }
    return [{"call": name, "ms": 1000 * seconds} for name, seconds in calls.items()]
