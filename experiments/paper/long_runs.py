"""One rough path at dt = 1e-2, to T = 100 and T = 1000."""

import math

import torch
from matplotlib.figure import Figure

import snls_torch as snls

from ..common import Row, column, groups, panels
from . import published
from .setting import VARIANTS, problem

FULL = [("midpoint", 4096, (100, 1000)), ("midpoint, unpadded", 4096, (100,)), ("midpoint, unpadded", 8192, (100,))]
QUICK = [("midpoint", 256, (10, 100)), ("midpoint, unpadded", 256, (10,)), ("midpoint, unpadded", 512, (10,))]


def long_runs(quick: bool) -> list[Row]:
    rows = []
    for name, n, times in QUICK if quick else FULL:
        equation, u0 = problem(n, "H1", None)
        u = snls.solve(equation, u0, times[-1], 1e-2, VARIANTS[name], save_at=[0, *times]).u
        modes, mass = torch.fft.fft(u, norm="forward"), snls.mass(u, equation.grid)
        rows += [
            {
                "run": f"{name}, n = {n}, T = {t}",
                "mass_error": float((mass[index] / mass[0] - 1).abs()),
                "published_mass_error": published.LONG_RUN_MASS.get((n, t), math.nan),
                "k": k,
                "start_modulus": float(modes[0, k].abs()),
                "end_modulus": float(modes[index, k].abs()),
                "start_real": float(modes[0, k].real),
                "end_real": float(modes[index, k].real),
            }
            for index, t in enumerate(times, start=1)
            for k in range(-100, 101)
        ]
    return rows


def draw(rows: list[Row]) -> Figure:
    figure, axes = panels(4, 2)
    for index, (run, table) in enumerate(groups(rows, "run").items()):
        for axis, part in ((axes[index], "modulus"), (axes[index + 4], "real")):
            for when in ("start", "end"):
                axis.plot(column(table, "k"), column(table, f"{when}_{part}"), linewidth=0.8, label=when)
            axis.set(xlabel="k", ylabel="|v_k|" if part == "modulus" else "Re v_k")
        printed = table[0]["published_mass_error"]
        beside = "" if math.isnan(printed) else f" (published {printed:.0e})"
        axes[index].set(yscale="log", title=f"{run}\nmass error {table[0]['mass_error']:.0e}{beside}")
    axes[0].legend()
    return figure
