"""The cost of a gradient, in time and memory."""

import functools
import multiprocessing
from typing import Any

import numpy as np
from torch import Tensor

from ..common import SCHEMES, Row, peak_megabytes
from .peers import eager_midpoint
from .workload import USUAL, Workload, gradient_of, require_agreement


def backward() -> list[Row]:
    """Forward plus backward, in microseconds for each step of each path."""
    from .jax_peers import jax, jax_gradient, jax_midpoint

    def row(work: Workload) -> Row:
        path = work.record(moments=2)
        w = work.fields(path.increments)

        def run(name: str, u: Tensor) -> Tensor:
            return work.solve(u, path=path, scheme=SCHEMES[name]).final

        names, runs = ("midpoint", "averaged", "Gauss splitting"), dict[Any, Any]()
        for name in names:
            runs[name] = functools.partial(gradient_of, functools.partial(run, name), work.u0)
            runs[name, "forward"] = functools.partial(run, name, work.u0)
        eager = eager_midpoint(work.u0, work.dt)
        runs["eager"] = functools.partial(gradient_of, lambda u: eager(u, w), work.u0)
        compiled = jax_gradient(jax_midpoint(work.dt, iterations=int(work.solve().stats.max_iterations.max())))
        inputs = [jax.numpy.asarray(tensor.numpy()) for tensor in (work.u0, w)]
        runs["jax"] = lambda: compiled(*inputs).block_until_ready()
        require_agreement(runs["eager"](), expected := runs["midpoint"]())
        require_agreement(np.asarray(runs["jax"]()), expected, 1e-7)
        costs = work.costs(runs)
        return {
            "n x batch": work.name,
            "ours": costs["midpoint"],
            "eager autograd": costs["eager"],
            "jax.grad": costs["jax"],
            "times faster than eager": costs["eager"] / costs["midpoint"],
            **{f"{name}: over forward": costs[name] / costs[name, "forward"] for name in names},
        }

    return [row(Workload(64, 128, 1e-3, 40))] + [
        row(Workload(*size, 10 if size[1] > 1000 else 200 if size[0] * size[1] < 100 else 40)) for size in USUAL
    ]


def _peak_megabytes(steps: int, gradient: str) -> float:
    work = Workload(256, 64, 1e-3, steps)
    gradient_of(lambda u: work.solve(u, gradient=gradient).final, work.u0)
    return peak_megabytes()


def memory() -> list[Row]:
    """The peak resident memory of a fresh process on Linux, in MB, at n = 256 and batch 64."""

    def peak(steps: int, gradient: str) -> float:
        with multiprocessing.get_context("spawn").Pool(1) as pool:
            return pool.apply(_peak_megabytes, (steps, gradient))

    peaks = {mode: (peak(300, mode), peak(3000, mode)) for mode in ("reversible", "stored")}
    return [{"gradient": mode, "300 steps": a, "3000 steps": b, "growth": b - a} for mode, (a, b) in peaks.items()]
