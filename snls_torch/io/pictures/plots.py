"""Pictures of a stored run. They read a bounded number of frames, however long it is."""

from collections.abc import Callable
from pathlib import Path

import numpy as np
from matplotlib.animation import PillowWriter
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from ..stored.run import Run

MOST_FRAMES, MOST_POINTS, ANIMATION_FRAMES = 400, 1024, 80


def _intensity(run: Run, frames: slice, sample: int) -> tuple[np.ndarray, np.ndarray, str]:
    points = slice(0, None, max(1, run.grid.n // MOST_POINTS))
    if run.settings.stats_only:
        return run.read("x", points), run.read("intensity", (frames, points)), "mean |u|²"
    return run.read("x", points), abs(run.read("u", (sample, frames, points))) ** 2, f"|u|² of sample {sample}"


def draw_space_time(axis: Axes, run: Run, sample: int = 0) -> None:
    frames = run.spread_frames(MOST_FRAMES)
    x, values, title = _intensity(run, frames, sample)
    axis.figure.colorbar(axis.pcolormesh(x, run.read("t", frames), values, cmap="magma", shading="nearest"), ax=axis)
    axis.set(xlabel="x", ylabel="t", title=title)


def draw_spectrum(axis: Axes, run: Run) -> None:
    k = run.read("k")
    for frame in sorted({0, (run.frames - 1) // 2, run.frames - 1}):
        axis.plot(k, np.maximum(run.read("spectrum", frame), 1e-40), linewidth=1, label=f"t = {run.read('t', frame):g}")
    axis.set(yscale="log", xlabel="k", title="mean spectrum |v_k|²")
    axis.legend()


def draw_mass(axis: Axes, run: Run) -> None:
    series = run.series(run.spread_frames(MOST_FRAMES))
    if run.conserves_mass:
        axis.plot(series.t, series.mass_drift)
        axis.set(xlabel="t", title="largest relative mass drift")
    else:
        axis.plot(series.t, series.mean_mass, label="ensemble mean")
        axis.plot(series.t, run.mass_law(series.t), "k--", label="exact law")
        axis.set(xlabel="t", title="mass")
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


def picture(run: Run, *parts: Callable[[Axes, Run], None]) -> Figure:
    rows, columns = (len(parts) + 1) // 2, min(2, len(parts))
    figure = Figure(figsize=(5 * columns, 3.6 * rows), dpi=100, layout="constrained")
    for axis, draw in zip(figure.subplots(rows, columns, squeeze=False).flat, parts, strict=True):
        draw(axis, run)
    return figure


def summary(run: Run) -> Figure:
    return picture(run, draw_space_time, draw_spectrum, draw_mass, draw_energy)


def _animate(run: Run, sample: int, path: Path) -> None:
    frames = run.spread_frames(ANIMATION_FRAMES)
    x, values, title = _intensity(run, frames, sample)
    figure = Figure(figsize=(6, 3.4))
    axis = figure.add_axes((0.1, 0.15, 0.87, 0.75), xlabel="x", ylim=(0, 1.05 * np.nanmax(values) or 1))
    (line,), writer = axis.plot(x, values[0]), PillowWriter(fps=12)
    with writer.saving(figure, path, dpi=80):
        for t, row in zip(run.read("t", frames), values, strict=True):
            line.set_ydata(row)
            axis.set_title(f"{title}, t = {t:.4g}")
            writer.grab_frame()


def plot_run(path: Path | str, out: Path | str | None = None, sample: int = 0) -> list[Path]:
    """Write a run's pictures and animation into `out`, by default its own folder, and return their paths."""
    with Run(path) as run:
        if not 0 <= sample < run.samples:
            raise ValueError(f"sample must be from 0 to {run.samples - 1}, not {sample}.")
        folder = Path(out or run.path.parent)
        folder.mkdir(parents=True, exist_ok=True)
        paths = [folder / name for name in ("space_time.png", "spectrum.png", "conservation.png", "animation.gif")]
        picture(run, lambda axis, run: draw_space_time(axis, run, sample)).savefig(paths[0])
        picture(run, draw_spectrum).savefig(paths[1])
        picture(run, draw_mass, draw_energy).savefig(paths[2])
        _animate(run, sample, paths[3])
    return paths
