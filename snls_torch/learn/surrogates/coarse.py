"""The solver on a coarse grid, with a learned correction for its long steps and for the modes that it lacks."""

import cmath
import dataclasses
from typing import Any

import torch
from torch import Tensor, nn

from ...equations.coefficients import Coefficients
from ...equations.maps.spectral import constant, flow_multiplier
from ...equations.snls import SNLS
from ...equations.terms import Term
from ...model.checks import own_precision, whole_number
from ...model.fourier import cut, to_grid, to_modes
from ...model.grid import Grid, mode_numbers, on_cpu, wavenumbers
from ...model.noise import BasisNoise, RealNoise
from ...schemes.splitting import GaussSplitting
from ...solver.solve import solve
from .surrogate import Surrogate


class LearnedResponse(Term):
    """Filters the intensity that the field feels, by 1 + `changes[|mode|]`. That is real and even, so it keeps mass."""

    role = "response"
    changes: Any

    def __init__(self, grid: Grid) -> None:
        super().__init__(changes=nn.Parameter(torch.zeros(grid.n // 2 + 1, dtype=torch.float64)))

    def coefficients(self, grid: Grid, shape: tuple[int, ...], like: Tensor) -> dict[str, Tensor]:
        return {"gain": (1 + self.changes[abs(mode_numbers(grid.n))]).to(like.dtype.to_real())}

    def value(self, x: Any, c: Coefficients) -> Tensor:
        return c.gain


class LearnedDispersion(nn.Module):
    """k^2, plus a change for each mode. Those of the fastest modes are the largest, so they have a larger unit."""

    def __init__(self, grid: Grid, gap: float) -> None:
        super().__init__()
        self.changes, self.gap = nn.Parameter(torch.zeros(grid.n, dtype=torch.float64)), gap

    def forward(self, k: Tensor) -> Tensor:
        return k**2 + self.changes * (0.5 + 4 * (k / k.abs().max()) ** 2) / self.gap


def _low_modes(values: Tensor, points: int) -> Tensor:
    return to_grid(cut(to_modes(values), points)).real


class CoarseSurrogate(Surrogate):
    """The low modes take long steps of Gauss splitting on `points` points. The high ones are carried in one turn.

    The coarse equation has a learned dispersion, and a learned filter on its intensity. Each of the two parts also
    turns at a rate that is a learned function of their masses, and starts as the mean-field one. All of these are
    real phases, so each part keeps its mass whatever is learned. The data's quintic term is known to it.

    Args:
        steps: by default the fewest in which the fastest coarse mode turns by 2 pi, and the cubic term by 0.05.
        points: by default 32, or half of the data's if that is less.
    """

    def __init__(
        self,
        physics: dict[str, Any],
        steps: int | None = None,
        points: int | None = None,
        learning_rate: float = 0.03,
        horizon: int = 200,
    ) -> None:
        super().__init__(physics, steps, learning_rate, horizon)
        self.save_hyperparameters(logger=False)
        fine, grid = self.truth.equation, self.equation.grid
        self.points = whole_number(max(4, min(32, grid.n // 2)) if points is None else points, "points", least=4)
        if self.points > grid.n:
            raise ValueError(f"points = {self.points} must not be more than the data's {grid.n}.")
        if not fine.noise.conserves_mass:
            raise ValueError("The coarse surrogate keeps the mass, which this data's noise changes.")
        coarse, like = dataclasses.replace(grid, n=self.points), on_cpu(grid)
        if steps is None:
            least = self.t_end * max((coarse.dk * coarse.n / 2) ** 2 / (2 * torch.pi), abs(self.equation.lam) / 0.05)
            self.steps = next(
                (j for j in range(1, self.steps) if j >= 0.95 * least and self.steps % j == 0), self.steps
            )
        amplitude = fine.noise.amplitude(grid, like)
        is_basis = isinstance(fine.noise, BasisNoise)
        noise = BasisNoise(_low_modes(amplitude, coarse.n)) if is_basis else RealNoise(amplitude[: coarse.n // 2 + 1])
        potential = None if fine.potential is None else _low_modes(fine.potential_values(like), coarse.n)
        terms = [*fine.terms, LearnedResponse(coarse)]
        self.coarse = SNLS(coarse, fine.lam, noise, potential, LearnedDispersion(coarse, self.t_end), terms)
        self.high = slice((coarse.n + 1) // 2, grid.n - coarse.n // 2)
        phase = self.t_end * (0.0 if potential is None else float(potential.mean()))
        self.high_flow = flow_multiplier(wavenumbers(grid)[self.high], self.t_end) * cmath.exp(-1j * phase)
        # For the low and the high modes, the factors of the masses of the two, and of the square of the first.
        self.rates = nn.Parameter(2 * self.equation.lam * torch.tensor([[0, 1, 0], [1, 1, 0]], dtype=torch.float64))

    def _turns(self, low: Tensor, high: Tensor, increments: Tensor) -> Tensor:
        """(batch, 2). Of the noise, the high modes feel just the mean."""
        noise, grid = self.coarse.noise, self.coarse.grid
        masses = torch.stack([torch.view_as_real(part).square().sum((-1, -2)) for part in (low, high)], -1)
        rates = torch.cat([masses, masses[..., :1] ** 2], -1) @ self.rates.to(masses).T
        kick = noise.field(noise.amplitude(grid, low), increments.sum(-2, keepdim=True).to(low.dtype), grid.n).mean(-1)
        return torch.exp(-1j * (self.t_end * rates + nn.functional.pad(kick, (1, 0))))

    def forward(self, u: Tensor, increments: Tensor, areas: Tensor) -> Tensor:
        with own_precision(u.device):
            v, used = to_modes(u), slice(self.coarse.noise.channels(self.coarse.grid).size)
            low, high, increments = cut(v, self.points), v[..., self.high], increments[..., used]
            turns, path = self._turns(low, high, increments), self.path(increments, areas[..., used])
            dt = self.t_end / self.steps
            low = to_modes(solve(self.coarse, to_grid(low), self.t_end, dt, GaussSplitting(), path, watch=False).final)
            rising, falling = (turns[..., :1] * low).tensor_split([self.high.start], -1)
            return to_grid(torch.cat([rising, turns[..., 1:] * constant(self.high_flow, u) * high, falling], -1))
