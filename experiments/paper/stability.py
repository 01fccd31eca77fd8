"""The drift of the energy over a long run without noise, against wall time, on a grid much finer than the step."""

import time
from typing import Any

from matplotlib.figure import Figure

import snls_torch as snls

from ..common import SCHEMES, Row, panels, plot_against_time, standard_error

# The last power of 1/2 that each scheme tries as its step. Cheap steps go further.
FINEST = {"midpoint": 9, "Crank-Nicolson": 9, "averaged": 9, "Strang": 12, "Gauss splitting": 11}


def stability(quick: bool) -> list[Row]:
    n, t_end, rows = *((128, 5.0) if quick else (1024, 50.0)), list[Row]()
    equation = snls.SNLS(snls.Grid(n))
    u0 = snls.initial.rough(equation.grid, 1.5, 4)
    for name, finest in FINEST.items():
        for dt in (2.0**-power for power in range(5, finest + 1)):
            snls.solve(equation, u0, dt, dt, SCHEMES[name])  # builds the kernel
            start = time.perf_counter()
            u = snls.solve(equation, u0, t_end, dt, SCHEMES[name], save_at=[t_end * j / 10 for j in range(11)]).u
            seconds, energy = time.perf_counter() - start, snls.energy(u, equation)
            drifts = (energy / energy[:, :1] - 1).abs().amax(1)
            rows.append(
                {
                    "case": f"rough data, no noise, n = {n}, T = {t_end:g}",
                    "scheme": name,
                    "dt": dt,
                    "seconds_per_path": seconds / len(u0),
                    "drift": float(drifts.mean()),
                    "sampling_error": standard_error(drifts),
                }
            )
    return rows


def plot(axis: Any, rows: list[Row]) -> None:
    plot_against_time(axis, rows, "drift")
    axis.set(ylabel="relative energy drift", title=rows[0]["case"])


def draw(rows: list[Row]) -> Figure:
    figure, (axis,) = panels(1)
    plot(axis, rows)
    axis.legend(fontsize=8)
    return figure
