"""The kernels of random problems against plain autograd.

python -m tests.kernels.differential FIRST_SEED COUNT
"""

import functools
import os
import random
import sys
import warnings
from unittest import mock

import torch

import snls_torch as snls
from snls_torch.kernels.cpu import machine
from snls_torch.solver import fused_engine
from tests.kernels.draws import KINDS, Draw
from tests.support import gradients

ALLOWED = {False: 1e-10, True: 1e-4}  # in double precision and in single
NO_KERNEL = "an iteration on a grid of several axes"
# Even the fused back end would let torch take a gradient that has no kernel.
_WITHOUT_TORCH = mock.patch.object(fused_engine, "TorchEngine", None)


@functools.cache
def cpu_with(vector_bits):
    with mock.patch.dict(os.environ, SNLS_VECTOR_BITS=str(vector_bits)):
        return machine.host.__wrapped__()


def _results(draw, **options):
    leaves = draw.leaves()
    states = draw.states(*leaves, **options)
    of_parameters, of_states = gradients(states, leaves)
    return {"states": states.detach(), "gradient of u0": of_states, "gradient of the parameters": of_parameters}


def _gaps(found, expected, dt):
    """Each parameter's gradient counts for itself, down to the round-off of the sums that it is made of."""
    gaps = {name: float((found[name] - x).abs().max() / x.abs().max()) for name, x in expected.items()}
    name, floor = "gradient of the parameters", dt * expected["states"].norm()
    gaps[name] = float(((found[name] - expected[name]).abs() / (expected[name].abs() + floor)).max())
    return gaps


def compared(seed):
    """The first problem of a seed that torch solves and that has kernels, and how far those are from torch."""
    choose = random.Random(seed)
    kind = choose.choice(KINDS)
    while True:
        draw = Draw.of(kind, choose)
        this_cpu = cpu_with(draw.vector_bits)
        with warnings.catch_warnings(action="ignore"):
            try:
                expected = _results(draw, backend="torch", gradient="unrolled")
            except (ValueError, snls.ConvergenceError):  # the parts do not go together
                continue
            try:
                with mock.patch.object(machine, "host", lambda this_cpu=this_cpu: this_cpu), _WITHOUT_TORCH:
                    return draw, _gaps(_results(draw, backend="fused", gradient=draw.gradient), expected, draw.dt)
            except ValueError as error:
                if NO_KERNEL not in str(error):
                    error.add_note(repr(draw))
                    raise


def agrees(draw, gaps):
    return all(gap <= ALLOWED[draw.is_single] for gap in gaps.values())


def main(first, count):
    failures = 0
    for seed in range(first, first + count):
        try:
            draw, gaps = compared(seed)
            is_right, finding = agrees(draw, gaps), f"{' '.join(f'{gap:.1e}' for gap in gaps.values())} {draw}"
        except Exception as error:
            is_right, finding = False, f"{error!r} {getattr(error, '__notes__', '')}"
        failures += not is_right
        print(seed, "ok" if is_right else "DISAGREES", finding, flush=True)
    print(f"{count - failures} agree, {failures} do not")
    return failures


if __name__ == "__main__":
    torch.set_num_threads(1)
    sys.exit(bool(main(*map(int, sys.argv[1:]))))
