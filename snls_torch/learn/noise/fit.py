"""From snapshots to the noise that drove them, with nothing to tune."""

from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch
from matplotlib.figure import Figure
from torch import Tensor

from ...io.reading.trajectories import Trajectories
from ...model.checks import finite_number, whole_number
from ...model.messages import FitWarning, warn
from ..base.data import SnapshotData
from ..base.training import CHECKPOINT, require_unused, train
from .calibration import calibrate
from .goodness import Goodness, goodness_of_fit
from .intervals import Spectrum, spectrum_with_intervals
from .learner import NoiseLearner, check_choices
from .response import first_covariance, first_spectrum


class NoiseFit(NamedTuple):
    spectrum: Spectrum  # for a low-rank model, that of the covariance's average over translations
    lam: float
    module: NoiseLearner  # its `noise` can drive a simulation
    trained: Tensor  # phi as training left it, before the last step on all the data

    @property
    def goodness(self) -> Goodness:
        return self.module.goodness


def fit_noise(
    trajectories: Trajectories,
    out: Path | str | None = None,
    *,
    model: str = "free",
    rank: int = 3,
    loss: str | None = None,
    lam: float | None = None,
    learn_lam: bool = False,
    steps: int | None = None,
    seed: int = 0,
    resume: bool = False,
    **trainer_options: Any,
) -> NoiseFit:
    """Learn the covariance of real multiplicative noise, and write the results into `out` if that is given.

    Args:
        loss: default "whittle", or "energy" for the model "low-rank".
        lam: for data that do not give it. Default 1.
        steps: of training.
    """
    loss, grid = loss or ("energy" if model == "low-rank" else "whittle"), trajectories.grid
    check_choices(model, loss)
    if out is not None:
        require_unused(Path(out), resume)
    horizon = (150 if loss == "whittle" else 400) if steps is None else whole_number(steps, "steps", least=1)
    lam = finite_number(next(value for value in (trajectories.lam, lam, 1.0) if value is not None), "lam")
    data = SnapshotData(trajectories, seed=whole_number(seed, "seed"))
    arguments, doubt = calibrate(data, lam, learn_lam)
    potential = None if trajectories.potential is None else trajectories.potential.tolist()
    simulations = 16 if loss == "whittle" else 8
    module = NoiseLearner(
        grid.n,
        grid.length,
        model,
        rank,
        loss,
        learn_lam=learn_lam,
        potential=potential,
        simulations=simulations,
        seed=seed,
        horizon=horizon,
        origin=grid.origin,
        **arguments,
    )
    with torch.no_grad():
        batch = data.transitions(data.spread(max(32, min(4096, 2**24 // grid.n**2))))
        observed = module.observed(batch)
        phi = first_spectrum(batch, observed, module.floor)
        module.covariance_model.match(first_covariance(batch, observed, grid) if model == "low-rank" else phi)
    trainer = train(module, data, out, resume, **trainer_options)
    module.cpu().double()
    trained = module.noise.amplitude(grid, grid.x).detach()
    if model == "low-rank":
        trained = torch.fft.rfft(trained, norm="forward").abs().square().sum(0).sqrt() * (
            2 * torch.arange(len(phi)) < grid.n
        )
    spectrum = spectrum_with_intervals(module, data, trained, doubt)
    if model != "low-rank":
        module.covariance_model.match(spectrum.phi)
    else:
        spectrum = Spectrum(trained, torch.minimum(spectrum.low, trained), torch.maximum(spectrum.high, trained))
    module.goodness = goodness_of_fit(module, data, doubt)
    if module.goodness.faults:
        warn(
            f"The fitted noise does not explain the data: {'; '.join(module.goodness.faults)}. Do not trust the "
            "spectrum or its intervals. Check lam (or learn it), the potential, the length and the model.",
            FitWarning,
        )
    fit = NoiseFit(spectrum, float(torch.as_tensor(module.equation.lam, dtype=torch.float64).detach()), module, trained)
    if out is not None:
        trainer.save_checkpoint(Path(out) / CHECKPOINT, weights_only=False)
        if trainer.is_global_zero:
            _write(fit, Path(out), trainer)
    return fit


def _write(fit: NoiseFit, folder: Path, trainer: Any) -> None:
    grid, (phi, low, high) = fit.module.grid, fit.spectrum
    table = np.column_stack([np.arange(len(phi)), phi, low, high])
    np.savetxt(folder / "spectrum.csv", table, ["%d", *["%.8g"] * 3], ",", header="mode,phi,low,high", comments="")
    low_rank, shown = fit.module.hparams["model"] == "low-rank", slice((grid.n + 1) // 2)
    figure = Figure(figsize=(10 if low_rank else 5.5, 3.8), layout="constrained")
    axis = figure.add_subplot(
        1,
        1 + low_rank,
        1,
        xlabel="mode",
        ylabel="phi",
        title="learned spectrum, with 95% intervals" + "\nFAILED its test of fit" * bool(fit.goodness.faults),
    )
    axis.errorbar(table[shown, 0], phi[shown], torch.stack([phi - low, high - phi])[:, shown], fmt=".", capsize=2)
    axis.set_yscale("symlog", linthresh=max(float(high[shown].min()), 1e-4 * float(high.max())))
    if low_rank:
        basis: Tensor = fit.module.noise.amplitude(grid, grid.x).detach()
        np.savetxt(folder / "basis.csv", basis, delimiter=",")
        axis = figure.add_subplot(1, 2, 2, xlabel="x", ylabel="y", title="learned covariance")
        figure.colorbar(axis.pcolormesh(grid.x, grid.x, basis.T @ basis))
    figure.savefig(folder / "spectrum.png")
    if trainer.logger:
        trainer.logger.experiment.add_figure("pictures/spectrum", figure, trainer.global_step, close=False)
        trainer.logger.finalize("success")
