"""What a run writes, and when it counts as saved."""

import json
import math
from pathlib import Path
from typing import Any

import numpy as np
import torch

from .. import __version__
from ..equations.base import Equation
from ..equations.observables import invariant_names, invariants, spectrum
from ..io.base.limits import require_disk
from ..io.stored.layout import (
    CONSTANTS,
    PART,
    RUN,
    Array,
    Timeline,
    arrays_of,
    coordinates,
    grid_sizes,
    nbytes,
    on_grid,
)
from ..io.stored.run import Run
from ..io.stored.store import Sheet, draft
from ..model.fourier import thinned
from ..model.noise import channels_for
from ..model.times import count_steps
from .resolve import Resolved
from .simulation import Simulation
from .threads import one_thread_each

FRAMES_AT_ONCE = 2**16
POINTS_A_THREAD = 2**16  # of one frame


def _joined(pieces: list[dict[str, np.ndarray]], axis: int) -> dict[str, np.ndarray]:
    return {name: np.concatenate([piece[name] for piece in pieces], axis) for name in pieces[0]}


class Recorder:
    def __init__(self, folder: Path, resolved: Resolved, simulation: Simulation) -> None:
        settings, self.grid, equation = resolved.settings, resolved.grid, simulation.equation
        channels = channels_for(equation.noise, self.grid, equation.fields)
        self.folder, self.simulation, self.constants = folder, simulation, resolved.constants
        steps = count_steps(0.0, settings.t_end, settings.dt)
        self.timeline = Timeline(steps, min(settings.save_every or 1, max(1, steps)), settings.dt, settings.t_end)
        arrays = arrays_of(settings, invariant_names(equation), bool(equation.components))
        arrays |= {name: Array(CONSTANTS[name], values.dtype) for name, values in self.constants.items()}
        self.arrays = on_grid(arrays, self.grid)
        self.sizes = {
            **{"sample": settings.samples or 1, "time": self.timeline.frames_until(steps), "interval": steps},
            **grid_sizes(self.grid),
            **{
                "function": len(self.constants.get("basis", ())),
                "channel": sum(own.width for own in channels),
                "field": len(equation.components),
            },
        }
        self.attributes: dict[str, Any] = {
            "settings": settings.model_dump_json(),
            **settings.model_dump(include={"n", "length", "origin", "lam", "kappa", "dt", "t_end", "seed", "scheme"}),
            "backend": simulation.backend,
            "order": simulation.order,
            "equation": settings.equation,
            "components": json.dumps(equation.components),
            "initial_digest": resolved.digest,
            "ancestors": json.dumps(list(resolved.ancestors.items())),
            "versions": f"snls_torch {__version__}, torch {torch.__version__}, numpy {np.__version__}",
            **({"choice": json.dumps(resolved.choice._asdict())} if resolved.choice else {}),
        }

    def require_space(self) -> None:
        needed = sum(nbytes(array, self.sizes) * (3 if array.carried else 1) for array in self.arrays.values())
        require_disk(needed, self.folder, "Raise save_every, use stats_only, or take fewer samples.")

    def open(self, earlier: Run | None) -> None:
        """Go on with the earlier run's part, or lay out a new one and copy into it whatever there is."""
        if earlier and not earlier.finished:
            with Run(self.folder / PART) as laid_out:  # an extension that was cut short may have replaced it
                if laid_out.settings.t_end == self.timeline.t_end:
                    self.part = Sheet(self.folder / PART)
                    return
        if not earlier or earlier.finished:
            (self.folder / PART).unlink(missing_ok=True)  # nothing refers to it
        self.require_space()
        whole = {**self.attributes, "steps_done": self.timeline.steps}
        part = Sheet.create(draft(self.folder, PART), self.arrays, self.sizes, whole)
        for name in (name for name, array in self.arrays.items() if not array.carried) if earlier else ():
            part.copy(name, earlier.snapshot.mapped(name))  # type: ignore[union-attr]
        for name, values in (self.constants | coordinates(self.grid)).items():
            part.write(name, values)
        if earlier and not earlier.finished:
            earlier.close()
        for first in range(0, self.sizes["time"], FRAMES_AT_ONCE):
            steps = self.timeline.steps_of(first, min(first + FRAMES_AT_ONCE, self.sizes["time"]))
            for name, values in {"step": steps, **dict.fromkeys(("t", "time"), self.timeline.times_of(steps))}.items():
                part.write(name, values, first)
        part.publish(PART)
        self.part = Sheet(self.folder / PART)

    def begin(self, step: int, frames: range) -> None:
        """Start on the stretch that ends at `step` and holds these frames."""
        self.frames, self.sums = frames, np.zeros((2, len(frames), *self.grid.shape))
        self.counts = np.zeros((len(frames), *[1] * self.grid.ndim))
        if step == self.timeline.steps:
            self.latest = self.part
        else:
            sizes = {**self.sizes, "time": frames.stop, "interval": step}
            self.latest = Sheet.create(
                draft(self.folder, RUN), self.arrays, sizes, {**self.attributes, "steps_done": step}, self.part
            )

    def add(self, first_sample: int, states: np.ndarray, companions: dict[str, np.ndarray]) -> None:
        """Write some samples' frames (samples, frames, *shape), and what is measured on them."""
        if not self.frames:
            return
        if "u" in self.arrays:
            self.part.write("u", states, first_sample, self.frames.start)
        elif self.frames.start == 0:
            self.part.write("initial", states[:, 0], first_sample)
        measured = self._measure(states, self.simulation.equation)
        alive = np.isfinite(measured["mass"])
        for total, name in zip(self.sums, ("spectrum", "intensity"), strict=True):
            total += np.nansum(measured.pop(name), 0)
        self.counts += alive.sum(0).reshape(self.counts.shape)
        for name, others in companions.items():
            finer = self._measure(others, self.simulation.doubled if name == "double" else self.simulation.equation)
            gaps = states.astype(complex) - (thinned(others, self.grid.ndim) if name == "double" else others)
            finer["distance"] = np.sqrt(self.grid.cell * (abs(gaps) ** 2).reshape(*gaps.shape[:2], -1).sum(-1))
            measured |= {f"{name}_{key}": finer[key] for key in ("mass", "energy", "distance")}
        for name, values in measured.items():
            self.part.write(name, values, first_sample, self.frames.start)

    def _measure(self, states: np.ndarray, equation: Equation) -> dict[str, np.ndarray]:
        size = max(1, POINTS_A_THREAD // math.prod(states.shape[2:]))
        with one_thread_each() as pool:
            starts = range(0, len(states), size)
            return _joined(list(pool.map(lambda at: self._measure_some(states[at : at + size], equation), starts)), 0)

    def _measure_some(self, states: np.ndarray, equation: Equation) -> dict[str, np.ndarray]:
        """Torch's rounding depends on the batch, so a frame always has the same place in a batch of the same shape."""
        (samples, count, *shape), dtype = states.shape, np.result_type(states, float)
        group, pieces = max(1, 2**13 // (samples * math.prod(shape))), []
        for start in range(-(self.frames.start % group), count, group):
            inside, batch = slice(max(0, -start), min(group, count - start)), states[:, max(0, start) : start + group]
            if batch.shape[1] < group:
                batch = np.pad(batch, [(0, 0), (inside.start, group - inside.stop), *[(0, 0)] * len(shape)])
            u = torch.from_numpy(np.ascontiguousarray(batch, dtype))
            first = self.frames.start + start
            values = invariants(u, equation, self.timeline.times_of(self.timeline.steps_of(first, first + group)))
            values |= {
                "spectrum": torch.fft.fftshift(spectrum(u, equation), self.grid.dims),
                "intensity": equation.density(u),
            }
            pieces.append({name: value.numpy()[:, inside] for name, value in values.items()})
        return _joined(pieces, 1)

    def commit(self) -> None:
        for name, total in zip(("spectrum", "intensity"), self.sums, strict=True):
            self.part.write(name, total / np.where(self.counts, self.counts, np.nan), self.frames.start)
        self.part.sync()
        self.latest.publish(RUN)

    def close(self) -> None:
        for name in ("part", "latest"):
            if hasattr(self, name):
                getattr(self, name).file.close()
