"""The paper's theorems, observed."""

import functools

import numpy as np
import torch
from matplotlib.figure import Figure
from torch import Tensor

import snls_torch as snls

from ..common import SCHEMES, Row, colour, column, distance, groups, panels, rms, standard_error
from .setting import THETA, problem

PLAIN = snls.ResonanceRK(snls.tableaux.MIDPOINT)  # iterates on the noise too, as the paper does


def local_error(quick: bool) -> list[Row]:
    rows = []
    for data in THETA:
        equation, u0 = problem(64, data, 32 if quick else 512)
        for dt in 2.0 ** -np.arange(6, 19):
            path = snls.BrownianPath(resolution=dt / 256)
            exact = snls.solve(equation, u0, dt, dt / 256, SCHEMES["averaged"], path).final
            errors = distance(snls.solve(equation, u0, dt, dt, path=path).final, exact)
            spread = standard_error(errors**2) / (2 * rms(errors))
            rows.append({"data": data, "dt": dt, "error": rms(errors), "sampling_error": spread})
    return rows


def draw_local_error(rows: list[Row]) -> Figure:
    figure, (axis,) = panels(1)
    for data, line in groups(rows, "data").items():
        dt, error = column(line, "dt"), column(line, "error")
        slope = np.polyfit(np.log(dt[-6:]), np.log(error[-6:]), 1)[0]
        axis.errorbar(dt, error, column(line, "sampling_error"), marker=".", label=f"{data} data: slope {slope:.2f}")
    axis.plot(dt, error[-1] / 3 * (dt / dt[-1]) ** 1.5, "k:", label="published: 3/2")
    axis.set(xscale="log", yscale="log", xlabel="dt", title="error of one midpoint step")
    axis.legend(fontsize=8)
    return figure


def symplectic_defect(quick: bool) -> list[Row]:
    n, rows = 8 if quick else 32, []
    equation, u0 = problem(n, "H1", None)
    form = torch.kron(torch.tensor([[0.0, 1.0], [-1.0, 0.0]]), torch.eye(n)).double()

    def step(parts: Tensor, dt: float, scheme: snls.Scheme, path: snls.RecordedPath) -> Tensor:
        # Unrolled, so that what is measured is the step and not its adjoint.
        u = snls.solve(equation, torch.complex(*parts.chunk(2, -1)), dt, dt, scheme, path, gradient="unrolled").final
        return torch.cat([u.real, u.imag], -1)

    for name, scheme in {**SCHEMES, "Heun RK": snls.ResonanceRK(snls.tableaux.HEUN)}.items():
        for dt in (1e-4, 1e-3, 1e-2, 1e-1):
            copies = torch.cat([u0.real, u0.imag]).repeat(2 * n, 1).requires_grad_()
            after = step(copies, dt, scheme, snls.BrownianPath().record(equation.grid, dt, dt))
            (jacobian,) = torch.autograd.grad(after.trace(), copies)
            rows.append({"scheme": name, "dt": dt, "defect": float((jacobian.T @ form @ jacobian - form).abs().max())})
    return rows


def draw_symplectic_defect(rows: list[Row]) -> Figure:
    figure, (axis,) = panels(1)
    for name, line in groups(rows, "scheme").items():
        shade = colour(name) if name in SCHEMES else "black"
        axis.loglog(column(line, "dt"), column(line, "defect"), ".-", color=shade, label=name)
    axis.set(xlabel="dt", title="max |MᵀJM - J| of one step")
    axis.legend(fontsize=7, ncols=2)
    return figure


def iteration_failures(quick: bool) -> list[Row]:
    rows, samples = [], 100 if quick else 2000
    methods = {
        "plain": (PLAIN, None),
        "plain, truncated, q = 2": (PLAIN, 2.0),
        "plain, truncated, q = 1/4": (PLAIN, 0.25),
        "ours": (SCHEMES["midpoint"], None),
    }
    for kappa in (1.0, 3.0, 10.0):
        run = functools.partial(snls.solve, *problem(16, "H1", samples, snls.RealNoise(kappa=kappa)), on_failure="flag")
        for name, (scheme, truncate) in methods.items():
            for dt in (1e-3, 3e-3, 1e-2, 3e-2, 0.1, 0.3):
                failed = run(dt, dt, scheme, snls.BrownianPath(truncate=truncate)).stats.failed.double()
                share = {"failed": float(failed.mean()), "sampling_error": standard_error(failed)}
                rows.append({"kappa": kappa, "iteration": name, "dt": dt, **share})
    return rows


def draw_iteration_failures(rows: list[Row]) -> Figure:
    figure, axes = panels(3)
    for axis, (kappa, table) in zip(axes, groups(rows, "kappa").items(), strict=True):
        for name, line in groups(table, "iteration").items():
            axis.errorbar(*(column(line, key) for key in ("dt", "failed", "sampling_error")), marker=".", label=name)
        axis.set(xscale="log", xlabel="dt", ylabel="share of steps that fail", title=f"kappa = {kappa:g}")
        axis.set_yscale("symlog", linthresh=1e-3)
        axis.set_ylim(-1e-4, 1.3)
    axes[0].legend()
    return figure
