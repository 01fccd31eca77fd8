"""How well the noise is learned, on data made by another scheme at a much finer step than the fit's."""

import time
from typing import Any

import torch
from matplotlib.figure import Figure
from torch import Tensor

import snls_torch as snls

from ..common import Row, panels, rms

GRID = snls.Grid(32)
MODES = torch.arange(17, dtype=torch.float64)
PHI = (0.05 + 0.3 * torch.exp(-(MODES**2) / 6) + 0.12 * torch.exp(-((MODES - 8) ** 2) / 3)) * (MODES < 16)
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
    u0, times = snls.initial.rough(GRID, 1.5, samples, seed), torch.arange(9, dtype=torch.float64) / 10
    equation, path = snls.SNLS(GRID, 1.0, noise), snls.BrownianPath(1000 + seed)
    u = snls.solve(equation, u0, 0.8, 2e-4, path=path, save_at=times, watch=False).u  # the fit is to this very grid
    errors = torch.randn(u.shape, dtype=u.dtype, generator=torch.Generator().manual_seed(seed))
    return snls.io.Trajectories(u + measurement * errors, times, GRID)


def spectrum(repeats: int = 20) -> tuple[list[Row], Figure]:
    rows, (figure, (axis,)) = [], panels(1)
    cases: dict[str, tuple[int, float, dict[str, Any]]] = {
        "Whittle": (repeats, 0.0, {}),
        "Whittle, 1% measurement noise": (3, 0.01, {}),
        "Whittle, learning lam from 0": (3, 0.0, {"lam": 0.0, "learn_lam": True}),
        "energy score": (3, 0.0, {"loss": "energy"}),
    }
    for name, (count, measurement, options) in cases.items():
        data = [snapshots(snls.RealNoise(PHI), seed=seed, measurement=measurement) for seed in range(count)]
        start = time.perf_counter()
        fits = [snls.learn.fit_noise(one, **options, **QUIET) for one in data]
        phi, low, high = torch.stack([torch.stack(fit.spectrum) for fit in fits], 1)[..., :16]
        errors, truth = (phi / PHI[:16] - 1).square().mean(1).sqrt(), PHI[:16]
        rows.append(
            {
                "case": name,
                "data sets": count,
                "rms error": rms(errors),
                "rms error of training alone": rms(torch.stack([fit.trained for fit in fits])[:, :16] / truth - 1),
                "worst data set": float(errors.max()),
                "widest interval": float(((high - low) / phi).max()),
                "coverage": float(((low <= truth) & (truth <= high)).double().mean()),
                "worst lam error": max(abs(fit.lam - 1) for fit in fits),
                "seconds": (time.perf_counter() - start) / count,
            }
        )
        if len(rows) == 1:
            axis.errorbar(
                MODES[:16], phi[0], torch.stack([phi - low, high - phi])[:, 0], fmt=".", capsize=2, label="learned"
            )
    axis.plot(MODES[:16], PHI[:16], "k:", label="truth")
    axis.set(xlabel="mode", ylabel="phi", title="from 1,024 transitions, with 95% intervals")
    axis.legend()
    return rows, figure


def low_rank() -> tuple[list[Row], Figure]:
    data, start = snapshots(snls.BasisNoise(BASIS), samples=512), time.perf_counter()
    learned: Tensor = snls.learn.fit_noise(data, model="low-rank", **QUIET).module.noise.covariance(GRID).detach()
    truth, (figure, axes) = BASIS.T @ BASIS, panels(2)
    for axis, (title, covariance) in zip(axes, {"true covariance": truth, "learned": learned}.items(), strict=True):
        figure.colorbar(axis.pcolormesh(GRID.x, GRID.x, covariance, vmin=truth.min(), vmax=truth.max()))
        axis.set(xlabel="x", ylabel="y", title=title)
    return [
        {"Frobenius error": float((learned - truth).norm() / truth.norm()), "seconds": time.perf_counter() - start}
    ], figure
