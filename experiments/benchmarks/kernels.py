"""What the generated kernels gain over the torch back end, and what they take to build."""

import functools
import multiprocessing
import time
from typing import Any

import torch

import snls_torch as snls

from ..common import SCHEMES, Row
from .workload import Workload, gradient_of

CASES: dict[str, tuple[str, dict[str, Any]]] = {
    "midpoint": ("midpoint", {}),
    "averaged": ("averaged", {}),
    "Gauss splitting": ("Gauss splitting", {}),
    "Crank-Nicolson": ("Crank-Nicolson", {}),
    "Gauss RK": ("Gauss RK", {}),
    "midpoint, complex noise": ("midpoint", {"noise": snls.ComplexNoise()}),
    "midpoint, additive noise": ("midpoint", {"noise": snls.AdditiveNoise()}),
    "Gauss splitting, complex noise": ("Gauss splitting", {"noise": snls.ComplexNoise()}),
    "midpoint, V(t, x)": ("midpoint", {"potential": lambda t, x: torch.cos(x - t)}),
}


def back_ends() -> list[Row]:
    """The fused back end beside torch, in microseconds for each step of each path."""

    def row(name: str, work: Workload) -> Row:
        scheme, terms = CASES[name]
        work.equation = snls.SNLS(work.equation.grid, **{"noise": snls.RealNoise(), **terms})
        runs: dict[Any, Any] = {}
        for backend in ("fused", "torch"):
            run = functools.partial(work.final, scheme=SCHEMES[scheme], backend=backend)
            runs |= {backend: run, (backend, "gradient"): functools.partial(gradient_of, run, work.u0)}
        costs = work.costs(runs, rounds=3)
        return {
            "case": name,
            "n x batch": work.name,
            "fused": costs["fused"],
            "times faster than torch": costs["torch"] / costs["fused"],
            "with the gradient": costs["torch", "gradient"] / costs["fused", "gradient"],
            "gradient in forward passes": costs["fused", "gradient"] / costs["fused"],
        }

    sizes = (64, 1, 1e-3, 100), (256, 64, 1e-3, 12)
    return [row(name, Workload(*size)) for size in sizes for name in CASES]


def _first_calls(name: str) -> Row:
    seconds = {}
    for call, dt in {"solve": 1e-3, "its gradient": 1e-3, "another dt": 2e-3}.items():
        work = Workload(64, 1, dt, 10)
        run, start = functools.partial(work.final, scheme=SCHEMES[name]), time.perf_counter()
        gradient_of(run, work.u0) if call == "its gradient" else run()
        seconds[call] = time.perf_counter() - start
    return {"scheme": name, **seconds}


def building() -> list[Row]:
    """The seconds that the first calls take in a fresh process, at n = 64."""
    with multiprocessing.get_context("spawn").Pool(1, maxtasksperchild=1) as pool:
        return pool.map(_first_calls, SCHEMES, chunksize=1)
