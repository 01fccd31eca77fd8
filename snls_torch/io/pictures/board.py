"""A run in TensorBoard. Drifts are taken in float64 first, because TensorBoard's float32 would hide them."""

import math
import time
from pathlib import Path

from torch.utils.tensorboard import SummaryWriter

from ..stored.run import Run
from . import plots

MOST_POINTS, SECONDS_BETWEEN_IMAGES = 1000, 15
TAGS = {
    "drift/mass": "mass_drift",
    "drift/energy": "energy_drift",
    "mean/mass": "mean_mass",
    "mean/energy": "mean_energy",
    "mean/energy_exact_law": "energy_law",
}


class Board:
    def __init__(self, folder: Path, frames: int, logged: int) -> None:
        """For a run of `frames` frames, of which an earlier process has `logged` some."""
        self.writer, self.stride, self.logged = SummaryWriter(folder), math.ceil(frames / MOST_POINTS), logged
        self.writer.add_custom_scalars({"laws": {"energy": ["Multiline", ["mean/energy", "mean/energy_exact_law"]]}})
        self.next_images = time.monotonic() + SECONDS_BETWEEN_IMAGES / 3

    def update(self, run: Run, iterations: float) -> None:
        """Log the frames that are new, and the mean iterations in each step since the last update."""
        selections = [slice(math.ceil(self.logged / self.stride) * self.stride, run.frames, self.stride)]
        if run.finished and (run.frames - 1) % self.stride:
            selections.append(slice(run.frames - 1, run.frames))
        for frames in (frames for frames in selections if frames.start < run.frames):
            series = run.series(frames)
            for index, step in enumerate(run.read("step", frames)):
                for tag, name in TAGS.items():
                    if math.isfinite(value := getattr(series, name)[index]):
                        self.writer.add_scalar(tag, value, step)
        self.logged = run.frames
        if run.steps:
            self.writer.add_scalar("solver/iterations", iterations, run.steps)
        if run.finished or time.monotonic() > self.next_images:
            for tag, draw in (("space_time", plots.draw_space_time), ("spectrum", plots.draw_spectrum)):
                self.writer.add_figure(f"pictures/{tag}", plots.picture(run, draw), run.steps, close=False)
            self.next_images = time.monotonic() + SECONDS_BETWEEN_IMAGES
        self.writer.flush()

    def close(self) -> None:
        self.writer.close()
