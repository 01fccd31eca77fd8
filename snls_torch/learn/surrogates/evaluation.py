"""A surrogate on trajectories that it has not seen."""

import time
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import torch
from matplotlib.figure import Figure
from torch import Tensor

from ...equations.observables import mass
from ..base.losses import relative_error
from .driven_data import DrivenData
from .surrogate import Surrogate


class Rollout(NamedTuple):
    errors: Tensor  # the mean relative L2 error at each frame
    mass_drift: float  # the largest relative change
    energy_drift: float  # the mean relative distance from the true trajectory's energy, at the end
    seconds: float  # for one transition of one trajectory, in a batch


@torch.no_grad()
def evaluate(model: Surrogate, data: DrivenData) -> dict[str, Rollout]:
    """Roll out the model, the uncorrected solver, the free flow and persistence on the data's test trajectories."""
    ours, theirs = (physics["settings"] for physics in (model.hparams["physics"], data.physics))
    if unlike := [key for key in ("n", "length", "dt", "save_every", "noise") if ours[key] != theirs[key]]:
        raise ValueError(
            "The model was trained on other data: " + ", ".join(f"{k} {ours[k]}, not {theirs[k]}" for k in unlike) + "."
        )
    test = {key: part.to(model.device) for key, part in data.trajectories(data.splits["test"]).items()}
    truth, grid = test["u"].to(torch.complex128), model.equation.grid

    def roll_out(step: Callable[..., Tensor]) -> Rollout:
        states, times = [test["u"][:, 0]], []
        for frame in [0, *range(data.frames)]:  # the first frame twice, to warm up
            start = time.perf_counter()
            states[frame + 1 :] = [step(states[frame], test["increments"][:, frame], test["areas"][:, frame])]
            float(states[-1].real.sum())  # waits for the device
            times.append(time.perf_counter() - start)
        u = torch.stack(states, 1).to(torch.complex128)
        masses, energies = mass(u, grid), model.truth.energy(u[:, -1]) / model.truth.energy(truth[:, -1])
        drifts = float((masses / masses[:, :1] - 1).abs().max()), float((energies - 1).abs().mean())
        return Rollout(relative_error(u, truth).mean(0).cpu(), *drifts, min(times) / len(u))

    methods: dict[str, Any] = {"free flow": lambda u, *_: model.free_flow(u), "persistence": lambda u, *_: u}
    return {name: roll_out(step) for name, step in {"model": model, "solver": model.solver, **methods}.items()}


def report(results: dict[str, Rollout], gap: float, folder: Path) -> str:
    """Write `evaluation.csv` and `evaluation.png`, and return the table as text."""
    rows = [["method", "first_error", "last_error", "mass_drift", "energy_drift", "us_per_transition"]]
    figure = Figure(figsize=(5.5, 3.8), layout="constrained")
    axis = figure.add_subplot(
        yscale="log", xlabel="t", ylabel="relative L2 error", title="roll-out on unseen trajectories"
    )
    for name, (errors, *drifts, seconds) in results.items():
        rows.append([name, *(f"{value:.2e}" for value in (errors[1], errors[-1], *drifts)), f"{1e6 * seconds:.1f}"])
        axis.plot(gap * torch.arange(1, len(errors)), errors[1:], ".-", label=name)
    axis.legend()
    folder.mkdir(parents=True, exist_ok=True)
    figure.savefig(folder / "evaluation.png")
    (folder / "evaluation.csv").write_text("".join(",".join(row) + "\n" for row in rows))
    return "\n".join("".join(f"{cell:14}" for cell in row).rstrip() for row in rows)
