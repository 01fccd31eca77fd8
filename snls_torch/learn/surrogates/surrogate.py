"""What surrogates share: each maps a state and the noise of a transition to the next state."""

from typing import Any

import torch
from torch import Tensor

from ...equations.maps.spectral import apply_multiplier, constant, flow_multiplier
from ...equations.snls import SNLS
from ...io.stored.setup import from_physics
from ...model.checks import whole_number
from ...model.fourier import abs2
from ...model.grid import wavenumbers
from ...model.paths import RecordedPath
from ...runs.simulation import Simulation
from ...schemes.averaged import AveragedResonance
from ...solver.solve import solve
from ..base.data import Batch
from ..base.losses import relative_error
from ..base.module import Propagator


def project_mass(u: Tensor, like: Tensor) -> Tensor:
    """`u`, scaled to the mass of `like`, in the precision of `like`."""
    u = u.to(like.dtype)
    have, want = (abs2(z).sum(-1, keepdim=True) for z in (u, like))
    return u * (want.sqrt() * have.clamp(min=torch.finfo(have.dtype).tiny).rsqrt())


class Surrogate(Propagator):
    """`model(u, increments, areas)` is the state one transition later.

    Args:
        physics: `data.physics`. The surrogate's `equation` is that of the data without any quintic term.
        steps: the solver's steps in a transition. They must divide the data's; by default they are the data's.
    """

    def __init__(self, physics: dict[str, Any], steps: int | None, learning_rate: float, horizon: int) -> None:
        super().__init__(learning_rate, horizon)
        settings, constants, grid = from_physics(physics, device="cpu", backend="auto")
        self.truth = Simulation(settings, constants, grid)
        known, every = self.truth.equation, settings.save_every or 1
        self.equation = SNLS(known.grid, known.lam, known.noise, known.potential)
        self.scheme = self.truth.scheme if self.truth.scheme.moments <= 2 else AveragedResonance()
        self.steps, self.t_end = every if steps is None else whole_number(steps, "steps", least=1), every * settings.dt
        if every % self.steps:
            raise ValueError(f"steps = {self.steps} must divide the {every} steps in a transition of the data.")

    def path(self, increments: Tensor, areas: Tensor) -> RecordedPath:
        return RecordedPath(increments, self.t_end / increments.shape[-2], areas)

    def free_flow(self, u: Tensor) -> Tensor:
        return apply_multiplier(constant(flow_multiplier(wavenumbers(self.equation.grid), self.t_end), u), u)

    def solver(self, u: Tensor, increments: Tensor, areas: Tensor) -> Tensor:
        """The solver with nothing learned."""
        return solve(
            self.equation, u, self.t_end, self.t_end / self.steps, self.scheme, self.path(increments, areas)
        ).final

    def _error(self, batch: Batch, name: str) -> Tensor:
        error = relative_error(self(batch["before"], batch["increments"], batch["areas"]), batch["after"]).mean()
        self.log(name, error, batch_size=len(batch["before"]), prog_bar=True, sync_dist=True)
        return error

    def training_step(self, batch: Batch) -> Tensor:
        return self._error(batch, "train/error")

    def validation_step(self, batch: Batch) -> Tensor:
        return self._error(batch, "validation/error")
