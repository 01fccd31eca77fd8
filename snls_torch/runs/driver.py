"""A run from start to end, in stretches of about a second. Each reads the last commit and makes the next."""

import contextlib
import math
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import torch
from tqdm import tqdm

from ..io.base.files import exclusive
from ..io.pictures import plots
from ..io.pictures.board import Board
from ..io.stored.layout import REPORT, RUN, companions
from ..io.stored.run import Run
from ..io.stored.store import discard_drafts
from ..model.fourier import interpolated, twice
from ..model.messages import warn
from ..solver.solution import ConvergenceError
from ..solver.watch import Watch, interval
from .recorder import Recorder
from .resolve import Resolved, refuse_changes, resolve
from .simulation import Job, Outcome, Simulation, merge_reports
from .team import Team

SECONDS = 1.0  # that a chunk of samples should spend in a stretch
AMORTISED = 8  # or so many times the quickest stretch, which on a large grid is nearly all reading and writing
POINTS_AT_ONCE = 2**19  # of saved states and recorded noise
BLOCK = 16  # the torch back end draws noise for this many steps at once, so its stretches end on multiples of it
REFINEMENTS = {"half": 2, "coarse": 0.5}


class _Driver:
    def __init__(self, resolved: Resolved, folder: Path, team: Team) -> None:
        self.resolved, self.folder, self.team, settings = resolved, folder, team, resolved.settings
        self.points, self.samples = math.prod(resolved.bare.shape), settings.samples or 1
        self.chunk = min(settings.chunk or 1, self.samples)
        self.simulation = Simulation(settings, resolved.constants, resolved.grid)
        self.recorder = Recorder(folder, resolved, self.simulation)
        self.timeline, self.warned = self.recorder.timeline, False
        resolved.initial(0, 1)  # whatever is wrong with the data is found before anything is written

    def _stretch(self, end: int, is_first: bool = False) -> float:
        """Take every sample from the last commit to step `end`. Returns the mean iterations in a step."""
        # The last commit is closed before the next replaces it, as Windows requires.
        with contextlib.nullcontext() if is_first else Run(self.folder) as run:
            begin = run.steps if run else 0
            frames = range(self.timeline.frames_until(begin) if run else 0, self.timeline.frames_until(end))
            steps = np.append(begin, np.union1d(self.timeline.steps_of(frames.start, frames.stop), end))
            self.recorder.begin(end, frames)
            chunks = (
                slice(first, min(first + self.chunk, self.samples)) for first in range(0, self.samples, self.chunk)
            )
            iterations = sum(self._chunk(run, rows, steps) for rows in chunks)
        self.recorder.commit()
        return iterations / self.samples / max(1, end - begin)

    def _chunk(self, run: Run | None, rows: slice, steps: np.ndarray) -> float:
        """Write these samples' states at `steps[1:]`, the frames and then the end. Returns their iterations."""
        recorder, settings, first = self.recorder, self.resolved.settings, rows.start
        outcomes = {name: self._advance(run, name, rows, steps) for name in ("", *companions(settings))}
        for name, (states, _) in outcomes.items():
            recorder.latest.write(_final(name), states[:, -1], first)
        if settings.error:
            recorder.latest.write("coarse_final", self._advance(run, "coarse", rows, steps).states[:, -1], first)
        (states, report), count = outcomes.pop(""), len(recorder.frames)
        recorder.add(first, states[:, :count], {name: other.states[:, :count] for name, other in outcomes.items()})
        iterations = report[:, 0].sum()
        if run:
            report = merge_reports(np.transpose([run.read(name, rows) for name in REPORT]), report)
            self._look(run, rows, states, steps[1:])
        for name, values in zip(REPORT, report.T, strict=True):
            recorder.latest.write(name, values, first)
        if settings.record_noise and run:
            for name, values in self.simulation.record(first, len(states), steps[0], steps[-1]).items():
                recorder.part.write(name, values, first, steps[0])
        return iterations

    def _advance(self, run: Run | None, name: str, rows: slice, steps: np.ndarray) -> Outcome:
        """The main run, or the companion of this name. That at twice the step keeps only its end, at an even step."""
        if run:
            steps = steps[[0, -1]] // 2 * 2 if name == "coarse" else steps
            job = Job(run.read(_final(name), rows), rows.start, steps, REFINEMENTS.get(name, 1), name == "double")
            return self.team.advance(self.simulation, job)
        u = self.resolved.initial(rows.start, rows.stop - rows.start)
        u = interpolated(u, twice(self.resolved.grid.n)) if name == "double" else u
        return Outcome(u.numpy()[:, None], np.tile([0, 0, 0, np.inf], (len(u), 1)))

    def _look(self, run: Run, rows: slice, states: np.ndarray, steps: np.ndarray) -> None:
        """At the first state in each interval of steps, and at the very last."""
        every = interval(self.simulation.scheme, self.timeline.steps, 1)
        is_due = (np.diff(np.append(run.steps, steps) // every) > 0) | (steps == self.timeline.steps)
        if is_due.any() and not self.warned:
            watch = Watch(lambda: torch.from_numpy(run.initial(rows)), 0.0, rows.start)
            due = dict(zip(np.flatnonzero(is_due).tolist(), self.timeline.times_of(steps[is_due]), strict=True))
            watch.look(self.simulation.equation, torch.from_numpy(states), due)
            self.warned = watch.warned

    def _end_of_stretch(self, begin: int, length: float) -> int:
        """It gives no more states than fit, counting the one at its end."""
        frames = max(1, POINTS_AT_ONCE // (self.chunk * self.points))
        every = 1 if self.resolved.settings.record_noise else self.timeline.every
        end = min(begin + max(1, int(length)), (begin // every + frames) * every)
        is_checked = self.resolved.settings.error is not None
        if self.simulation.backend == "torch" and (is_checked or self.simulation.path.resolution is not None):
            end = math.ceil(end / (block := BLOCK * (1 + is_checked))) * block
        return min(end, self.timeline.steps)

    def run(self, earlier: Run | None, interrupted: Callable[[], None]) -> None:
        self.team.prepare(self.resolved)
        step, logged = (earlier.steps, earlier.frames) if earlier else (0, 0)
        self.recorder.open(earlier)
        if earlier:
            _warn_of_corrections(earlier, self.simulation)
            earlier.close()
        else:
            self._stretch(0, is_first=True)
        length, quickest, failing, progress = 1.0, math.inf, math.inf, None
        with contextlib.ExitStack() as stack:
            board = stack.enter_context(contextlib.closing(Board(self.folder, self.recorder.sizes["time"], logged)))
            while step < self.timeline.steps:
                interrupted()
                end, start = self._end_of_stretch(step, length), time.perf_counter()
                end = int(min(end, max(failing, step + 1)))
                try:
                    iterations = self._stretch(end)
                except ConvergenceError as error:  # save all that comes before the failure, then meet it again
                    failing = math.floor((error.t or 0.0) / self.timeline.dt + 0.25)
                    if failing <= step:
                        raise
                    continue
                seconds = (time.perf_counter() - start) / math.ceil(self.samples / self.chunk)
                quickest = min(quickest, seconds)
                aim = SECONDS if progress is None else max(SECONDS, AMORTISED * quickest)
                length, step = (end - step) * min(8, aim / seconds), end
                if progress is None:  # the first stretch has built the kernels, which says nothing of the rest
                    progress = stack.enter_context(
                        tqdm(total=self.timeline.steps, initial=step, unit="step", mininterval=0.5)
                    )
                progress.update(step - progress.n)
                with Run(self.folder) as run:
                    board.update(run, iterations)


def _final(name: str) -> str:
    return f"{name}_final".lstrip("_")


def _warn_of_corrections(earlier: Run, simulation: Simulation) -> None:
    was_first_order = simulation.equation.potential is not None and simulation.scheme.outside == "all"
    if earlier.attributes["format_version"] == 1 and was_first_order and earlier.steps:
        warn(
            f"Up to t = {earlier.t_final:g} this run was made by release 0.1, which took the potential to first order "
            "in dt. It goes on at second order. Start it again for that accuracy throughout."
        )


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
