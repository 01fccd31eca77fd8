"""A few steps of a problem, on which its kernel can be tried.

A trial has the problem's step, and so its kernel, but numbers of its own. The user's could hide a fault, as a zero
state or a weak noise would, or raise a false alarm, as a loose tolerance or a chaotic run would.
"""

import copy
import dataclasses
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch._C import _functorch

from ..model.noise import FlowNoise
from ..model.paths import BrownianPath
from ..schemes.base import ImplicitScheme
from .inputs import AMPLITUDE, COEFFICIENT, DRAWS, DRIVE, Inputs, of_kind, window
from .problem import Problem

TOL = {torch.complex64: 3e-5, torch.complex128: 1e-13}  # on white data and a fine grid, complex64 stalls above 1e-6
SAMPLES, STEPS = 3, 3
LARGE = 2**17  # points. A larger state is tried alone, since torch needs room for many copies of it.


class Trial(NamedTuple):
    problem: Problem
    inputs: Inputs  # of all its steps
    cotangents: Tensor  # for each of its states
    steps: int = STEPS


def _values(x: Tensor) -> Tensor:
    """Outside autograd and `torch.func`. Under `vmap`, those of its first entry."""
    while _functorch.is_functorch_wrapped_tensor(x):
        axis = _functorch.maybe_get_bdim(x) if _functorch.is_batchedtensor(x) else None
        x = _functorch.get_unwrapped(x)
        x = x if axis is None else x.select(axis, 0)
    return x.detach()


class Trials:
    """Makes them for one problem. It leaves torch's random generators alone."""

    def __init__(self, problem: Problem) -> None:
        self.problem = problem
        self.samples = SAMPLES if np.prod(problem.shape) <= LARGE else 1
        self.given = {name: _values(x)[:1] for name, x in problem.steady.items()}  # of the first sample
        self.generator = np.random.default_rng(0)

    def random(self, strength: float) -> Trial:
        """With white states, on which each term that can be scaled has this `strength` in a step."""
        problem, size = self.problem, self._size()
        cubic = strength / (problem.equation.stiffness(size) or [size**2])[0]
        inputs = {}
        for name, given in self.given.items():
            if name.startswith(AMPLITUDE):
                inputs[name] = self._amplitude(int(name.removeprefix(AMPLITUDE)), given, strength, size)
            elif name.startswith(DRIVE):
                bound = cubic if name == DRIVE + "lam" else strength * (size if given.is_complex() else 1)
                inputs[name] = self._uniform(bound, STEPS, *given.shape[2:], is_complex=given.is_complex())
            elif name == COEFFICIENT + "lam":
                inputs[name] = self._uniform(cubic / problem.dt, *given.shape[1:])
            else:
                factors = 1 + self._uniform(0.25, *[1] * (given.ndim - 1))
                inputs[name] = given.masked_fill(given == 0, 1) * factors
        return self._trial(self._states(size), inputs)

    def of_the_user(self) -> Trial:
        """With the first states and coefficients of the problem's own first samples."""

        def first_samples(x: Tensor) -> Tensor:
            values = _values(x)
            return values[torch.arange(self.samples, device=values.device) % len(values)]

        inputs = {name: first_samples(x) for name, x in self.problem.steady.items()}
        trial = self._trial(first_samples(self.problem.u0), inputs)
        return trial._replace(steps=min(STEPS, self.problem.steps))

    def shaken(self, trial: Trial) -> Trial:
        """The same, but for round-off in its first states."""
        problem = copy.copy(trial.problem)
        problem.u0 = problem.u0 * (1 + self._states(4 * torch.finfo(problem.dtype).eps))
        return trial._replace(problem=problem)

    def _trial(self, u0: Tensor, inputs: Inputs) -> Trial:
        trial = copy.copy(self.problem)
        trial.u0 = u0
        trial.batch = self.samples
        trial.steady = window(inputs, 0, 1)
        trial.tol = TOL[trial.dtype]
        trial.limit = ImplicitScheme.max_iterations
        if not isinstance(trial.path, BrownianPath):
            inputs = inputs | self._draws()
        elif trial.noises:  # every word of the generator's address is in use
            trial.path = dataclasses.replace(trial.path, seed=0x9E3779B97F4A7C15, first_sample=2**33 - 1)
            trial.first_step = 2**34 - 1
            trial.path_tables = {}
        return Trial(trial, inputs, self._states(1, STEPS + 1))

    def _size(self) -> float:
        """Of states that the further terms, with the user's coefficients, turn by less than a radian in a step."""
        problem, equation = self.problem, self.problem.step.equation
        if "potential" not in equation.roles:
            return 1.0
        c = equation.against_states({name: x.double() for name, x in of_kind(self.given, COEFFICIENT).items()})

        def phase(size: float) -> float:
            intensity = torch.full((1, *problem.shape), 2 * size**2, dtype=torch.float64, device=problem.device)
            return problem.dt * float(equation.total("potential", intensity, c).abs().max())

        return next((0.5**power for power in range(40) if phase(0.5**power) < 1), 1.0)

    def _amplitude(self, index: int, given: Tensor, strength: float, size: float) -> Tensor:
        problem = self.problem
        noise, channels = problem.noises[index], problem.channels[index]
        kick = strength * (size if noise.additive else 1)
        if isinstance(noise, FlowNoise):  # it may act through a derivative
            kick /= max(axis.dk * axis.n for axis in problem.grid.axes)
        found = self._uniform(kick / (problem.dt * channels.size) ** 0.5, *given.shape[1:])
        found[..., found.shape[-1] - channels.silent :] = 0
        return found

    def _draws(self) -> Inputs:
        """In place of a recorded path."""
        problem, draws = self.problem, {}
        for index, channels in enumerate(problem.channels):
            shape = STEPS, problem.scheme.moments * channels.copies, *channels.shape
            draws[f"{DRAWS}{index}"] = self._uniform(problem.dt**0.5, *shape, is_complex=True)
        return draws

    def _states(self, bound: float, *times: int) -> Tensor:
        return self._uniform(bound, *times, *self.problem.shape, is_complex=self.problem.equation.is_complex)

    def _uniform(self, bound: float, *shape: int, is_complex: bool = False) -> Tensor:
        """For each sample."""
        x = self.generator.uniform(-bound, bound, (self.samples, *shape, 2)).view(complex)[..., 0]
        dtype = self.problem.dtype if is_complex else self.problem.dtype.to_real()
        return torch.from_numpy(x if is_complex else x.real.copy()).to(self.problem.device, dtype)
