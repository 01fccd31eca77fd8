"""Conservation against grid size, and where the paper's Crank-Nicolson iteration stops converging."""

import math

import torch
from matplotlib.figure import Figure

import snls_torch as snls

from ..common import Row, colour, column, groups, panels, standard_error
from . import published
from .setting import VARIANTS, problem

T_END, DT = 0.1, 1e-4


def conservation(quick: bool) -> list[Row]:
    rows, count, t_end = [], 3 if quick else 33, T_END / 5 if quick else T_END
    for index, n in enumerate(published.SIZES):
        equation, u0 = problem(n, "H1", count)
        for name, scheme in VARIANTS.items():
            runs = [snls.solve(equation, u.expand(count, -1), t_end, DT, scheme, on_failure="flag").u for u in u0]
            u = torch.stack(runs)
            for quantity, values in (("mass", snls.mass(u, equation.grid)), ("energy", snls.energy(u, equation))):
                errors, printed = (
                    (values[..., 1] / values[..., 0] - 1).abs(),
                    published.CONSERVATION.get((quantity, name)),
                )
                rows.append(
                    {
                        "quantity": quantity,
                        "scheme": name,
                        "n": n,
                        "error": float(errors.mean()),
                        "sampling_error": standard_error(errors),
                        "published": printed[index] if printed else math.nan,
                    }
                )
    return rows


def draw_conservation(rows: list[Row]) -> Figure:
    figure, axes = panels(2)
    for axis, (quantity, table) in zip(axes, groups(rows, "quantity").items(), strict=True):
        for name, line in groups(table, "scheme").items():
            n, style = column(line, "n"), {"color": colour(name), "linestyle": "--" if "," in name else "-"}
            axis.errorbar(n, column(line, "error"), column(line, "sampling_error"), marker=".", label=name, **style)
            if "," in name:
                axis.plot(n, column(line, "published"), "x:", color=colour(name), label="published")
        axis.set_xscale("log", base=2)
        axis.set(yscale="log", xlabel="n", title=f"mean relative change of {quantity}")
    figure.legend(*axes[0].get_legend_handles_labels(), loc="outside lower center", ncols=3, frameon=False)
    return figure


def laplacian(quick: bool) -> list[Row]:
    def iterations(n: int, dt: float, name: str) -> float:
        stats = snls.solve(*problem(n, "H1", 4), 10 * dt, dt, VARIANTS[name], on_failure="flag").stats
        return math.nan if stats.failed.any() else float(stats.max_iterations.max())

    return [
        {"dt": dt, "scheme": name, "n": n, "iterations": iterations(n, dt, name)}
        for dt in (1e-4, 1e-2)
        for name in ("midpoint", "Crank-Nicolson", "Crank-Nicolson, iterated")
        for n in (2**power for power in range(3, 11 if quick else 13))
    ]


def draw_laplacian(rows: list[Row]) -> Figure:
    figure, axes = panels(2)
    for axis, (dt, table) in zip(axes, groups(rows, "dt").items(), strict=True):
        for name, line in groups(table, "scheme").items():
            style = ".--" if "," in name else ".-"
            axis.plot(column(line, "n"), column(line, "iterations"), style, color=colour(name), label=name)
        axis.axvline(2 * (2 / dt) ** 0.5, color="gray", linewidth=1, label="dt kmax² / 2 = 1")
        axis.axvline(256 if dt < 1e-3 else 8, color="black", linestyle=":", label="published: last n to converge")
        axis.set_xscale("log", base=2)
        axis.set(yscale="log", xlabel="n", ylabel="iterations in a step", title=f"dt = {dt:g}")
    axes[0].legend(fontsize=7)
    return figure
