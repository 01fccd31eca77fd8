"""Pictures and a film of a run in two or three dimensions. They read one frame at a time."""

import functools
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from matplotlib.animation import PillowWriter
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from ...model.grid import squared_wavenumbers
from ..stored.run import Run

MOST_ROWS, STILL_POINTS, FILM_POINTS, FILM_FRAMES = 2, 1024, 256, 60
FAINT = 1e-3  # of the largest density. Below this the phase fades out, as it is mostly round-off or noise.
COLOURS = {"density": "magma", "values": "RdBu_r", "phase": "twilight"}


class View(NamedTuple):
    kind: str  # a key of `COLOURS`
    title: str
    values: np.ndarray  # (x, y)
    opacity: Any = None


def _views(run: Run, u: np.ndarray | None, density: np.ndarray | None, name: str, most: int) -> list[View]:
    """Of one row of a state, or of a density alone. Three dimensions show the column density and the middle plane."""
    grid, is_solid = run.grid, run.grid.ndim == 3
    picked = tuple(slice(None, None, -(-n // most)) for n in grid.shape[:2])
    where = f" at z = {grid.origin[2] + grid.dx[2] * (grid.n[2] // 2):.3g}" if is_solid else ""
    plane = None if u is None else u[*picked, *[grid.n[-1] // 2] * is_solid]
    if plane is not None and not np.iscomplexobj(plane):
        return [View("values", name + where, plane)]
    values, title = (abs(u[picked]) ** 2, f"|{name}|²") if u is not None else (np.asarray(density)[picked], name)
    found = [
        View("density", f"∫ {title} dz", grid.dx[2] * values.sum(-1)) if is_solid else View("density", title, values)
    ]
    if plane is not None:
        size = np.nan_to_num(abs(plane) ** 2)
        found.append(
            View("phase", f"phase of {name}{where}", np.angle(plane), np.minimum(1, size / (FAINT * size.max() or 1)))
        )
    return found


def _of_state(run: Run, array: str, index: tuple[int, ...], most: int, rows: range | None = None) -> list[View]:
    names = run.equation.components
    states = ((run.read(array, (*index, *[row] * bool(names))), row) for row in rows or _rows(run))
    return [view for u, row in states for view in _views(run, u, None, names[row] if names else "u", most)]


def _rows(run: Run) -> range:
    return range(min(MOST_ROWS, len(run.equation.components) or 1))


def _show(axis: Axes, run: Run, view: View, largest: float) -> Any:
    (x, y), top = run.grid.axes[:2], np.pi if view.kind == "phase" else largest if largest > 0 else 1.0
    extent: Any = [edge for own in (x, y) for edge in (own.origin - own.dx / 2, own.origin + own.length - own.dx / 2)]
    style: dict[str, Any] = {"vmin": 0 if view.kind == "density" else -top, "vmax": top, "cmap": COLOURS[view.kind]}
    style |= {"aspect": "equal" if 1 / 4 <= x.length / y.length <= 4 else "auto", "interpolation": "nearest"}
    image = axis.imshow(view.values.T, origin="lower", extent=extent, **style)
    axis.figure.colorbar(image, ax=axis)
    axis.set(xlabel="x", ylabel="y", title=view.title, facecolor="0.6")
    _update(image, view)
    return image


def _update(image: Any, view: View) -> None:
    image.set_data(view.values.T)
    image.set_alpha(None if view.opacity is None else view.opacity.T.astype(float))


def _largest(views: list[View]) -> float:
    return max(float(np.nan_to_num(abs(view.values)).max()) for view in views)


def _draw(axis: Axes, run: Run, sample: int, row: int, which: int) -> None:
    view = _of_state(run, "final", (sample,), STILL_POINTS, range(row, row + 1))[which]
    _show(axis, run, view._replace(title=f"{view.title}, sample {sample}, t = {run.t_final:g}"), _largest([view]))


def stills(run: Run, sample: int = 0) -> list[Callable[[Axes, Run], None]]:
    """Of the latest state: the density and the phase of a complex row, or the values of a real one."""
    kinds = range(1 + run.equation.is_complex)
    return [functools.partial(_draw, sample=sample, row=row, which=which) for row in _rows(run) for which in kinds]


def by_shell(run: Run, spectrum: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The mean |k| and the mean of a stored spectrum, over shells that are one mode thick."""
    size = np.fft.fftshift(np.sqrt(squared_wavenumbers(run.grid))).ravel()
    shells = np.rint(size / max(run.grid.dk)).astype(int)
    counts, k, power = (np.bincount(shells, weights) for weights in (None, size, spectrum.ravel()))
    return k[counts > 0] / counts[counts > 0], power[counts > 0] / counts[counts > 0]


def film(run: Run, sample: int, path: Path) -> None:
    """On one scale of colours throughout. With statistics only, it is of the mean density."""

    def views(frame: int) -> list[View]:
        if run.settings.stats_only:
            return _views(run, None, run.read("intensity", frame), "mean |u|²", FILM_POINTS)
        found = _of_state(run, "u", (sample, frame), FILM_POINTS)
        return [view._replace(values=view.values.astype(np.float32)) for view in found]

    frames = run.spread_frames(FILM_FRAMES)
    shots = [views(frame) for frame in range(run.frames)[frames]]
    figure, writer = Figure(figsize=(4.2 * len(shots[0]), 3.7), layout="constrained"), PillowWriter(fps=12)
    axes = figure.subplots(1, len(shots[0]), squeeze=False)[0]
    images = [
        _show(axis, run, own[0], _largest([*own])) for axis, own in zip(axes, zip(*shots, strict=True), strict=True)
    ]
    with writer.saving(figure, path, dpi=80):
        for t, shot in zip(run.read("t", frames), shots, strict=True):
            for image, view in zip(images, shot, strict=True):
                _update(image, view)
            figure.suptitle(f"t = {t:.4g}")
            writer.grab_frame()
            figure.set_layout_engine("none")  # the first frame has fixed it
