"""A run from start to end, in stretches of about a second. Each reads the last commit and makes the next."""

import contextlib
import math
import time
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import filelock
import numpy as np
import torch
from tqdm import tqdm

from ..io.base.limits import require_memory
from ..io.pictures import plots
from ..io.pictures.board import Board
from ..io.stored.layout import REPORT, RUN
from ..io.stored.run import Run
from ..io.stored.store import discard_drafts
from ..solver.solution import ConvergenceError
from .recorder import Recorder
from .resolve import Resolved, refuse_changes, resolve
from .simulation import Job, Simulation, merge_reports
from .team import Team

SECONDS = 1.0  # that a chunk of samples should spend in a stretch
POINTS_AT_ONCE = 2**19  # of saved states and recorded noise
BLOCK = 16  # the torch back end draws noise for this many steps at once, so its stretches end on multiples of it


@contextlib.contextmanager
def exclusive(folder: Path) -> Iterator[None]:
    """The lock dies with its process, so a killed run leaves none behind."""
    folder.mkdir(parents=True, exist_ok=True)
    try:
        held = filelock.FileLock(folder / ".lock").acquire(timeout=0)
    except filelock.Timeout:
        raise ValueError(f"Another run is writing to {folder}. Wait for it, or choose another --out.") from None
    with held:
        yield


class _Driver:
    def __init__(self, resolved: Resolved, folder: Path, team: Team) -> None:
        self.resolved, self.folder, self.team, settings = resolved, folder, team, resolved.settings
        n, self.samples = resolved.grid.n, settings.samples or 1
        self.chunk = min(settings.chunk or 1, self.samples)
        workspace = 100 * min(self.chunk, torch.get_num_threads())
        require_memory(16 * n * (20 * self.chunk + workspace), f"A chunk of {self.chunk} samples", "Lower chunk.")
        self.simulation = Simulation(settings, resolved.constants, resolved.grid)
        self.recorder = Recorder(folder, resolved, self.simulation)
        self.timeline = self.recorder.timeline
        resolved.initial(0, 1)  # whatever is wrong with the data is found before anything is written

    def _stretch(self, run: Run | None, end: int) -> float:
        """Take every sample from the commit `run` to step `end`. Returns the mean iterations in a step."""
        recorder, settings, iterations = self.recorder, self.resolved.settings, 0.0
        begin = run.steps if run else 0
        frames = range(self.timeline.frames_until(begin) if run else 0, self.timeline.frames_until(end))
        steps = np.array([begin, *self.timeline.steps_of(frames.start, frames.stop), end])
        recorder.begin(end, frames)
        for first in range(0, self.samples, self.chunk):
            count, levels = min(self.chunk, self.samples - first), []
            rows = slice(first, first + count)
            report = (
                np.transpose([run.read(name, rows) for name in REPORT])
                if run
                else np.tile([0, 0, 0, np.inf], (count, 1))
            )
            for refinement, name in enumerate(["final", "half_final"][: 1 + settings.estimate_error], start=1):
                if run:
                    states, latest = self.team.advance(
                        self.simulation, Job(run.read(name, rows), first, steps, refinement)
                    )
                    if refinement == 1:
                        report, iterations = merge_reports(report, latest), iterations + latest[:, 0].sum()
                else:
                    states = self.resolved.initial(first, count).numpy()[:, None].repeat(2, 1)
                recorder.latest.write(name, states[:, -1], first)
                levels.append(states[:, :-1])
            recorder.add(first, levels[0], levels[1] if settings.estimate_error else None)
            for name, values in zip(REPORT, report.T, strict=True):
                recorder.latest.write(name, values, first)
            if settings.record_noise and run:
                for name, values in self.simulation.record(first, count, begin, end).items():
                    recorder.part.write(name, values, first, begin)
        recorder.commit()
        return iterations / self.samples / max(1, end - begin)

    def _end_of_stretch(self, begin: int, length: float) -> int:
        frames = max(1, POINTS_AT_ONCE // (self.chunk * self.resolved.grid.n))
        end = begin + int(
            max(1, min(length, frames * (1 if self.resolved.settings.record_noise else self.timeline.every)))
        )
        if self.simulation.backend == "torch" and self.simulation.path.resolution is not None:
            end = math.ceil(end / BLOCK) * BLOCK
        return min(end, self.timeline.steps)

    def run(self, earlier: Run | None, interrupted: Callable[[], None]) -> None:
        self.team.prepare(self.resolved)
        step, logged = (earlier.steps, earlier.frames) if earlier else (0, 0)
        self.recorder.open(earlier)
        if earlier:
            earlier.file.close()
        else:
            self._stretch(None, 0)
        length, failing, iterations = 1.0, math.inf, 0.0
        with (
            contextlib.closing(Board(self.folder, self.recorder.sizes["time"], logged)) as board,
            tqdm(total=self.timeline.steps, initial=step, unit="step", mininterval=0.5) as progress,
        ):
            while step < self.timeline.steps:
                interrupted()
                end, start = self._end_of_stretch(step, length), time.perf_counter()
                end = int(min(end, max(failing, step + 1)))
                try:
                    with Run(self.folder) as run:
                        iterations = self._stretch(run, end)
                except ConvergenceError as error:  # save all that comes before the failure, then meet it again
                    failing = math.floor((error.t or 0.0) / self.timeline.dt + 0.25)
                    if failing <= step:
                        raise
                    continue
                seconds = (time.perf_counter() - start) / math.ceil(self.samples / self.chunk)
                length = (end - step) * min(8, SECONDS / seconds)
                progress.update(end - step)
                step = end
                with Run(self.folder) as run:
                    board.update(run, iterations)


def simulate(
    given: dict[str, Any],
    folder: Path,
    team: Team,
    resume: bool = False,
    template: Path | None = None,
    interrupted: Callable[[], None] = lambda: None,
) -> None:
    """Run, or resume, in `folder`.

    Args:
        template: an earlier run to take the settings and arrays from.
        interrupted: called between stretches, to raise if the run should stop.
    """

    def fresh() -> _Driver:
        with Run(template) if template else contextlib.nullcontext() as source:
            return _Driver(resolve(given, source), folder, team)

    driver = None
    if not folder.exists():  # a request that is refused leaves nothing behind
        driver = fresh()
        driver.recorder.require_space()
    with exclusive(folder), contextlib.ExitStack() as stack:
        stack.callback(discard_drafts, folder)
        earlier = None
        if (folder / RUN).exists():
            if not resume:
                raise ValueError(
                    f"{folder} already holds a run. Add --resume to go on with it, or choose another --out."
                )
            earlier = stack.enter_context(Run(folder))
            driver = _Driver(resolve(given, earlier, fresh_start=False), folder, team)
            refuse_changes(driver.resolved, earlier)
        driver = driver or fresh()
        stack.callback(driver.recorder.close)
        if not (earlier and earlier.finished and earlier.steps == driver.timeline.steps):
            driver.run(earlier, interrupted)
        with Run(folder) as run:
            plots.summary(run).savefig(folder / "summary.png")
