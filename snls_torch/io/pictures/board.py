"""A run in TensorBoard. Drifts are taken in float64 first, because TensorBoard's float32 would hide them."""

import math
import time
from pathlib import Path

import numpy as np
from torch.utils.tensorboard import SummaryWriter

from ...equations.observables import RELATIVE
from ..stored.run import Run
from . import plots

MOST_POINTS, SECONDS_BETWEEN_IMAGES = 1000, 15


def _curves(run: Run, frames: slice) -> dict[str, np.ndarray]:
    """A drift only of what is conserved. What follows a law is set beside it, and the rest has just its mean."""
    equation, t, curves = run.equation, run.read("t", frames), {}
    for name in ("mass", "energy", *run.further_invariants):
        curves[f"mean/{name}"], change = run.course(name, frames)
        if name in equation.conserved | equation.exponential:
            curves[f"{'drift' if name in equation.conserved else 'law_error'}/{name}"] = change
        if name not in equation.conserved or name == "energy":
            curves[f"mean/{name}_exact_law"] = run.law(name, t)
    return curves


class Board:
    def __init__(self, folder: Path, frames: int, logged: int) -> None:
        """For a run of `frames` frames, of which an earlier process has `logged` some."""
        self.writer, self.stride, self.logged = SummaryWriter(folder), math.ceil(frames / MOST_POINTS), logged
        laws = {name: ["Multiline", [f"mean/{name}$", f"mean/{name}_exact_law"]] for name in RELATIVE}
        self.writer.add_custom_scalars({"laws": laws})
        self.next_images = time.monotonic() + SECONDS_BETWEEN_IMAGES / 3

    def update(self, run: Run, iterations: float) -> None:
        """Log the frames that are new, and the mean iterations in each step since the last update."""
        selections = [slice(math.ceil(self.logged / self.stride) * self.stride, run.frames, self.stride)]
        if run.finished and (run.frames - 1) % self.stride:
            selections.append(slice(run.frames - 1, run.frames))
        for frames in (frames for frames in selections if frames.start < run.frames):
            curves = _curves(run, frames)
            for index, step in enumerate(run.read("step", frames)):
                for tag, values in curves.items():
                    if math.isfinite(value := values[index]):
                        self.writer.add_scalar(tag, value, step)
        self.logged = run.frames
        if run.steps:
            self.writer.add_scalar("solver/iterations", iterations, run.steps)
        if run.finished or time.monotonic() > self.next_images:
            for tag, parts in ((plots.main_picture(run), plots.space_times(run)), ("spectrum", [plots.draw_spectrum])):
                self.writer.add_figure(f"pictures/{tag}", plots.picture(run, *parts), run.steps, close=False)
            self.next_images = time.monotonic() + SECONDS_BETWEEN_IMAGES
        self.writer.flush()

    def close(self) -> None:
        self.writer.close()
