"""The cost of a step, in microseconds for each path."""

import functools
import math
import subprocess
import sys
import time
import timeit

import numpy as np
import torch

import snls_torch as snls

from ..common import SCHEMES, Row, best_times
from .peers import eager_midpoint
from .workload import USUAL, Workload, require_agreement


@functools.cache
def _peak_rate(threads: int) -> float:
    """Floating-point operations in a second, of a large matrix product in double precision."""
    from threadpoolctl import threadpool_limits

    matrix, other = np.ones((2000, 2000)), np.ones((2000, 2000))
    with threadpool_limits(threads, "blas"):
        return 2 * 2000**3 / best_times({"product": lambda: matrix @ other}, rounds=24)["product"]


def forward() -> list[Row]:
    """The midpoint rule beside its peers, on the same recorded noise."""
    from .jax_peers import jax, jax_midpoint

    def row(work: Workload) -> Row:
        path = work.record()
        solution = work.solve(path=path)
        w = work.fields(path.increments)
        eager = eager_midpoint(work.u0, work.dt)
        compiled = jax_midpoint(work.dt)
        arrays = [jax.numpy.asarray(tensor.numpy()) for tensor in (work.u0, w)]
        require_agreement(np.asarray(compiled(*arrays)), solution.final)
        require_agreement(eager(work.u0, w), solution.final)
        costs = work.costs(
            {
                "ours": lambda: work.solve(path=path),
                "drawing the noise": work.solve,
                "eager": lambda: eager(work.u0, w),
                "jax.jit": lambda: compiled(*arrays).block_until_ready(),
            }
        )
        transforms = 20 * float(solution.stats.iterations.double().mean()) / work.steps + 3
        rate = transforms * 5 * work.points * math.log2(work.points) / (1e-6 * costs["ours"])
        peak = _peak_rate(min(work.batch, torch.get_num_threads()))
        return {
            "n x batch": work.name,
            **costs,
            "times faster than jax.jit": costs["jax.jit"] / costs["ours"],
            "peak GFLOP/s": peak / 1e9,
            "% of peak": 100 * rate / peak,
        }

    return [row(Workload(*size)) for size in USUAL]


def schemes() -> list[Row]:
    """Every fused scheme, drawing its noise, and the midpoint rule in single precision and without noise."""

    def row(work: Workload) -> Row:
        calm = functools.partial(snls.solve, snls.SNLS(work.equation.grid), work.u0, work.steps * work.dt, work.dt)
        costs = work.costs(
            {name: functools.partial(work.solve, scheme=SCHEMES[name]) for name in list(SCHEMES)[:5]}
            | {"single": functools.partial(work.solve, work.u0.to(torch.complex64)), "calm": calm}
        )
        ratios = {
            "averaged / midpoint": costs["averaged"] / costs["midpoint"],
            "complex128 / complex64": costs["midpoint"] / costs.pop("single"),
            "noise / none": costs["midpoint"] / costs.pop("calm"),
        }
        return {"n x batch": work.name, **costs, **ratios}

    return [row(Workload(*size)) for size in USUAL]


def sizes() -> list[Row]:
    """The midpoint rule against the grid and the batch."""
    shapes = [(n, 64) for n in (64, 96, 100, 128, 256, 1000, 1024)] + [(n, 8) for n in (4096, 16384, 65536)]
    works = {shape: Workload(*shape, 1e-3) for shape in [*shapes, (64, 8), (64, 1024), (64, 16384)]}
    seconds = best_times({shape: work.solve for shape, work in works.items()})
    costs = {shape: work.microseconds(seconds[shape]) for shape, work in works.items()}
    return [
        {
            "n x batch": f"{n} x {batch}",
            "ours": cost,
            "ns / (n log2 n)": 1000 * cost / (n * math.log2(n)),
            "against the next power of two": cost / costs[1 << (n - 1).bit_length(), batch],
        }
        for (n, batch), cost in costs.items()
    ]


def watching() -> list[Row]:
    """What the checks behind `ResolutionWarning` and `NoiseReuseWarning` add to a solve."""

    def row(name: str, n: int, batch: int, steps: int) -> Row:
        equation = snls.SNLS(snls.Grid(n), noise=snls.RealNoise())
        u0 = snls.initial.rough(equation.grid, samples=batch)
        run = functools.partial(snls.solve, equation, u0, steps * 1e-4, 1e-4, SCHEMES[name])
        pairs, end = list[list[float]](), time.perf_counter() + 25
        while time.perf_counter() < end:  # the difference is below the machine's wandering, so neighbours are compared
            order = (False, True) if len(pairs) % 2 else (True, False)
            seconds = {watch: timeit.timeit(functools.partial(run, watch=watch), number=1) for watch in order}
            pairs.append([seconds[False], seconds[True] / seconds[False] - 1])
        plain, added = np.median(pairs, 0)
        return {"scheme": name, "n x batch": f"{n} x {batch}", "steps": steps, "ms": 1000 * plain, "%": 100 * added}

    shapes = [(64, 1, 1000), (64, 1, 20_000), (256, 64, 100), (256, 64, 500), (4096, 1, 500)]
    return [row(name, *shape) for name in ("midpoint", "Strang") for shape in shapes]


def start_up() -> list[Row]:
    """Fixed costs, in milliseconds."""
    equation = snls.SNLS(snls.Grid(64), noise=snls.RealNoise())
    u0, command = snls.initial.rough(equation.grid), [sys.executable, "-m", "snls_torch", "--help"]
    calls = {
        "solve, one step at n = 64": lambda: snls.solve(equation, u0, 1e-3, 1e-3),
        "with watch=False": lambda: snls.solve(equation, u0, 1e-3, 1e-3, watch=False),
        "snls --help": lambda: subprocess.run(command, check=True, capture_output=True),
    }
    return [{"call": name, "ms": 1000 * seconds} for name, seconds in best_times(calls).items()]
