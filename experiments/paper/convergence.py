"""Pathwise and strong convergence at n = 64."""

import torch
from matplotlib.figure import Figure
from torch import Tensor
from tqdm import tqdm

import snls_torch as snls

from ..common import Row, colour, column, distance, groups, panels, rms, standard_error
from . import published
from .setting import THETA, problem

T_END = 0.25
# Errors of the iteration stay a hundred times below those of the steps. The midpoint rule's iteration contracts at
# the rate dt, so it ends that far below its tolerance; that of Crank-Nicolson only at the rate sqrt(dt).
SCHEMES = {"midpoint": snls.ResonanceMidpoint(tol=1e-7), "Crank-Nicolson": snls.CrankNicolson(tol=1e-10)}


def _errors(count: int, paths: int, steps: tuple[float, ...], fine: float) -> dict[tuple, Tensor]:
    """For each scheme and step, the errors (kinds of data, data, paths). Each path is drawn once, for all data."""
    equations, states = zip(*[problem(64, data, count) for data in THETA], strict=True)
    equation, u0 = equations[0], torch.stack(states)

    def final(name: str, dt: float, increments: Tensor) -> Tensor:
        return snls.solve(equation, u0, T_END, dt, SCHEMES[name], snls.RecordedPath(increments, dt)).final

    errors: dict[tuple, list[Tensor]] = {(name, dt): [] for name in SCHEMES for dt in steps}
    for sample in tqdm(range(paths), unit="path", leave=False, disable=None):
        increments = snls.BrownianPath(first_sample=sample).record(equation.grid, T_END, fine, moments=1).increments
        reference = final("midpoint", fine, increments)
        for dt in steps:
            summed = increments.unflatten(0, (-1, round(dt / fine))).sum(1)
            for name in SCHEMES:
                errors[name, dt].append(distance(final(name, dt, summed), reference))
    return {key: torch.stack(found, -1) for key, found in errors.items()}


def _table(kind: str, count: int, paths: int, quick: bool) -> list[Row]:
    steps, fine = (published.STEPS[:4], 5e-6) if quick else (published.STEPS, 1e-6)
    found = _errors(count, paths, steps, fine)
    return [
        {
            "data": data,
            "scheme": name,
            "dt": dt,
            "error": rms(errors),
            "sampling_error": standard_error(errors**2) / (2 * rms(errors)),
            "published": published.CONVERGENCE[kind, data, name][steps.index(dt)],
        }
        for index, data in enumerate(THETA)
        for (name, dt), errors in ((key, table[index]) for key, table in found.items())
    ]


def pathwise(quick: bool) -> list[Row]:
    return _table("pathwise", 4 if quick else 10, 1, quick)


def strong(quick: bool) -> list[Row]:
    return _table("strong", *((3, 4) if quick else (33, 33)), quick)


def draw(rows: list[Row]) -> Figure:
    figure, axes = panels(2)
    for axis, (data, of_data) in zip(axes, groups(rows, "data").items(), strict=True):
        for name, line in groups(of_data, "scheme").items():
            dt, style = column(line, "dt"), {"color": colour(name)}
            axis.errorbar(dt, column(line, "error"), column(line, "sampling_error"), marker=".", label=name, **style)
            axis.plot(dt, column(line, "published"), "x:", label=f"{name}, published", **style)
        axis.set(xscale="log", yscale="log", xlabel="dt", ylabel="L2 error", title=f"{data} data")
    axes[0].legend(fontsize=8)
    return figure
