"""What a noise fit has found, and its files."""

import math
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import torch
from matplotlib.figure import Figure
from torch import Tensor

from ...model.grid import AXES, arguments
from ...model.shells import shell_radii
from .covariances import LowRankBasis
from .goodness import Goodness
from .intervals import Estimate, Spectrum
from .learner import NoiseLearner


@dataclass(frozen=True, eq=False)
class NoiseFit:
    """What `fit_noise` returns.

    Attributes:
        spectrum: `phi`, with the `low` and `high` ends of its 95% intervals. It is empty for a noise that is no field.
        parameters: the coefficients that were learned. A `potential` is given about its `potential_mean`.
        goodness: the test of fit. It has no `faults` if it was passed.
        module: its `equation` and `noise` can drive a simulation.
        trained: phi as training left it, before the last stage on all the data.
    """

    spectrum: Spectrum
    parameters: dict[str, Estimate]
    goodness: Goodness
    module: NoiseLearner
    trained: Tensor

    @property
    def lam(self) -> float:
        """As it was learned or given. NaN if the equation has no such number."""
        lam = getattr(self.module.equation, "lam", None)
        if lam is None or callable(lam):
            return math.nan
        return torch.as_tensor(lam, dtype=torch.float64).item()

    @property
    def modes(self) -> Tensor:
        """Of the spectrum. On several axes, the radii of its shells, in mode numbers of the longest axis."""
        return torch.from_numpy(shell_radii(self.module.grid)[: len(self.spectrum.phi)])

    @property
    def undetermined(self) -> list[str]:
        """What the data cannot tell."""
        modes = [f"phi[{mode:g}]" for mode in self.modes[self.spectrum.high == math.inf].tolist()]
        return modes + [name for name, estimate in self.parameters.items() if (estimate.high == math.inf).any()]


def _table(path: Path, columns: dict[str, Any]) -> None:
    rows = np.column_stack([np.ravel(column) for column in columns.values()])
    np.savetxt(path, rows, "%.8g", ",", header=",".join(columns), comments="")


def _picture(fit: NoiseFit, basis: Tensor | None, potential: Estimate | None) -> Figure:
    grid, count = fit.module.grid, 1 + (basis is not None) + (potential is not None)
    figure = Figure(figsize=(0.5 + 5 * count, 3.8), layout="constrained")
    axes = iter(figure.subplots(1, count, squeeze=False)[0])
    shown = (fit.spectrum.high > 0) & ((fit.spectrum.high < math.inf) | bool(fit.goodness.faults))
    phi, low, high = (part[shown] for part in fit.spectrum)
    title = "learned spectrum" + ("\nFAILED its test of fit" if fit.goodness.faults else ", with 95% intervals")
    (axis := next(axes)).set(xlabel="mode" if grid.ndim == 1 else "|mode|", ylabel="phi", title=title)
    if len(phi):
        high, low = (phi, phi) if fit.goodness.faults else (high, low)
        axis.errorbar(fit.modes[shown], phi, torch.stack([phi - low, high - phi]), fmt=".", capsize=2)
        axis.set_yscale("symlog", linthresh=max(float(high.min()), 1e-4 * float(high.max())))
    if basis is not None:
        (axis := next(axes)).set(xlabel="x", ylabel="y", title="learned covariance")
        figure.colorbar(axis.pcolormesh(grid.x, grid.x, basis.T @ basis))
    if potential is not None:
        (axis := next(axes)).set(xlabel="x", title="learned potential, about its mean")
        if grid.ndim == 1:
            axis.plot(grid.x, potential.value)
            axis.fill_between(grid.x, potential.low, potential.high, alpha=0.3)
        else:
            plane = potential.value if grid.ndim == 2 else potential.value[..., grid.shape[2] // 2]
            figure.colorbar(axis.pcolormesh(grid.axes[0].x, grid.axes[1].x, plane.T))
    return figure


def write_results(fit: NoiseFit, folder: Path, trainer: Any) -> None:
    grid, model, potential = fit.module.grid, fit.module.covariance_model, fit.parameters.get("potential")
    _table(folder / "spectrum.csv", {"mode": fit.modes, **fit.spectrum._asdict()})
    basis = model(grid.x).detach() if isinstance(model, LowRankBasis) else None
    if basis is not None:
        np.savetxt(folder / "basis.csv", basis, delimiter=",")
    if potential is not None:
        values = dict(
            zip(("V", "low", "high"), (x + fit.parameters["potential_mean"].value for x in potential), strict=True)
        )
        _table(folder / "potential.csv", dict(zip(AXES, arguments(grid), strict=False)) | values)
    rows = [
        (name + f"[{index}]" * (estimate.value.numel() > 1), *(f"{float(x):.10g}" for x in numbers))
        for name, estimate in fit.parameters.items()
        for index, numbers in enumerate(zip(*(part.flatten() for part in estimate), strict=True))
        if name != "potential"
    ]
    if rows:
        (folder / "parameters.csv").write_text(
            "".join(",".join(row) + "\n" for row in [("name", *Estimate._fields), *rows])
        )
    (figure := _picture(fit, basis, potential)).savefig(folder / "spectrum.png")
    if trainer.logger:
        trainer.logger.experiment.add_figure("pictures/spectrum", figure, trainer.global_step, close=False)
        trainer.logger.finalize("success")
