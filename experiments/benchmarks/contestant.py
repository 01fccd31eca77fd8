"""One side of `beside`: a script that times what it is asked to, with whichever snls_torch its interpreter has.

It reads a JSON request from each line of its input, and answers with a number of seconds.
"""

import json
import math
import sys
import time
from collections.abc import Callable

import torch

import snls_torch as snls


def work(scheme: str, n: int, batch: int, dt: float, steps: int, gradient: bool) -> Callable[[], object]:
    equation = snls.SNLS(snls.Grid(n), noise=snls.RealNoise())
    u0, method = snls.initial.rough(equation.grid, 1.5, batch).requires_grad_(gradient), getattr(snls, scheme)()

    def run() -> object:
        final = snls.solve(equation, u0, steps * dt, dt, method).final
        return torch.autograd.grad(final, u0, u0.detach()) if gradient else final

    return run


def stored(file: str, scheme: str, steps: int) -> Callable[[], object]:
    """A problem without noise."""
    length, lam, u0, t_end = torch.load(file)
    equation, method = snls.SNLS(snls.Grid(u0.shape[-1], length), lam), getattr(snls, scheme)()
    snls.solve(equation, u0, t_end / steps, t_end / steps, method)  # builds the kernel
    return lambda: snls.solve(equation, u0, t_end, t_end / steps, method)


if __name__ == "__main__":
    for line in sys.stdin:
        turn, *request = json.loads(line)
        run, best = (stored if request[0].endswith(".pt") else work)(*request), math.inf
        began = end = time.perf_counter()
        while (start := end) <= began + turn:
            run()
            best = min(best, (end := time.perf_counter()) - start)
        print(best, flush=True)
