"""Quadratic statistics of a residual, one for each mode of the noise.

They are the scores of a Gaussian likelihood whose covariance is that of the first-order response. Any other choice
would give a consistent estimate too; these give it the least variance where that response is right.
"""

import torch
from torch import Tensor

from ...model.fourier import abs2, to_modes
from ...model.grid import Grid
from ..base.data import Batch
from .response import calm_path, response


class PerMode:
    """Takes the modes of a residual as independent, with the given variances (batch, n)."""

    def __init__(self, batch: Batch, observed: Tensor, variance: Tensor) -> None:
        self.weights = response(batch, observed) / variance.square()[..., None]  # on each |r_k|^2: (batch, n, modes)

    def __call__(self, residuals: Tensor) -> Tensor:
        """The mean (batch, modes) over residuals (batch, count, n)."""
        return torch.einsum("ikl,ik->il", self.weights, abs2(residuals).mean(1))


class Matched:
    """Uses the correlations between modes as well, at O(n^3) for each transition.

    On rough data a strong mode of the noise stirs every mode of the state. This sees the weak ones behind it.

    Args:
        squares: phi^2.
        unexplained: (batch, n), the variance that the first-order response may miss.
    """

    def __init__(self, batch: Batch, observed: Tensor, grid: Grid, squares: Tensor, unexplained: Tensor) -> None:
        u, to_come, weights = calm_path(batch, observed, grid)
        u = u * weights.sqrt()
        modes = torch.arange(len(squares))[:, None]
        waves = torch.view_as_real(torch.exp(1j * modes * grid.dk * grid.x) * (1 + (modes > 0)).double().sqrt()).mT
        # The residual of a unit kick by each mode's cosine and sine at each node: (batch, 2n, modes * 2 * nodes).
        kicked = -1j * to_come[:, None, None] * to_modes(waves[:, :, None] * u[:, None, None])
        columns = torch.view_as_real(kicked).flatten(-2).flatten(1, 3).mT
        covariance = columns * squares.repeat_interleave(2 * u.shape[1]) @ columns.mT
        covariance += torch.diag_embed(unexplained.repeat_interleave(2, -1) / 2)
        self.modes, self.filters = len(squares), torch.cholesky_inverse(torch.linalg.cholesky(covariance)) @ columns
        self.weights = self._by_mode(self.filters.square()).unflatten(1, (-1, 2)).mean(2)

    def _by_mode(self, values: Tensor) -> Tensor:
        return values.unflatten(-1, (self.modes, -1)).sum(-1) / 2

    def __call__(self, residuals: Tensor) -> Tensor:
        return self._by_mode((torch.view_as_real(residuals).flatten(-2) @ self.filters).square().mean(1))
