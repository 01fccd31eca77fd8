"""python -m experiments.quench --out DIR

A thermal gas is taken through the transition. Patches condense with unrelated phases, and vortices are left where they
meet: more of them the faster it goes (Kibble and Zurek).
"""

import math
from pathlib import Path

import torch
import typer
from matplotlib.figure import Figure
from torch import Tensor

import snls_torch as snls

from .common import Row, command_for, standard_error

DT, HOLD = 0.05, 30.0


def windings(u: Tensor) -> Tensor:
    """The turns of the phase around each cell of a plane, anticlockwise."""
    along_x, along_y = ((u.roll(-1, axis) * u.conj()).angle() for axis in (-2, -1))
    return ((along_x + along_y.roll(-1, -2) - along_x.roll(-1, -1) - along_y) / (2 * math.pi)).round()


def quenched(grid: snls.Grid, duration: float, samples: int) -> snls.Solution:
    """mu - V goes from -1 to 1 in this time. It starts in equilibrium, and ends once the density has saturated."""

    def lowered(t: Tensor, x: Tensor, y: Tensor) -> Tensor:
        return 1 - 2 * (t / duration).clamp(0, 1)

    gas = snls.GrossPitaevskii(grid, 1.0, lowered, gamma=0.1, temperature=0.005, cutoff=math.pi / grid.dx[0] / 2)
    times = [0, duration, duration + HOLD]
    return snls.solve(gas, torch.zeros(samples, *grid.shape).double(), times[-1], DT, t_start=-HOLD, save_at=times)


def quench(n: int = 192, samples: int = 8, durations: tuple[float, ...] = (20.0, 320.0)) -> tuple[list[Row], Figure]:
    grid, rows = snls.Grid((n, n), n / 2), []
    figure = Figure(figsize=(11.5, 3.6 * len(durations)), dpi=80, layout="constrained")
    for duration, axes in zip(durations, figure.subplots(len(durations), 3, squeeze=False), strict=True):
        solution = quenched(grid, duration, samples)
        counts, (_, ramped, last) = windings(solution.final).abs().sum((1, 2)).double(), solution.u[0]
        rows.append({"duration": duration, "vortices": float(counts.mean()), "error": standard_error(counts)})
        density = {"cmap": "magma", "vmin": 0, "vmax": 1.3}
        for axis, values, title, style in (
            (axes[0], ramped.abs() ** 2, f"|u|² after a ramp of {duration:g}", density),
            (axes[1], last.abs() ** 2, f"{HOLD:g} later: {counts[0]:.0f} vortices", density),
            (axes[2], last.angle(), "its phase, and their signs", {"cmap": "twilight"}),
        ):
            figure.colorbar(axis.imshow(values.T, origin="lower", extent=(0, n / 2) * 2, **style), ax=axis)
            axis.set(title=title, xlabel="x", ylabel="y")
        for sign, marker in ((1, "+"), (-1, "_")):
            axes[2].plot(*(((windings(last) == sign).nonzero() + 1) * grid.dx[0]).T, marker, color="lime")
    return rows, figure


main = command_for([quench], Path("logs/quench"), "Quench a Bose gas through its transition.")

if __name__ == "__main__":
    typer.run(main)
