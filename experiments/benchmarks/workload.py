"""The work that every solver is given: rough data, the default noise and lam = 1."""

from typing import Any

import torch
from torch import Tensor

import snls_torch as snls

from ..common import best_times

USUAL = [(64, 1, 1e-3), (64, 1089, 1e-3), (256, 64, 1e-3), (4096, 1, 1e-2)]  # n, batch, dt


class Workload:
    def __init__(self, n: int, batch: int, dt: float, steps: int | None = None) -> None:
        self.n, self.batch, self.dt, self.name = n, batch, dt, f"{n} x {batch}"
        self.steps = steps or max(4, min(1000, 1_400_000 // (n * batch), 200_000 // n))
        self.equation = snls.SNLS(snls.Grid(n), noise=snls.RealNoise())
        self.u0 = snls.initial.rough(self.equation.grid, 1.5, batch)

    def record(self, moments: int = 1) -> snls.RecordedPath:
        return snls.BrownianPath().record(
            self.equation.grid, self.steps * self.dt, self.dt, self.batch, moments=moments
        )

    def fields(self, increments: Tensor) -> Tensor:
        """(steps, batch, n), for the peers."""
        noise = snls.RealNoise()
        return (
            noise.field(noise.amplitude(self.equation.grid, self.u0), increments, self.n).transpose(0, 1).contiguous()
        )

    def solve(self, u0: Tensor | None = None, **options: Any) -> snls.Solution:
        return snls.solve(self.equation, self.u0 if u0 is None else u0, self.steps * self.dt, self.dt, **options)

    def final(self, u0: Tensor | None = None, **options: Any) -> Tensor:
        return self.solve(u0, **options).final

    def microseconds(self, seconds: float) -> float:
        """For one step of one path."""
        return 1e6 * seconds / self.steps / self.batch

    def costs(self, runs: dict[Any, Any], rounds: int = 8) -> dict[Any, float]:
        return {name: self.microseconds(seconds) for name, seconds in best_times(runs, rounds).items()}


def gradient_of(run: Any, u0: Tensor) -> Tensor:
    u = u0.clone().requires_grad_()
    return torch.autograd.grad((run(u).real ** 3).sum(), u)[0]


def require_agreement(theirs: Any, ours: Tensor, tolerance: float = 1e-9) -> None:
    if not (difference := float((torch.asarray(theirs, copy=True) - ours).abs().max() / ours.abs().max())) < tolerance:
        raise RuntimeError(f"The peers did other work than we did: the results differ by {difference:.1e}.")
