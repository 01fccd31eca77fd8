"""How well the noise is learned, on data made by another scheme at a much finer step than the fit's."""

import statistics
import time
from collections.abc import Iterable
from typing import Any

import torch
from matplotlib.figure import Figure
from torch import Tensor

import snls_torch as snls
from snls_torch.io.stored.setup import NOISES
from snls_torch.learn.noise.unknowns import KINDS, power_by_shell

from ..common import Row, panels, rms
from .bound import cramer_rao
from .cases import CASES, GRID, LARGER_GRIDS, MODES, PHI, Case

BASIS = torch.stack(
    [
        torch.exp(2 * torch.cos(GRID.x - 2) - 2),
        0.5 * torch.sin(2 * GRID.x),
        0.4 * torch.cos(3 * GRID.x) * (1 + torch.sin(GRID.x)) / 2,
    ]
)
QUIET: dict[str, Any] = {"enable_progress_bar": False}


def snapshots(noise: snls.Noise, samples: int = 128, seed: int = 0, measurement: float = 0.0) -> snls.io.Trajectories:
    """Eight transitions 0.1 apart on each rough trajectory, by the midpoint rule at dt = 2e-4."""
    return Case(snls.SNLS(GRID, 1.0, noise), {}, {}, samples=samples, measurement=measurement).data(seed)


def _summary(fits: list[snls.learn.NoiseFit], truth: Tensor) -> Row:
    """Over the modes that have noise, and that the data determine."""
    phi, low, high = torch.stack([torch.stack(fit.spectrum) for fit in fits], 1)
    counted = (truth > 0) & high.isfinite()
    return {
        "data sets": len(fits),
        "failed": sum(bool(fit.goodness.faults) for fit in fits),
        "rms error": rms((phi / truth - 1)[counted]),
        "coverage": float(((low <= truth) & (truth <= high))[counted].double().mean()),
    }


def _timed_fits(data: Iterable[snls.io.Trajectories], **options: Any) -> tuple[list[snls.learn.NoiseFit], float]:
    """With the median of their seconds."""
    fits, seconds = [], []
    for one in data:
        start = time.perf_counter()
        fits.append(snls.learn.fit_noise(one, **options, **QUIET))
        seconds.append(time.perf_counter() - start)
    return fits, statistics.median(seconds)


def spectrum(repeats: int = 20) -> tuple[list[Row], Figure]:
    rows, (figure, axes) = [], panels(2, 2)
    for axis, kind in zip(axes, KINDS, strict=True):
        data = [snapshots(noise := NOISES[kind](PHI), seed=seed) for seed in range(repeats)]
        fits, seconds = _timed_fits(data, noise=kind)
        bound = rms(cramer_rao(snls.SNLS(GRID, noise=noise), data[0].u[:32, :-1].flatten(0, 1), 0.1, 1024))
        row = _summary(fits, PHI)
        rows.append({"noise": kind, **row, "bound": bound, "ratio": row["rms error"] / bound, "seconds": seconds})
        phi, low, high = (part[:16] for part in fits[0].spectrum)
        axis.errorbar(MODES[:16], phi, torch.stack([phi - low, high - phi]), fmt=".", capsize=2, label="learned")
        axis.plot(MODES[:16], PHI[:16], "k:", label="truth")
        axis.set(xlabel="mode", ylabel="phi", title=f"{kind} noise")
    axes[0].legend()
    return rows, figure


def _cases(cases: dict[str, Case], repeats: int) -> tuple[list[Row], Figure]:
    rows, (figure, (axis,)) = [], panels(1)
    for name, case in cases.items():
        fits, seconds = _timed_fits(map(case.data, range(repeats)), **case.options)
        estimates = [(fit.parameters[key], value) for fit in fits for key, value in case.truth.items()]
        widths = (
            f"{key} {float(fits[0].parameters[key].high - fits[0].parameters[key].value):.2g}" for key in case.truth
        )
        covered = f"{sum(bool(found.low <= value <= found.high) for found, value in estimates)} of {len(estimates)}"
        row = _summary(fits, power_by_shell(case.equation).sqrt())
        rows.append({"case": name, **row, "half-widths": "; ".join(widths), "covered": covered, "seconds": seconds})
    axis.barh([row["case"] for row in rows], [row["rms error"] for row in rows])
    axis.set(xlabel="rms error of phi")
    return rows, figure


def other_equations(repeats: int = 6) -> tuple[list[Row], Figure]:
    return _cases(CASES, repeats)


def larger_grids(repeats: int = 6) -> tuple[list[Row], Figure]:
    return _cases(LARGER_GRIDS, repeats)


def low_rank(repeats: int = 4) -> tuple[list[Row], Figure]:
    data = (snapshots(snls.BasisNoise(BASIS), samples=512, seed=seed) for seed in range(repeats))
    fits, seconds = _timed_fits(data, model="low-rank")
    learned, *_ = found = [fit.module.noise.covariance(GRID).detach() for fit in fits]
    truth, (figure, axes) = BASIS.T @ BASIS, panels(2)
    for axis, (title, covariance) in zip(axes, {"true covariance": truth, "learned": learned}.items(), strict=True):
        figure.colorbar(axis.pcolormesh(GRID.x, GRID.x, covariance, vmin=truth.min(), vmax=truth.max()))
        axis.set(xlabel="x", ylabel="y", title=title)
    errors = torch.stack([(covariance - truth).norm() / truth.norm() for covariance in found])
    row = _summary(fits, power_by_shell(snls.SNLS(GRID, noise=snls.BasisNoise(BASIS))).sqrt() * (MODES < 5))
    return [row | {"Frobenius error": rms(errors), "worst": float(errors.max()), "seconds": seconds}], figure
