"""The time to a strong error of 1e-4, for 256 paths at n = 64 to T = 0.25."""

import functools
from collections.abc import Callable
from typing import Any

import numpy as np
import torch

import snls_torch as snls

from ..common import SCHEMES, Row, best_times, distance, rms
from .workload import Workload

TARGET, T_END, FINEST, PILOT = 1e-4, 0.25, 15, 16
OURS = SCHEMES | {"averaged, tol 1e-5": snls.AveragedResonance(tol=1e-5)}
METHODS = {
    "Galerkin": ("averaged, tol 1e-5", "averaged", "midpoint", "torchsde heun", "torchsde midpoint"),
    "collocation": ("Gauss splitting", "Strang", "Strang under jax.jit", "torchsde heun"),
}


def time_to_error() -> list[Row]:
    """Each method takes the longest step 2^-j that meets the target. Ours draws its noise while it is timed."""
    from . import jax_peers, sde_peer

    work = Workload(64, 256, 2.0**-FINEST, int(T_END * 2**FINEST))
    record = work.record(moments=2)
    exact = {
        space: work.solve(path=record, scheme=SCHEMES[name]).final
        for space, name in (("Galerkin", "averaged"), ("collocation", "Gauss splitting"))
    }

    def prepared(name: str, space: str, dt: float, count: int) -> tuple[Callable[[], Any], Callable[[], Any]]:
        """The run on the common path, and the run to time."""
        u0, increments = work.u0[:count], record.increments[:count]
        if name in OURS:
            path = snls.RecordedPath(increments, record.dt, None if record.areas is None else record.areas[:count])
            solve = functools.partial(snls.solve, work.equation, u0, T_END, dt, OURS[name])
            return lambda: solve(path).final, solve
        w = work.fields(increments.unflatten(1, (round(T_END / dt), -1)).sum(2))
        if name.startswith("torchsde"):
            return (functools.partial(sde_peer.torchsde_solve, u0, w, dt, name.split()[1], space),) * 2
        compiled = jax_peers.jax_strang(dt)
        arrays = [jax_peers.jax.numpy.asarray(tensor.numpy()) for tensor in (u0, w)]
        return (lambda: torch.from_numpy(np.array(compiled(*arrays))),) * 2

    def longest_step(name: str, space: str) -> tuple[Row, Callable[[], Any]]:
        for power in range(7, FINEST + 1):
            if rms(distance(prepared(name, space, 2.0**-power, PILOT)[0](), exact[space][:PILOT])) > 1.2 * TARGET:
                continue
            run, timed = prepared(name, space, 2.0**-power, work.batch)
            if (error := rms(distance(run(), exact[space]))) <= TARGET:
                return {"method": name, "space": space, "dt": f"2^-{power}", "error": error}, timed
        raise RuntimeError(f"{name} did not reach the target.")

    found = {(name, space): longest_step(name, space) for space, names in METHODS.items() for name in names}
    seconds = best_times({method: timed for method, (_, timed) in found.items()}, rounds=3, turn=1.0)
    peer = {space: min(seconds[name, space] for name in METHODS[space] if "torchsde" in name) for space in METHODS}
    return [
        row | {"seconds": seconds[method], "times faster than torchsde": peer[row["space"]] / seconds[method]}
        for method, (row, _) in found.items()
    ]
