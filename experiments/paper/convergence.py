"""Pathwise and strong convergence at n = 64."""

from typing import Any

import torch
from matplotlib.figure import Figure
from torch import Tensor
from tqdm import tqdm

import snls_torch as snls

from ..common import Row, colour, column, distance, groups, panels, rms, standard_error
from . import published
from .setting import THETA, problem

T_END, WINDOWS = 0.25, 25
# Errors of the iteration stay a hundred times below those of the steps. The midpoint rule's iteration contracts at
# the rate dt, so it ends that far below its tolerance; that of Crank-Nicolson only at the rate sqrt(dt).
SCHEMES = {"midpoint": snls.ResonanceMidpoint(tol=1e-7), "Crank-Nicolson": snls.CrankNicolson(tol=1e-10)}


def _errors(data: str, count: int, paths: int, steps: tuple[float, ...], fine: float) -> dict[tuple, Tensor]:
    """For each scheme and step, the errors (data, paths) at the end. The paths are recorded a window at a time."""
    equation, u0 = problem(64, data, count)
    path, start = snls.BrownianPath(resolution=fine), u0[:, None].expand(-1, paths, -1)
    reference, states = start, {(name, dt): start for name in SCHEMES for dt in steps}
    for window in tqdm(range(WINDOWS), data, leave=False, disable=None):
        begin, end = T_END * window / WINDOWS, T_END * (window + 1) / WINDOWS

        def advance(u: Tensor, dt: float, name: str, path: Any, begin: float = begin, end: float = end) -> Tensor:
            return torch.stack([snls.solve(equation, row, end, dt, SCHEMES[name], path, begin).final for row in u])

        reference = advance(reference, fine, "midpoint", path)
        finest = path.record(equation.grid, end, steps[-1], paths, t_start=begin, moments=1).increments
        for name, dt in states:
            increments = finest.unflatten(1, (-1, round(dt / steps[-1]))).sum(2)
            states[name, dt] = advance(states[name, dt], dt, name, snls.RecordedPath(increments, dt, t_start=begin))
    return {key: distance(u, reference) for key, u in states.items()}


def _table(kind: str, count: int, paths: int, quick: bool) -> list[Row]:
    steps, fine = (published.STEPS[:4], 5e-6) if quick else (published.STEPS, 1e-6)
    return [
        {
            "data": data,
            "scheme": name,
            "dt": dt,
            "error": rms(errors),
            "sampling_error": standard_error(errors**2) / (2 * rms(errors)),
            "published": published.CONVERGENCE[kind, data, name][steps.index(dt)],
        }
        for data in THETA
        for (name, dt), errors in _errors(data, count, paths, steps, fine).items()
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
