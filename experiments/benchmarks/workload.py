"""The work that every solver is given: rough data, the default noise and lam = 1."""

from typing import Any

import torch
from torch import Tensor

import snls_torch as snls

from ..common import best_times

USUAL = [(64, 1, 1e-3), (64, 1089, 1e-3), (256, 64, 1e-3), (4096, 1, 1e-2)]  # n, batch, dt


class Workload:
    def __init__(
        self,
        n: int | tuple[int, ...],
        batch: int,
        dt: float,
        steps: int | None = None,
        dtype: torch.dtype = torch.complex128,
        device: str = "cpu",
    ) -> None:
        grid = snls.Grid(n)
        self.n = n
        self.points = grid.size
        self.batch = batch
        self.dt = dt
        self.name = f"{n} x {batch}"
        self.steps = steps or max(4, min(1000, 1_400_000 // (grid.size * batch), 200_000 // grid.size))
        self.equation = snls.SNLS(grid, noise=snls.RealNoise())
        self.path = snls.BrownianPath(seed=0)
        self.u0 = snls.initial.rough(grid, 1.5, batch, dtype=dtype, device=device)

    def record(self, moments: int = 1) -> snls.RecordedPath:
        return self.path.record(self.equation.grid, self.steps * self.dt, self.dt, self.batch, moments=moments)

    def fields(self, increments: Tensor) -> Tensor:
        """(steps, batch, *grid), for the peers, of increments (batch, steps, channels)."""
        noise = snls.RealNoise()
        grid = self.equation.grid
        draws = increments.unflatten(-1, noise.channels(grid).shape).to(self.u0.dtype)
        return noise.field(noise.amplitude(grid, self.u0), draws, grid.n).transpose(0, 1).contiguous()

    def drawn_fields(self) -> Tensor:
        """The `fields` of the path that `solve` draws, made on the device a step at a time."""
        channels = snls.RealNoise().channels(self.equation.grid)
        samples = torch.arange(self.batch, device=self.u0.device)
        steps = torch.arange(self.steps, device=self.u0.device)
        draws = (self.path.draw(samples, step, 1, self.dt, 1, channels, {}) for step in steps.split(1))
        return torch.cat([self.fields(moments[:, :, 0]) for moments in draws])

    def solve(self, u0: Tensor | None = None, **options: Any) -> snls.Solution:
        options.setdefault("path", self.path)
        return snls.solve(self.equation, self.u0 if u0 is None else u0, self.steps * self.dt, self.dt, **options)

    def final(self, u0: Tensor | None = None, **options: Any) -> Tensor:
        return self.solve(u0, **options).final

    def microseconds(self, seconds: float) -> float:
        """For one step of one path."""
        return 1e6 * seconds / self.steps / self.batch

    def costs(self, runs: dict[Any, Any], rounds: int = 8) -> dict[Any, float]:
        return {name: self.microseconds(seconds) for name, seconds in best_times(runs, rounds).items()}


def loss(u: Any) -> Any:
    """What is differentiated, in torch or JAX."""
    return (u.real**3).sum()


def gradient_of(run: Any, u0: Tensor) -> Tensor:
    u = u0.clone().requires_grad_()
    return torch.autograd.grad(loss(run(u)), u)[0]


def require_agreement(theirs: Any, ours: Tensor, tolerance: float = 1e-9) -> None:
    if not (difference := float((torch.asarray(theirs, copy=True) - ours).abs().max() / ours.abs().max())) < tolerance:
        raise RuntimeError(f"The peers did other work than we did: the results differ by {difference:.1e}.")
