"""The wider NLS: a supercontinuum beside gnlse, and the cost of gradients with damping."""

import functools
import multiprocessing
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor

import snls_torch as snls
from snls_torch import terms

from ..common import Row, best_times, peak_megabytes
from ..optics.supercontinuum import FIBRE, GRID, LENGTH, PULSE
from .fibre_peer import gnlse


def supercontinuum() -> list[Row]:
    """One run. Each takes its error from a far finer run of its own, and ours takes the fewest steps that match."""

    def ours(steps: int, scheme: Any = None, dtype: torch.dtype = torch.complex128) -> np.ndarray:
        with warnings.catch_warnings(action="ignore", category=snls.ResolutionWarning):  # of the longest steps
            return snls.solve(FIBRE.equation(GRID), PULSE.to(dtype), LENGTH, LENGTH / steps, scheme).final.numpy()

    def error(u: np.ndarray, exact: np.ndarray) -> float:
        return float(np.linalg.norm(u - exact) / np.linalg.norm(exact))

    def fewest(run: Callable[[int], np.ndarray], bound: float) -> int:
        steps = 1700
        while (found := error(run(steps), exact)) > bound:
            steps = round(steps * min(1.5, max(1.02, (found / bound) ** 0.2)))
        return steps

    exact, theirs, rows = ours(40_000), gnlse(FIBRE, GRID, PULSE, LENGTH, 1e-9, method="DOP853")(), list[Row]()
    methods: dict[str, Callable[..., np.ndarray]] = {
        "ExponentialRK4": ours,
        "in complex64": functools.partial(ours, dtype=torch.complex64),
        "InteractionRK4": functools.partial(ours, scheme=snls.InteractionRK4()),
    }
    for rtol in (1e-5, 1e-6, 1e-7):
        runs: dict[str, Any] = {"gnlse": gnlse(FIBRE, GRID, PULSE, LENGTH, rtol)}
        bound = error(runs["gnlse"](), theirs)
        steps = {name: fewest(run, bound) for name, run in methods.items() if bound > 1e-3 or "64" not in name}
        seconds = best_times(runs | {name: functools.partial(methods[name], n) for name, n in steps.items()}, 2, 0)
        rows.append({"rtol": rtol, "error": bound, "gnlse, s": seconds["gnlse"]})
        for name in methods:
            faster = seconds["gnlse"] / seconds.get(name, np.nan)
            rows[-1][name] = f"{steps[name]} steps, {seconds[name]:.2f} s, {faster:.1f}x" if name in steps else ""
    return rows


def _cavity(p: Tensor, scheme: snls.Scheme, steps: int, filtered: bool = False) -> Tensor:
    """It is driven and noisy, and 1,000 steps last ten times as long as the light does."""
    grid = snls.Grid(256, 20.0)
    further = [terms.Damping((lambda k: p[0] * (1 + k**2)) if filtered else p[0]), terms.Source(p[1])]
    equation = snls.SNLS(grid, -p[2], snls.AdditiveNoise(snls.spectra.White(3), 0.01 * p[3]), 0.5, terms=further)
    return snls.solve(equation, snls.initial.smooth(grid, 1.0, 16), steps * 0.01, 0.01, scheme, watch=False).final


def _fibre(p: Tensor, scheme: snls.Scheme, steps: int) -> Tensor:
    fibre = snls.optics.Fibre(
        835, gamma=0.11 * p[0], betas=[-0.0118 * p[1], 8e-5 * p[2]], raman=True, self_steepening=True, unit="m"
    )
    grid = snls.optics.window(1024, 2.0)
    pulse = snls.optics.sech(grid, power=500 * p[3].expand(4), width=0.0284)
    return snls.solve(fibre.equation(grid), pulse, steps * 1e-4, 1e-4, scheme, watch=False).final


CASES: dict[str, Callable[..., Tensor]] = {
    "cavity, midpoint": functools.partial(_cavity, scheme=snls.ResonanceMidpoint()),
    "cavity, Gauss splitting": functools.partial(_cavity, scheme=snls.GaussSplitting()),
    "cavity, ExponentialRK4": functools.partial(_cavity, scheme=snls.ExponentialRK4()),
    "damping 1 + k^2, midpoint": functools.partial(_cavity, scheme=snls.ResonanceMidpoint(), filtered=True),
    "damping 1 + k^2, Gauss splitting": functools.partial(_cavity, scheme=snls.GaussSplitting(), filtered=True),
    "fibre, Gauss splitting": functools.partial(_fibre, scheme=snls.GaussSplitting()),
    "fibre, ExponentialRK4": functools.partial(_fibre, scheme=snls.ExponentialRK4()),
}


def _gradient(case: str, steps: int) -> float:
    p = torch.ones(4, dtype=torch.float64, requires_grad=True)
    (CASES[case](p, steps=steps).real ** 3).sum().backward()
    return peak_megabytes()


def damped_gradients() -> list[Row]:
    """Forward plus backward in four parameters: in forward passes over 3,000 steps, and a fresh process's peak MB."""
    rows = []
    for case, run in CASES.items():
        forward = functools.partial(run, torch.ones(4, dtype=torch.float64), steps=3000)
        seconds = best_times({"forward": forward, "both": functools.partial(_gradient, case, 3000)}, 4)
        rows.append({"case": case, "forward, s": seconds["forward"], "passes": seconds["both"] / seconds["forward"]})
        for steps in (3000, 15_000):
            with multiprocessing.get_context("spawn").Pool(1) as pool:
                rows[-1][f"MB at {steps} steps"] = pool.apply(_gradient, (case, steps))
    return rows
