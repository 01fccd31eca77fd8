"""What is printed at the end of a run."""

import numpy as np
import torch

from ..io.stored.layout import companions
from ..io.stored.run import Run
from ..solver.estimates import richardson, space_error


def _last(run: Run, name: str) -> torch.Tensor:
    return torch.from_numpy(run.read(name, (slice(None), slice(run.frames - 1, None))))


def _error_lines(run: Run) -> list[str]:
    names, order = companions(run.settings), int(run.attributes["order"])
    alive = torch.stack([_last(run, f"{name}_distance")[:, 0].isfinite() for name in names]).all(0)

    def last(name: str) -> torch.Tensor:
        return _last(run, name)[alive]

    lines = []
    if "half" in names:
        strong = richardson(last("half_distance"), 0 * last("mass"), order).strong_error
        lines.append(f"strong L2 error of the final states: {float(strong):.2e}")
    if "double" in names:
        strong = space_error(last("double_distance"), 0 * last("mass")).strong_error
        lines.append(f"strong L2 error in space: {float(strong):.2e}")
    for name in ("mass", "energy"):
        mean, step, sampling, _ = richardson(last(name), last(f"{names[0]}_{name}"), order)
        errors = [f"step error {float(step):.2e}"] * ("half" in names)
        if "double" in names:
            errors.append(f"space error {float(space_error(last(name), last(f'double_{name}')).space_error):.2e}")
        lines.append(f"final mean {name}: {float(mean):.8g}, {', '.join(errors)}, sampling error {float(sampling):.2e}")
    return lines


def _against_law(run: Run, name: str, mean: float, error: float, law: float) -> str:
    spread = f" ± {error:.2g}" if run.samples > 1 else ""
    return f"mean {name}: {mean:.6g}{spread}" + (f" (exact law of the mean: {law:.6g})" if np.isfinite(law) else "")


def describe(run: Run) -> list[str]:
    """A drift is given only for what the equation conserves. What the noise changes is set beside its law."""
    settings, end = run.settings, run.series(slice(run.frames - 1, run.frames))
    backend = run.attributes["backend"]
    lines = [f"{run.samples} x {run.steps} steps of {settings.scheme} at n = {run.grid.n}, {backend} back end"]
    lines[0] += f", for {settings.equation}" * ("equation" in settings.model_dump(exclude_defaults=True))
    if run.conserves_mass:
        drift = max(run.series(run.spread_frames(1000)).mass_drift.max(), end.mass_drift[0])
        lines.append(f"relative mass drift: {drift:.2e}")
    elif "mass" in run.equation.drifts:
        change = _last(run, "mass").numpy()[:, 0] - run.read("mass", (slice(None), 0))
        change = change[np.isfinite(change)]
        error = change.std(ddof=1) / len(change) ** 0.5 if len(change) > 1 else np.nan
        lines.append(_against_law(run, "mass", end.mean_mass[0], error, run.mass_law(end.t)[0]))
    if not run.is_noisy:
        lines.append(f"relative energy drift: {end.energy_drift[0]:.2e}")
    lines.append(_against_law(run, "energy", end.mean_energy[0], end.energy_error[0], end.energy_law[0]))
    for name in run.further_invariants:
        last = run.course(name, slice(run.frames - 1, run.frames))
        is_kept = name in run.equation.conserved
        lines.append(f"{name} drift: {last.change[0]:.2e}" if is_kept else f"mean {name}: {last.mean[0]:.6g}")
    if failed := np.isfinite(run.read("failure_time")).sum():
        lines.append(f"FAILED: {failed} of {run.samples} samples, which are NaN from their failure_time on")
    return lines + (_error_lines(run) if companions(settings) else [])
