"""What is printed at the end of a run."""

import numpy as np
import torch

from ..io.stored.run import Run
from ..solver.estimates import richardson


def _error_lines(run: Run) -> list[str]:
    def last(name: str) -> torch.Tensor:
        return torch.from_numpy(run.read(name, (slice(None), slice(run.frames - 1, None))))

    order, alive = int(run.attributes["order"]), last("half_distance")[:, 0].isfinite()
    distance = last("half_distance")[alive]
    lines = [
        f"strong L2 error of the final states: {float(richardson(distance, 0 * distance, order).strong_error):.2e}"
    ]
    for name in ("mass", "energy"):
        mean, step, sampling, _ = map(float, richardson(last(name)[alive], last(f"half_{name}")[alive], order))
        lines.append(f"final mean {name}: {mean:.8g}, step error {step:.2e}, sampling error {sampling:.2e}")
    return lines


def describe(run: Run) -> list[str]:
    settings, end = run.settings, run.series(slice(run.frames - 1, run.frames))
    drift = max(run.series(run.spread_frames(1000)).mass_drift.max(), end.mass_drift[0])
    energy = f"mean energy: {end.mean_energy[0]:.6g}" + (f" ± {end.energy_error[0]:.2g}" if run.samples > 1 else "")
    backend = run.attributes["backend"]
    lines = [
        f"{run.samples} x {run.steps} steps of {settings.scheme} at n = {run.grid.n}, {backend} back end",
        f"relative mass drift: {drift:.2e}",
        f"relative energy drift: {end.energy_drift[0]:.2e}",
        energy + (f" (exact law of the mean: {end.energy_law[0]:.6g})" if np.isfinite(end.energy_law[0]) else ""),
    ]
    if failed := np.isfinite(run.read("failure_time")).sum():
        lines.append(f"FAILED: {failed} of {run.samples} samples, which are NaN from their failure_time on")
    return lines + (_error_lines(run) if settings.estimate_error else [])
