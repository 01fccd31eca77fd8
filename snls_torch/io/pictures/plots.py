"""Pictures of a stored run. They read a bounded number of frames, however long it is."""

import functools
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.animation import PillowWriter
from matplotlib.axes import Axes
from matplotlib.colors import CenteredNorm
from matplotlib.figure import Figure

from ..stored.run import Run
from . import planes

MOST_FRAMES, MOST_POINTS, MOST_ROWS, ANIMATION_FRAMES = 400, 1024, 4, 80
Draw = Callable[[Axes, Run], None]


def _rows(run: Run) -> range:
    return range(1 if run.settings.stats_only else min(MOST_ROWS, len(run.equation.components) or 1))


def _shown(run: Run, frames: slice, sample: int, row: int) -> tuple[np.ndarray, np.ndarray, str]:
    """The points, and the values of a real row or the intensity of a complex one, with their name."""
    points, names = slice(0, None, max(1, run.grid.n // MOST_POINTS)), run.equation.components
    if run.settings.stats_only:
        return run.read("x", points), run.read("intensity", (frames, points)), "mean |u|²"
    u, name = run.read("u", (sample, frames, *[row] * bool(names), points)), names[row] if names else "u"
    values, name = (abs(u) ** 2, f"|{name}|²") if np.iscomplexobj(u) else (u, name)
    return run.read("x", points), values, name


def _of_sample(run: Run, name: str, sample: int) -> str:
    return name if run.settings.stats_only else f"{name} of sample {sample}"


def draw_space_time(axis: Axes, run: Run, sample: int = 0, row: int = 0) -> None:
    frames = run.spread_frames(MOST_FRAMES)
    x, values, name = _shown(run, frames, sample, row)
    colours: dict[str, Any] = {"cmap": "RdBu_r", "norm": CenteredNorm()} if (values < 0).any() else {"cmap": "magma"}
    axis.figure.colorbar(axis.pcolormesh(x, run.read("t", frames), values, shading="nearest", **colours), ax=axis)
    axis.set(xlabel="x", ylabel="t", title=_of_sample(run, name, sample))


def space_times(run: Run, sample: int = 0) -> list[Draw]:
    """On a grid of several axes, pictures of the latest state."""
    if run.grid.ndim > 1:
        return planes.stills(run, sample)
    return [functools.partial(draw_space_time, sample=sample, row=row) for row in _rows(run)]


def main_picture(run: Run) -> str:
    """The name of what `space_times` draws."""
    return "space_time" if run.grid.ndim == 1 else "density_and_phase" if run.equation.is_complex else "state"


def draw_ends(axis: Axes, run: Run) -> None:
    frames = slice(0, None, max(1, run.frames - 1))
    x, values, name = _shown(run, frames, 0, 0)
    for t, row in zip(run.read("t", frames), values, strict=True):
        axis.plot(x, row, linewidth=1, label=f"t = {t:g}")
    axis.set(xlabel="x", title=_of_sample(run, name, 0))
    axis.legend()


def draw_spectrum(axis: Axes, run: Run) -> None:
    for frame in sorted({0, (run.frames - 1) // 2, run.frames - 1}):
        power = run.read("spectrum", frame)
        k, power = (run.read("k"), power) if run.grid.ndim == 1 else planes.by_shell(run, power)
        axis.plot(k, np.maximum(power, 1e-40), linewidth=1, label=f"t = {run.read('t', frame):g}")
    axis.set(yscale="log", xlabel="k" if run.grid.ndim == 1 else "|k|", title="mean spectrum |v_k|²")
    axis.legend()


def draw_mass(axis: Axes, run: Run) -> None:
    series = run.series(run.spread_frames(MOST_FRAMES))
    if run.conserves_mass:
        axis.plot(series.t, series.mass_drift)
        axis.set(xlabel="t", title="largest relative mass drift")
    else:
        axis.plot(series.t, series.mean_mass, label="ensemble mean")
        if np.isfinite(law := run.mass_law(series.t)).all():
            axis.plot(series.t, law, "k--", label="exact law")
        axis.set(
            xlabel="t",
            title="mass" if "mass" in run.equation.kept_without_noise else "mass, which is no invariant here",
        )
        axis.legend()


def draw_energy(axis: Axes, run: Run) -> None:
    series = run.series(run.spread_frames(MOST_FRAMES))
    axis.plot(series.t, series.mean_energy, label="ensemble mean")
    if run.samples > 1:
        low, high = (series.mean_energy + 2 * sign * series.energy_error for sign in (-1, 1))
        axis.fill_between(series.t, low, high, alpha=0.25, label="2 standard errors")
    if np.isfinite(series.energy_law).all():
        axis.plot(series.t, series.energy_law, "k--", label="exact law")
    axis.set(xlabel="t", title="energy")
    axis.legend()


def draw_further(axis: Axes, run: Run) -> None:
    frames, names = run.spread_frames(MOST_FRAMES), run.further_invariants[:MOST_ROWS]
    are_kept = run.equation.conserved.issuperset(names)
    for name in names:
        course = run.course(name, frames)
        axis.plot(t := run.read("t", frames), course.change if are_kept else course.mean, label=name)
        if not are_kept and np.isfinite(law := run.law(name, t)).all():
            axis.plot(t, law, "k--", linewidth=1)
    axis.set(xlabel="t", title="largest drift" if are_kept else "ensemble mean")
    axis.legend()


def _conservation(run: Run) -> list[Draw]:
    return [draw_mass, draw_energy, *[draw_further] * bool(run.further_invariants)]


def picture(run: Run, *parts: Draw) -> Figure:
    columns = len(parts) if len(parts) < 4 else 2 if len(parts) == 4 else 3 if len(parts) < 7 else 4
    rows = -(-len(parts) // columns)
    figure = Figure(figsize=(5 * columns, 3.6 * rows), dpi=100, layout="constrained")
    for index, draw in enumerate(parts):
        draw(figure.add_subplot(rows, columns, index + 1), run)
    return figure


def summary(run: Run) -> Figure:
    fields, others = space_times(run), [draw_spectrum, *_conservation(run)]
    return picture(run, *fields, *[draw_ends] * ((len(fields) + len(others)) % 2 and run.grid.ndim == 1), *others)


def _animate(run: Run, sample: int, path: Path) -> None:
    frames = run.spread_frames(ANIMATION_FRAMES)
    (x, *_), values, names = zip(*[_shown(run, frames, sample, row) for row in _rows(run)], strict=True)
    figure, title = Figure(figsize=(6, 3.4)), _of_sample(run, ", ".join(names), sample)
    limits = 1.05 * min(0, np.nanmin(values)), 1.05 * max(0, np.nanmax(values)) or 1
    axis, writer = figure.add_axes((0.1, 0.15, 0.87, 0.75), xlabel="x", ylim=limits), PillowWriter(fps=12)
    lines = [axis.plot(x, rows[0], label=name)[0] for rows, name in zip(values, names, strict=True)]
    if len(lines) > 1:
        axis.legend(loc="upper right")
    with writer.saving(figure, path, dpi=80):
        for frame, t in enumerate(run.read("t", frames)):
            for line, rows in zip(lines, values, strict=True):
                line.set_ydata(rows[frame])
            axis.set_title(f"{title}, t = {t:.4g}")
            writer.grab_frame()


def plot_run(path: Path | str, out: Path | str | None = None, sample: int = 0) -> list[Path]:
    """Write a run's pictures and animation into `out`, by default its own folder, and return their paths."""
    with Run(path) as run:
        if not 0 <= sample < run.samples:
            raise ValueError(f"sample must be from 0 to {run.samples - 1}, not {sample}.")
        folder = Path(out or run.path.parent)
        folder.mkdir(parents=True, exist_ok=True)
        paths = [
            folder / name for name in (f"{main_picture(run)}.png", "spectrum.png", "conservation.png", "animation.gif")
        ]
        picture(run, *space_times(run, sample)).savefig(paths[0])
        picture(run, draw_spectrum).savefig(paths[1])
        picture(run, *_conservation(run)).savefig(paths[2])
        (_animate if run.grid.ndim == 1 else planes.film)(run, sample, paths[3])
    return paths
