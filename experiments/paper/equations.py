"""The paper's other equations on rough data: error against wall time, and conservation over a long run."""

import time
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
from matplotlib.figure import Figure

import snls_torch as snls

from ..common import SCHEMES, Row, colour, column, distance, groups, panels, plot_against_time, rms, standard_error


class Study(NamedTuple):
    equation: Callable[..., snls.Equation]
    noise: snls.Noise
    t_end: float
    powers: range  # of 1/2: the steps of the short runs
    long_t_end: float
    long_powers: tuple[int, int]


STUDIES = {
    "manakov": Study(snls.CoupledSNLS, snls.PolarizationNoise(1e-4), 0.25, range(5, 14), 200, (6, 9)),
    "kdv": Study(snls.KdV, snls.AdditiveNoise(kappa=0.2), 0.125, range(11, 20), 50, (11, 14)),
    "wave": Study(snls.Wave, snls.AdditiveNoise(kappa=0.2), 4.0, range(3, 12), 2000, (4, 7)),
}
N, PATHS, LOOKS = 256, 8, 50


def _row(case: str, scheme: str, dt: float, **values: float) -> Row:
    blank = dict.fromkeys(("t", "seconds_per_path", "error", "sampling_error", "mass", "energy"), np.nan)
    return {"case": case, "scheme": scheme, "dt": dt} | blank | values


def _short(study: Study, equation: snls.Equation, name: str, powers: range) -> Iterator[Row]:
    """Against a run at an eighth of the last step, with the same scheme and path. Drawing that path is not timed."""
    u0, finest = snls.initial.rough(equation, 1.5, PATHS), 2.0 ** -(powers[-1] + 3)

    def final(dt: float, path: snls.BrownianPath | None, t_end: float = study.t_end) -> snls.Solution:
        return snls.solve(equation, u0, t_end, dt, SCHEMES[name], path, watch=False)

    path = snls.BrownianPath(resolution=finest)
    exact = equation.amplitudes(final(finest, path).final)
    for dt in (2.0**-power for power in powers):
        errors = distance(equation.amplitudes(final(dt, path).final), exact).square().sum(-1).sqrt()
        seconds = []
        for _ in range(3):
            start = time.perf_counter()
            final(dt, None)
            seconds.append(time.perf_counter() - start)
        case = f"{type(equation.noise).__name__ if equation.noise else 'no noise'}, T = {study.t_end:g}"
        values = {"error": rms(errors), "sampling_error": standard_error(errors)}
        yield _row(case, name, dt, seconds_per_path=min(seconds) / PATHS, **values)


def _long(equation: snls.Equation, name: str, t_end: float, dt: float) -> Iterator[Row]:
    """The largest relative drift so far, averaged over four states. It ends where one of them fails."""
    u0, times = snls.initial.rough(equation, 1.5, 4), np.arange(LOOKS + 1) * t_end / LOOKS
    u = snls.solve(equation, u0, t_end, dt, SCHEMES[name], save_at=times, watch=False, on_failure="flag").u
    values = {key: snls.invariants(u, equation)[key] for key in equation.kept_without_noise}
    drifts = {key: (x / x[:, :1] - 1).abs().cummax(1).values.mean(0) for key, x in values.items()}
    for index, t in list(enumerate(times))[1:]:
        yield _row("no noise, a long run", name, dt, t=t, **{key: float(x[index]) for key, x in drifts.items()})


def run(kind: str, quick: bool) -> list[Row]:
    study, rows = STUDIES[kind], list[Row]()
    quiet, noisy = (study.equation(snls.Grid(16 if quick else N), noise=noise) for noise in (None, study.noise))
    names = [name for name, scheme in SCHEMES.items() if scheme.solves(quiet)]
    for equation in (quiet, noisy):
        rows += [row for name in names for row in _short(study, equation, name, study.powers[: 3 if quick else None])]
    for power in study.long_powers:
        t_end = LOOKS / 16 if quick else study.long_t_end
        rows += [row for name in names for row in _long(quiet, name, t_end, 2.0**-power)]
    return rows


def draw(rows: list[Row]) -> Figure:
    (figure, (*axes, last)), (*short, long) = panels(3), groups(rows, "case").values()
    for axis, case in zip(axes, short, strict=True):
        plot_against_time(axis, case, "error")
        axis.set(ylabel="L2 error", title=case[0]["case"])
        axis.legend(fontsize=8)
    for (dt, lines), style in zip(groups(long, "dt").items(), ("-", "--"), strict=True):
        for name, line in groups(lines, "scheme").items():
            last.plot(column(line, "t"), column(line, "energy"), style, color=colour(name))
        last.plot([], [], "k" + style, label=f"dt = 2^{np.log2(dt):.0f}")
    last.set(yscale="log", xlabel="t", ylabel="largest relative energy drift so far", title=long[0]["case"])
    last.legend(fontsize=8)
    return figure
