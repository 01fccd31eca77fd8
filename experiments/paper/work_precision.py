"""Error against wall time. Each scheme is measured against a fine run on its own spatial discretisation."""

import functools
import itertools
import math
import time
from typing import Any

import torch
from matplotlib.figure import Figure
from torch import Tensor
from tqdm import tqdm

import snls_torch as snls

from ..common import SCHEMES, Row, distance, groups, panels, plot_against_time, rms, standard_error
from . import stability

REFERENCE = {"Galerkin": "averaged", "collocation": "Gauss splitting"}
# End time, samples, the powers of 1/2 that are tried as steps, and that of the reference.
FULL = {"short": (0.25, 16, range(4, 14), 16), "long": (8.0, 4, range(4, 11), 13)}
QUICK = {"short": (0.25, 2, range(4, 9, 2), 11), "long": (1.0, 2, range(4, 9, 2), 11)}
MOST_RK_STEPS = 256  # more would take most of the time of the experiment


def _refined(u: Tensor) -> Tensor:
    low, high = torch.fft.fft(u, norm="forward").chunk(2, -1)
    return torch.fft.ifft(torch.cat([low, torch.zeros_like(u), high], -1), norm="forward")


_record = functools.lru_cache(maxsize=1)(snls.BrownianPath.record)  # the cases of one length share their noise


def _case(n: int, data: str, kappa: float, t_end: float, samples: int, powers: range, finest: int) -> list[Row]:
    grid, noise, path = snls.Grid(n), snls.RealNoise(kappa=kappa), snls.BrownianPath(resolution=2.0**-finest)
    u0 = snls.initial.rough(grid, 1.0, samples) if data == "rough" else snls.initial.smooth(grid, 2.0, samples)

    def run(name: str, dt: float, path: Any, u: Tensor = u0) -> Tensor:
        equation = snls.SNLS(snls.Grid(u.shape[-1]), 1.0, noise)
        return snls.solve(equation, u, t_end, dt, SCHEMES[name], path, on_failure="flag").final

    exact = {space: run(name, 2.0**-finest, path) for space, name in REFERENCE.items()}
    wider, rows = run("averaged", 2.0**-finest, path, _refined(u0)), list[Row]()
    record = _record(path, grid, t_end, 2.0 ** -powers[-1], samples)
    for name, dt in itertools.product(SCHEMES, (2.0**-power for power in powers)):
        if name == "Gauss RK" and t_end / dt > MOST_RK_STEPS:
            continue
        space = "collocation" if name in ("Strang", "Gauss splitting") else "Galerkin"
        errors = distance(run(name, dt, record), exact[space])
        snls.solve(snls.SNLS(grid, 1.0, noise), u0, dt, dt, SCHEMES[name], on_failure="flag")  # builds the kernel
        start = time.perf_counter()
        run(name, dt, None)  # timed as users run it, drawing the noise at its own step
        rows.append(
            {
                "case": f"{data} data, kappa = {kappa:g}, T = {t_end:g}",
                "scheme": name,
                "dt": dt,
                "seconds_per_path": (time.perf_counter() - start) / samples,
                "error": rms(errors),
                "sampling_error": standard_error(errors**2) / (2 * rms(errors)),
                "space": space,
                "spatial_error": rms(distance(_refined(exact[space]), wider)),
            }
        )
    return [row for row in rows if math.isfinite(row["error"])]


def work_precision(quick: bool) -> list[Row]:
    cases = list(itertools.product((QUICK if quick else FULL).values(), ("rough", "smooth"), (0.1, 1.0)))
    n = 64 if quick else 256
    return [row for scale, *case in tqdm(cases, leave=False, disable=None) for row in _case(n, *case, *scale)]


def _draw(cases: dict[str, list[Row]], columns: int, rows: int) -> tuple[Figure, list[Any]]:
    figure, axes = panels(columns, rows)
    for axis, (case, table) in zip(axes, cases.items(), strict=False):
        plot_against_time(axis, table, "error")
        for (space, line), style in zip(groups(table, "space").items(), ("--", ":"), strict=True):
            axis.axhline(line[0]["spatial_error"], color="gray", linestyle=style, label=f"spatial error, {space}")
        axis.set(ylabel="strong L2 error", title=case)
    figure.legend(*axes[0].get_legend_handles_labels(), loc="outside lower center", ncols=4, frameon=False)
    return figure, axes


def draw(rows: list[Row]) -> Figure:
    return _draw(groups(rows, "case"), 4, 2)[0]


def draw_headline(rows: list[Row], long_run: list[Row]) -> Figure:
    figure, axes = _draw({rows[0]["case"]: groups(rows, "case")[rows[0]["case"]]}, 2, 1)
    stability.plot(axes[1], long_run)
    return figure
