"""The true error of a solution: its distance from a far finer run on the same path."""

import math

import torch
from torch import Tensor

import snls_torch as snls
from snls_torch.model.legendre import AREA_TO_MOMENT, merge_weights
from snls_torch.solver.accuracy.trials import distance

NUMBERS_AT_ONCE, MOST_SAMPLES = 2**20, 128


def bridged(record: snls.RecordedPath, ratio: int, generator: torch.Generator) -> snls.RecordedPath:
    """A path of `ratio` times the steps, drawn from the law of those that have this one's increments and areas."""
    assert record.areas is not None
    coarse = torch.stack([record.increments, AREA_TO_MOMENT * record.areas], -2)
    *shape, moments, channels = coarse.shape
    fine = torch.randn(*shape, ratio * moments, channels, dtype=coarse.dtype, generator=generator)
    is_real = (record.increments.imag == 0).flatten(0, -2).all(0)
    fine = torch.where(is_real, math.sqrt(2) * fine.real, fine) * math.sqrt(record.dt / ratio)
    merge = torch.from_numpy(merge_weights(moments, ratio, range(ratio))).transpose(0, 1).flatten(1).to(coarse)
    fine = (fine + merge.T @ (coarse - merge @ fine) / ratio).reshape(*shape[:-1], -1, moments, channels)
    increments, areas = fine.unbind(-2)
    return snls.RecordedPath(increments, record.dt / ratio, areas / AREA_TO_MOMENT, t_start=record.t_start)


def true_error(equation: snls.Equation, u0: Tensor, solution: snls.Solution, ratio: int = 8) -> float:
    """For a run from t = 0 on the default path, which is bridged piece by piece. It is that of the first samples."""
    u, dt, steps = u0.reshape(-1, *equation.shape)[:MOST_SAMPLES], solution.dt, solution.stats.steps
    piece = steps if equation.noise is None else max(1, NUMBERS_AT_ONCE // (ratio * u.numel()))
    generator, path = torch.Generator().manual_seed(0), None
    for first in range(0, steps, piece):
        start, end = first * dt, min(first + piece, steps) * dt
        if equation.noise is not None:
            options = {"t_start": start, "moments": 2, "noise": equation.noise, "fields": equation.fields}
            path = bridged(snls.BrownianPath().record(equation.grid, end, dt, len(u), **options), ratio, generator)
        u = snls.solve(equation, u, end, dt / ratio, solution.scheme, path, start, watch=False).final
    return distance(u, solution.final.reshape(-1, *equation.shape)[:MOST_SAMPLES])
