"""Twenty problems across the equations, each with the error that is asked of it."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor

import snls_torch as snls
from snls_torch import Grid, initial, optics, terms

from ..optics.supercontinuum import FIBRE
from .dimensions import condensate


class Task(NamedTuple):
    equation: snls.Equation
    u0: Tensor
    t_end: float
    error: float


def _smooth(equation: snls.Equation, samples: int, t_end: float, error: float) -> Task:
    return Task(equation, initial.smooth(equation, 2.0, samples), t_end, error)


def _rough(equation: snls.Equation, samples: int, t_end: float, error: float, theta: float = 1.5) -> Task:
    return Task(equation, initial.rough(equation, theta, samples), t_end, error)


def _cubic(n: int, kappa: float = 0.0, **more: Any) -> snls.SNLS:
    return snls.SNLS(Grid(n), noise=snls.RealNoise(kappa=kappa) if kappa else None, **more)


def _breather() -> Task:
    """Two periods of the soliton of third order."""
    equation = snls.SNLS(Grid(4096, 48.0), -2.0)
    return Task(equation, 3 * initial.soliton(equation), math.pi / 2, 1e-8)


def _supercontinuum() -> Task:
    grid = optics.window(4096, 6.25)
    return Task(FIBRE.equation(grid), optics.sech(grid, power=1e4, width=0.0284), 0.05, 1e-4)


def _cavity() -> Task:
    further = [terms.Damping(1.0), terms.Source(1.9)]
    equation = snls.SNLS(Grid(512, 30.0), -1.0, potential=3.5, terms=further)
    sizes = torch.linspace(0.9, 1.1, 256, dtype=torch.float64)[:, None]
    return Task(equation, sizes * initial.soliton(equation, 1.8), 20.0, 1e-7)


def _kdv_solitons() -> Task:
    equation = snls.KdV(Grid(512, 60.0))
    return Task(equation, initial.soliton(equation, 1.0).roll(-80) + initial.soliton(equation, 0.6), 5.0, 1e-6)


def _manakov(samples: int, t_end: float, error: float, noise: Any = None) -> Task:
    return _smooth(snls.CoupledSNLS(Grid(128, 20.0), -1.0, noise), samples, t_end, error)


def _thermal() -> Task:
    equation, u = condensate((64, 64), mu=4.0, gamma=0.05, temperature=0.1, cutoff=5.0)
    return Task(equation, u.expand(32, 64, 64), 2.0, 1e-2)


PROBLEMS: dict[str, Callable[[], Task]] = {
    "third-order soliton": _breather,
    "smooth": lambda: _smooth(_cubic(256), 1024, 2.0, 1e-8),
    "smooth, long": lambda: _smooth(_cubic(128), 64, 100.0, 1e-6),
    "smooth, V(t, x) and quintic": lambda: _smooth(
        _cubic(128, potential=lambda t, x: torch.cos(x - 3 * t), terms=[terms.Quintic(0.3)]), 1024, 2.0, 1e-7
    ),
    "smooth, weak noise": lambda: _smooth(_cubic(128, 0.01), 1024, 1.0, 1e-5),
    "smooth, strong noise": lambda: _smooth(_cubic(64, 1.0), 2048, 1.0, 1e-3),
    "rough": lambda: _rough(_cubic(256), 128, 1.0, 1e-6),
    "rough, long": lambda: _rough(_cubic(1024), 4, 20.0, 1e-2),
    "rough, weak noise": lambda: _rough(_cubic(256, 0.1), 256, 0.5, 1e-4, 1.0),
    "rough, strong noise, long": lambda: _rough(_cubic(128, 0.5), 512, 8.0, 1e-2),
    "Ito noise and loss, one path": lambda: _rough(
        snls.SNLS(Grid(1024), noise=snls.RealNoise(kappa=0.5, calculus="ito"), terms=[terms.Damping(0.2)]),
        1,
        2.0,
        1e-4,
        2.0,
    ),
    "supercontinuum": _supercontinuum,
    "driven cavity, long": _cavity,
    "Manakov, smooth": lambda: _manakov(512, 4.0, 1e-8),
    "Manakov, polarisation noise": lambda: _manakov(1024, 1.0, 3e-3, snls.PolarizationNoise(0.01)),
    "KdV, two solitons": _kdv_solitons,
    "KdV, rough, additive noise": lambda: _rough(
        snls.KdV(Grid(64), 1.0, snls.AdditiveNoise(kappa=0.2)), 512, 0.5, 1e-2
    ),
    "wave, rough, long": lambda: _rough(snls.Wave(Grid(512), 1.0), 64, 20.0, 1e-5, 2.0),
    "condensate, 3-D": lambda: Task(*condensate((48, 48, 48)), 4.0, 1e-6),
    "thermal condensate, 2-D": _thermal,
}
