"""What is printed at the end of a run."""

import numpy as np
import torch

from ..equations.observables import RELATIVE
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


def _invariant_lines(run: Run, name: str) -> list[str]:
    equation, last, label = run.equation, slice(run.frames - 1, run.frames), name.replace("photon_", "photon ")
    end, lines = run.course(name, last), []

    def largest_change() -> float:
        return np.fmax.reduce([*run.course(name, run.spread_frames(1000)).change, *end.change])

    if name in equation.conserved:
        drift = largest_change() if name in ("mass", "photon_number") else end.change[0]
        lines.append(f"{'relative ' * (name in RELATIVE)}{label} drift: {drift:.2e}")
    elif name in equation.exponential:
        growth = float(equation.growth(torch.zeros((), dtype=torch.float64, device="cpu")))
        lines.append(f"{label} against its law exp({growth:.6g} t): relative error {largest_change():.2e}")
    if name == "energy" or (name not in equation.conserved and (name != "mass" or name in equation.kept_without_noise)):
        changes = _last(run, name).numpy()[:, 0] - run.read(name, (slice(None), 0))
        changes, law = changes[np.isfinite(changes)], run.law(name, run.read("t", last))[0]
        spread = f" ± {changes.std(ddof=1) / len(changes) ** 0.5:.2g}" if len(changes) > 1 else ""
        lines.append(
            f"mean {label}: {end.mean[0]:.6g}{spread}" + f" (exact law of the mean: {law:.6g})" * bool(np.isfinite(law))
        )
    return lines


def describe(run: Run) -> list[str]:
    """A drift is given only for what the equation conserves. What follows a law is set beside it."""
    settings, backend = run.settings, run.attributes["backend"]
    lines = [f"{run.samples} x {run.steps} steps of {settings.scheme} at n = {run.grid.n}, {backend} back end"]
    lines[0] += f", for {settings.equation}" * ("equation" in settings.model_dump(exclude_defaults=True))
    lines += [line for name in ("mass", "energy", *run.further_invariants) for line in _invariant_lines(run, name)]
    if failed := np.isfinite(run.read("failure_time")).sum():
        lines.append(f"FAILED: {failed} of {run.samples} samples, which are NaN from their failure_time on")
    if accuracy := run.accuracy():
        lines.append(f"relative error of the final states: {accuracy.estimate:.2e}, for {accuracy.asked:g} asked")
    return lines + (_error_lines(run) if companions(settings) else [])
