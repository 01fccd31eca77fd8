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

DT, BEFORE, AFTER = 0.05, 30.0, 60.0  # the step, and how long the gas is held on either side of the ramp
PATCHY = 0.15  # the mean density at which the patches are drawn


def windings(u: Tensor) -> Tensor:
    """The turns of the phase around each cell of a plane, anticlockwise."""
    along_x, along_y = ((u.roll(-1, axis) * u.conj()).angle() for axis in (-2, -1))
    return ((along_x + along_y.roll(-1, -2) - along_x.roll(-1, -1) - along_y) / (2 * math.pi)).round()


def quenched(grid: snls.Grid, duration: float, samples: int, *observers: snls.Observer) -> Tensor:
    """mu - V goes from -1 to 1 in this time. The states at the end, when their density has saturated."""

    def lowered(t: Tensor, x: Tensor, y: Tensor) -> Tensor:
        return 1 - 2 * (t / duration).clamp(0, 1)

    gas = snls.GrossPitaevskii(grid, 1.0, lowered, gamma=0.1, temperature=0.005, cutoff=math.pi / grid.dx[0] / 2)
    empty = torch.zeros(samples, *grid.shape).double()
    return snls.solve(gas, empty, duration + AFTER, DT, t_start=-BEFORE, observers=observers).final


class Patches:
    """An observer's memory: the first sample's density as it passes `PATCHY`, and the time."""

    def __call__(self, t: float, u: Tensor) -> None:
        if (density := u[0].abs() ** 2).mean() < PATCHY:
            self.t, self.density = t, density


def quench(n: int = 192, samples: int = 8, durations: tuple[float, ...] = (20.0, 320.0)) -> tuple[list[Row], Figure]:
    grid, rows = snls.Grid((n, n), n / 2), []
    figure = Figure(figsize=(11.5, 3.6 * len(durations)), dpi=80, layout="constrained")
    for duration, axes in zip(durations, figure.subplots(len(durations), 3, squeeze=False), strict=True):
        final = quenched(grid, duration, samples, snls.Observer(patches := Patches(), every=20))
        counts, last = windings(final).abs().sum((1, 2)).double(), final[0]
        rows.append({"duration": duration, "vortices": float(counts.mean()), "error": standard_error(counts)})
        density = {"cmap": "magma", "vmin": 0}
        for axis, values, title, style in (
            (axes[0], patches.density, f"A ramp of {duration:g}: |u|² at t = {patches.t:.0f}", density),
            (axes[1], last.abs() ** 2, f"t = {duration + AFTER:g}: {counts[0]:.0f} vortices", density),
            (axes[2], last.angle(), "Its phase, and their signs", {"cmap": "twilight"}),
        ):
            figure.colorbar(axis.imshow(values.T, origin="lower", extent=(0, n / 2) * 2, **style), ax=axis)
            axis.set(title=title, xlabel="x", ylabel="y")
        for sign, marker in ((1, "+"), (-1, "_")):
            axes[2].plot(*(((windings(last) == sign).nonzero() + 1) * grid.dx[0]).T, marker, color="lime")
    return rows, figure


main = command_for([quench], Path("logs/quench"), "Quench a Bose gas through its transition.")

if __name__ == "__main__":
    typer.run(main)
