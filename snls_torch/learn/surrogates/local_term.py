"""The solver in the loop, with a learned term that cannot break its conservation laws."""

from typing import Any

import torch
from torch import Tensor, nn

from ...equations.terms import Nonlinearity
from ...model.checks import own_precision
from ...solver.solve import solve
from .surrogate import Surrogate


class LocalTerm(nn.Module):
    """A real potential f(|u|^2): a small network, plus learned multiples of its input. It starts at zero."""

    def __init__(self, width: int = 16) -> None:
        super().__init__()
        self.hidden, self.output = nn.Linear(1, width).double(), nn.Linear(width + 1, 1).double()
        for parameter in self.output.parameters():
            nn.init.zeros_(parameter)

    def forward(self, intensity: Tensor) -> Tensor:
        with own_precision(intensity.device):
            s = intensity.unsqueeze(-1).to(self.hidden.weight.dtype)
            features = torch.cat([s, s * nn.functional.silu(self.hidden(s))], -1)
            return self.output(features).squeeze(-1).to(intensity.dtype)


class LocalTermSurrogate(Surrogate):
    """The equation with a learned `term` f(|u|^2) added to its potential. It keeps mass and is symplectic."""

    def __init__(
        self,
        physics: dict[str, Any],
        steps: int | None = None,
        width: int = 16,
        learning_rate: float = 0.02,
        horizon: int = 400,
    ) -> None:
        super().__init__(physics, steps, learning_rate, horizon)
        self.save_hyperparameters(logger=False)
        self.term = LocalTerm(width)

    def forward(self, u: Tensor, increments: Tensor, areas: Tensor) -> Tensor:
        equation = self.equation.replaced("terms", nn.ModuleList([Nonlinearity(self.term)]))
        path = self.path(increments, areas)
        return solve(equation, u, self.t_end, self.t_end / self.steps, self.scheme, path, watch=False).final
