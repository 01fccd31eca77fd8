"""The speed of the solver with a learned term, and that of the coarse surrogate beside every plain scheme."""

import functools
import itertools
import math
from collections.abc import Callable
from typing import Any

import torch
from matplotlib.figure import Figure
from torch import Tensor, nn

import snls_torch as snls
from snls_torch.learn.base.losses import relative_error
from snls_torch.model.fourier import cut, interpolated, to_grid, to_modes
from snls_torch.schemes.catalogue import SCHEMES, named_scheme

from ..common import Row, best_times, panels, rms

N, GAP, FRAMES, FINE = 1024, 0.5, 2, 960  # FINE steps of the data in each gap
SAMPLES, TIMED = 64, 256  # for an error, and for a time
STEPS = (2, 3, 4, 5, 6, 8, 10, 12, 15, 16, 20, 24, 30, 32, 40, 48, 60, 64, 80, 96, 120, 160, 192, 240)
CASES = [
    ("rough", 0.02, 64, 40),
    ("rough", 0.1, 32, 20),
    ("rough", 0.5, 32, 20),
    ("smooth", 0.1, 32, 20),
]
# The likely winner comes first, to bound the search. Euler's tableau takes no noise.
RIVALS = [name for name in dict.fromkeys(["gauss-splitting", *SCHEMES]) if name != "rk-euler"]
PATH = snls.BrownianPath(2, resolution=GAP / FINE)  # the seeds 0 and 1 are those of training and of the states
Run = Callable[[], object]


class Contest:
    """Unseen states, and where the data's own solver takes them."""

    def __init__(self, initial: str, kappa: float, n: int = N) -> None:
        self.grid, self.kappa = snls.Grid(n), kappa
        self.u0 = getattr(snls.initial, initial)(self.grid, samples=SAMPLES, seed=1)
        self.truth = self.plain(snls.GaussSplitting(), n, FINE)

    def on_points(self, points: int) -> tuple[snls.SNLS, Tensor]:
        equation = snls.SNLS(snls.Grid(points), noise=snls.RealNoise(kappa=self.kappa))
        return equation, self.on_grid(self.u0, points)

    @staticmethod
    def on_grid(u: Tensor, points: int) -> Tensor:
        return to_grid(cut(to_modes(u), points))

    def plain(self, scheme: snls.Scheme, points: int, steps: int) -> Tensor:
        run = snls.solve(*self.on_points(points), FRAMES * GAP, GAP / steps, scheme, PATH, watch=False)
        return interpolated(run.final, self.grid.n)

    def error(self, final: Tensor) -> float:
        return rms(relative_error(final, self.truth))

    def fewest_steps(self, scheme: snls.Scheme, points: int, error: float, most: float) -> int | None:
        """Down from the `most` that could win, until three in a row fail: an error need not fall with the step."""
        fewest, failures = None, 0
        for steps in reversed([steps for steps in STEPS if steps <= most]):
            try:
                suffices = self.error(self.plain(scheme, points, steps)) <= error
            except snls.ConvergenceError:
                suffices = False
            fewest, failures = (steps, 0) if suffices else (fewest, failures + 1)
            if failures == 3:
                break
        return fewest

    def timed(self, scheme: snls.Scheme, points: int, steps: int) -> Run:
        """It is given its grid's states and its step's noise, and need not bring its result back to the fine grid."""
        equation, u0 = self.on_points(points)
        path = snls.BrownianPath().record(equation.grid, GAP, GAP / steps, TIMED, moments=scheme.moments)
        u0 = u0.repeat(TIMED // SAMPLES, 1)
        return lambda: snls.solve(equation, u0, GAP, GAP / steps, scheme, path, watch=False, on_failure="flag")

    def best_plain(self, error: float) -> tuple[str, Run]:
        """Of all schemes, on the grids that are powers of two."""
        best: Any = math.inf, None, None
        for name, points in itertools.product(RIVALS, [16 << j for j in range(7)]):
            if points > self.grid.n or self.error(interpolated(self.on_grid(self.truth, points), self.grid.n)) > error:
                continue
            scheme = named_scheme(name)
            each = best_times({name: self.timed(scheme, points, 24)}, 1, 0.05)[name] / 24
            if steps := self.fewest_steps(scheme, points, error, 1.3 * best[0] / each):
                seconds = best_times({name: (run := self.timed(scheme, points, steps))}, 2, 0.1)[name]
                best = min(best, (seconds, f"{name}, {points} points, {steps} steps", run), key=lambda entry: entry[0])
        return best[1:]

    @torch.no_grad()
    def rolled_out(self, model: snls.learn.CoarseSurrogate) -> tuple[float, Run]:
        path, u = PATH.record(model.coarse.grid, FRAMES * GAP, GAP / model.steps, SAMPLES, moments=2), self.u0
        assert path.areas is not None
        for noise in zip(path.increments.chunk(FRAMES, 1), path.areas.chunk(FRAMES, 1), strict=True):
            u = model(u, *noise)
        given = (torch.cat([x] * (TIMED // SAMPLES)) for x in (self.u0, *noise))
        return self.error(u), functools.partial(torch.no_grad()(model), *given)


def coarse() -> tuple[list[Row], Figure]:
    rows = []
    for initial, kappa, points, steps in CASES:
        settings = {"n": N, "initial": initial, "kappa": kappa, "scheme": "gauss-splitting", "t_end": GAP}
        data = snls.learn.SimulatedData(settings | {"dt": GAP / 480, "save_every": 480}, batch_size=4)
        contest, model = Contest(initial, kappa), snls.learn.CoarseSurrogate(data.physics, steps, points)
        untrained = contest.rolled_out(model)[0]
        snls.learn.train(model, data, enable_progress_bar=False, limit_val_batches=0)
        error, run = contest.rolled_out(model)
        rival, rival_run = contest.best_plain(error)
        ours, theirs = (1e6 * seconds / TIMED for seconds in best_times({"ours": run, "theirs": rival_run}).values())
        case = {"data": f"{initial}, kappa {kappa}", "points": points, "steps": steps, "untrained": untrained}
        rows.append(case | {"error": error, "us": ours, "best plain": rival, "its us": theirs, "gain": theirs / ours})
    figure, (axis,) = panels(1)
    axis.barh([f"{row['data']}, {row['points']} points" for row in rows], [row["gain"] for row in rows])
    axis.axvline(1, color="k")
    axis.set(xlabel="speed over the best plain scheme")
    return rows, figure


def learned_term() -> tuple[list[Row], Figure]:
    """The time of 100 steps of 64 states with a network in the equation, over that without."""
    small = nn.Sequential(nn.Linear(1, 16), nn.Tanh(), nn.Linear(16, 1))
    deep = nn.Sequential(nn.Linear(1, 16), nn.Tanh(), nn.Linear(16, 16), nn.Tanh(), nn.Linear(16, 1))
    networks, rows = {"none": None, "LocalTerm": snls.learn.LocalTerm(), "1-16-1": small, "1-16-16-1": deep}, []

    def run(n: int, name: str, network: nn.Module | None, gradient: bool) -> Run:
        terms = [] if network is None else [snls.terms.Nonlinearity(network)]
        equation = snls.SNLS(snls.Grid(n), noise=snls.RealNoise(kappa=0.5), terms=terms)
        u0 = snls.initial.smooth(equation, samples=64).requires_grad_(gradient)

        @torch.set_grad_enabled(gradient)
        def solved() -> object:
            final = snls.solve(equation, u0, 0.5, 5e-3, named_scheme(name), backend="fused", watch=False).final
            return gradient and final.real.sum().backward()

        return solved

    for (n, name), gradient in itertools.product(
        [(32, "averaged"), (256, "midpoint"), (256, "gauss-splitting")], (False, True)
    ):
        times = best_times({label: run(n, name, network, gradient) for label, network in networks.items()}, 4)
        plain = times.pop("none")
        case: Row = {"case": f"{name}, n = {n}" + ", with the gradient" * gradient, "ms without": 1e3 * plain}
        rows.append(case | {label: seconds / plain for label, seconds in times.items()})
    figure, (axis,) = panels(1)
    axis.barh([row["case"] for row in rows], [row["LocalTerm"] for row in rows])
    axis.set(xlabel="time with LocalTerm, over that without")
    return rows, figure
