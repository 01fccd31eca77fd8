"""Mean mass and mean energy on [0, 1], in the paper's three settings."""

import numpy as np
import torch
from matplotlib.figure import Figure

import snls_torch as snls

from ..common import SCHEMES, Row, colour, column, groups, panels, standard_error
from .setting import KAPPA, problem

SETTINGS = [("H1", snls.RealNoise), ("H10", snls.RealNoise), ("H10", snls.ComplexNoise)]


def evolution(quick: bool) -> list[Row]:
    rows, count, dt, times = [], 3 if quick else 10, 5e-3 if quick else 1e-3, np.arange(21) / 20
    for data, kind in SETTINGS:
        equation, u0 = problem(64, data, count, noise := kind(kappa=KAPPA))
        path = snls.BrownianPath().record(equation.grid, 1.0, dt, count, moments=1, noise=noise)
        mass, energy = float(snls.mass(u0, equation.grid).mean()), float(snls.energy(u0, equation).mean())
        if noise.conserves_mass:
            exact = {
                "mass": mass + 0 * times,
                "energy": energy + float(snls.energy_growth_rate(u0[0], equation)) * times,
            }
        else:
            exact = {
                "mass": mass * np.exp(float(noise.covariance(equation.grid)[0, 0]) * times),
                "energy": np.nan * times,
            }
        for name in ("midpoint", "Crank-Nicolson"):
            u = snls.solve(equation, u0[:, None], 1.0, dt, SCHEMES[name], path, save_at=times).u
            for quantity, values in (("mass", snls.mass(u, equation.grid)), ("energy", snls.energy(u, equation))):
                rows += [
                    {
                        "setting": f"{data} data, {'real' if noise.conserves_mass else 'complex'} noise",
                        "quantity": quantity,
                        "scheme": name,
                        "t": t,
                        "mean": float(now.mean()),
                        "sampling_error": standard_error(now - values[..., 0]),
                        "exact": law,
                    }
                    for t, now, law in zip(times, torch.unbind(values, -1), exact[quantity], strict=True)
                ]
    return rows


def draw(rows: list[Row]) -> Figure:
    figure, axes = panels(3, 2)
    tables = [table for part in groups(rows, "quantity").values() for table in groups(part, "setting").values()]
    for axis, table in zip(axes, tables, strict=True):
        for shift, (name, line) in enumerate(groups(table, "scheme").items()):
            t, mean = column(line, "t"), column(line, "mean")
            axis.errorbar(t + 0.006 * shift, mean, column(line, "sampling_error"), color=colour(name), label=name)
        axis.plot(t, column(line, "exact"), "k:", label="exact law")
        if np.ptp(mean) < 1e-6:
            axis.set_ylim(0.99 * mean[0], 1.01 * mean[0])
        axis.set(xlabel="t", ylabel=f"mean {line[0]['quantity']}", title=line[0]["setting"])
    axes[0].legend(fontsize=8)
    return figure
