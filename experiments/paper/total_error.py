"""The distance from the true solution against wall time, with each scheme on its best grid and step."""

import itertools
import math
import time

from matplotlib.figure import Figure
from torch import Tensor
from tqdm import tqdm

import snls_torch as snls
from snls_torch.model.fourier import cut, interpolated, to_grid, to_modes

from ..common import SCHEMES, Row, colour, column, distance, groups, panels, rms

RIVALS = {name: SCHEMES[name] for name in ("midpoint", "averaged", "Strang", "Gauss splitting")}
RIVALS["Blanes-Moan"] = snls.BlanesMoan()
DATA = [("smooth", 0.0), ("theta = 1.5", 0.1), ("theta = 1", 0.1), ("theta = 1.5", 1.0)]  # with kappa
# The end times, the grids, the most steps, and the points and steps of the truth.
FULL = (0.25, 8.0), (32, 64, 128, 256, 512, 1024), 2**13, 4096, 2**16
QUICK = (0.25,), (16, 32), 2**5, 128, 2**8
SAMPLES = 4


def _case(data: str, kappa: float, t_end: float, sizes: tuple[int, ...], most: int, n: int, steps: int) -> list[Row]:
    """The data have the modes of the truth's grid, so a coarser one loses some from the start."""
    most, steps = (most, steps) if t_end > 1 else (max(32, most // 4), max(256, steps // 4))
    grid, path = snls.Grid(n), snls.BrownianPath(resolution=t_end / steps)
    is_smooth, noise = data == "smooth", snls.RealNoise(kappa=kappa) if kappa else None
    u0 = snls.initial.smooth(grid, 2.0, SAMPLES) if is_smooth else snls.initial.rough(grid, float(data[8:]), SAMPLES)

    def run(name: str, size: int, count: int, path: snls.BrownianPath | None) -> Tensor:
        equation, u = snls.SNLS(snls.Grid(size), 1.0, noise), to_grid(cut(to_modes(u0), size)) if size < n else u0
        return snls.solve(equation, u, t_end, t_end / count, RIVALS[name], path, on_failure="flag", watch=False).final

    trusted = "Blanes-Moan" if is_smooth else "averaged"
    truth, rows = run(trusted, n, steps, path), list[Row]()
    doubt = rms(distance(run(trusted, n, steps // 2, path), truth))
    for name, size, count in itertools.product(RIVALS, sizes, [2**j for j in range(2, most.bit_length())]):
        error = rms(distance(interpolated(run(name, size, count, path), n), truth))
        seconds = list[float]()
        while len(seconds) < 2 or (len(seconds) < 5 and sum(seconds) < 0.05):  # the first prepares the step
            start = time.perf_counter()
            run(name, size, count, None)
            seconds.append(time.perf_counter() - start)
        case = f"{data}, kappa = {kappa:g}, T = {t_end:g}"
        row = {"case": case, "scheme": name, "n": size, "steps": count, "error": error, "doubt": doubt}
        rows.append(row | {"seconds_per_path": min(seconds) / SAMPLES})
    return [row for row in rows if math.isfinite(row["error"])]


def total_error(quick: bool) -> list[Row]:
    ends, sizes, most, n, steps = QUICK if quick else FULL
    cases = tqdm(list(itertools.product(ends, DATA)), leave=False, disable=None)
    return [row for t_end, (data, kappa) in cases for row in _case(data, kappa, t_end, sizes, most, n, steps)]


def front(rows: list[Row]) -> list[Row]:
    """The runs that no quicker one comes within 3% of."""
    best = list[Row]()
    for row in sorted(rows, key=lambda row: row["seconds_per_path"]):
        best += [row] if not best or row["error"] < 0.97 * best[-1]["error"] else []
    return best


def draw(rows: list[Row]) -> Figure:
    figure, axes = panels(len(DATA), len(cases := groups(rows, "case")) // len(DATA))
    for axis, (case, table) in zip(axes, cases.items(), strict=True):
        for name, line in groups(table, "scheme").items():
            points = (column(front(line), key) for key in ("seconds_per_path", "error"))
            axis.plot(*points, marker=".", color=colour(name), label=name)
        axis.axhline(table[0]["doubt"], color="gray", linestyle=":", label="the truth, from itself at twice the step")
        axis.set(xscale="log", yscale="log", xlabel="seconds per path", ylabel="total L2 error", title=case)
        axis.set_ylim(bottom=column(table, "error").min() / 4)
    figure.legend(*axes[0].get_legend_handles_labels(), loc="outside lower center", ncols=6, frameon=False)
    return figure
