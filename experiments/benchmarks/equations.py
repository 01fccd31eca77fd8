"""The time to an error of 1e-4 on the Manakov system and on KdV, beside other libraries. It needs the extra `peers`."""

import time
from collections.abc import Callable
from functools import partial

import torch
from torch import Tensor

import snls_torch as snls

from ..common import Row, best_times, distance, rms
from . import other_peers
from .other_peers import Run

TARGET, PATIENCE = 1e-4, 20.0  # a method is given up once a run takes this many seconds
Method = Callable[[snls.Equation, Tensor, float, int], Run]


def ours(equation: snls.Equation, u0: Tensor, t_end: float, steps: int, scheme: snls.Scheme) -> Run:
    return lambda: snls.solve(equation, u0, t_end, t_end / steps, scheme, watch=False).final


def _fewest_steps(prepare: Callable[[int], Run], exact: Tensor) -> tuple[int, float, float]:
    """By doubling, and then to within a tenth. Also returns the error and the seconds of that run."""

    def attempt(steps: int) -> tuple[int, float, float]:
        run, start = prepare(steps), time.perf_counter()
        final = torch.as_tensor(run())
        return steps, rms(distance(final.flatten(1), exact.flatten(1))), time.perf_counter() - start

    best = attempt(128)
    while not best[1] <= TARGET and best[2] < PATIENCE:
        best = attempt(2 * best[0])
    for share in (2**-0.5, 2**-0.25, 2**-0.125) if best[1] <= TARGET else ():
        best = fewer if (fewer := attempt(round(best[0] * share)))[1] <= TARGET else best
    return best


def _race(methods: dict[str, Method], equation: snls.Equation, u0: Tensor, t_end: float, exact: Tensor) -> list[Row]:
    prepared = {name: partial(method, equation, u0, t_end) for name, method in methods.items()}
    found = {name: _fewest_steps(prepare, exact) for name, prepare in prepared.items()}
    runs = {name: prepared[name](steps) for name, (steps, error, _) in found.items() if error <= TARGET}
    seconds = {name: spent for name, (*_, spent) in found.items()} | best_times(runs, rounds=4, turn=0.5)
    fastest = min(seconds[name] for name in runs if name.startswith("ours"))
    return [
        {"samples": len(u0), "method": name, "steps": steps, "error": error}
        | {"ms": 1e3 * seconds[name], "times our best": seconds[name] / fastest}
        for name, (steps, error, _) in found.items()
    ]


def manakov() -> list[Row]:
    """2 x 1024 points over a length of 256, smooth random data, lam = -1, T = 2 and no noise."""
    equation = snls.CoupledSNLS(snls.Grid(1024, 256.0), -1.0)
    methods: dict[str, Method] = {
        "ours, Gauss splitting": partial(ours, scheme=snls.GaussSplitting()),
        "ours, Strang": partial(ours, scheme=snls.Strang()),
        **{f"Sionna, {bits}": partial(other_peers.sionna, precision=bits) for bits in ("double", "single")},
        **{f"OptiCommPy, tol {tol:g}": partial(other_peers.opticommpy, tol=tol) for tol in (1e-5, 1e-3)},
    }
    u0 = snls.initial.smooth(equation, 2.0, 16)
    exact = ours(equation, u0, 2.0, 2**15, snls.GaussSplitting())()
    return [row for count in (1, 16) for row in _race(methods, equation, u0[:count], 2.0, exact[:count])]


def kdv() -> list[Row]:
    """256 points, rough data with theta = 1.5 and no mean, lam = 6, T = 0.1 and no noise."""
    equation = snls.KdV(snls.Grid(256))
    methods: dict[str, Method] = {
        "ours, midpoint": partial(ours, scheme=snls.ResonanceMidpoint()),
        "ours, midpoint, tol 1e-6": partial(ours, scheme=snls.ResonanceMidpoint(1e-6)),
        **{
            f"Exponax, ETDRK{order}" + ", mended" * mended: partial(other_peers.exponax, order=order, mended=mended)
            for order, mended in ((2, False), (2, True), (4, True))
        },
    }
    u0 = snls.initial.rough(equation, 1.5, 16)
    u0 = u0 - u0.mean(-1, keepdim=True)  # a mean only moves the frame, and would cost the peer far more than us
    u0 = u0 / u0.square().mean(-1, keepdim=True).sqrt()
    exact = ours(equation, u0, 0.1, 2**18, snls.GaussSplitting())()
    return [row for count in (1, 16) for row in _race(methods, equation, u0[:count], 0.1, exact[:count])]
