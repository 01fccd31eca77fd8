"""Statistics of a residual, one for each coordinate of a fit: from (batch, count, entries) to (..., coordinates).

They are the scores of a Gaussian likelihood. Any other choice would give a consistent estimate too; these give it the
least variance where that likelihood is right. `shifts` (coordinates, batch, entries) are the calm run's derivatives.
"""

import torch
from torch import Tensor

from ...model.fourier import abs2
from ..base.data import Batch
from .forecast import Forecast, white_like
from .response import jacobian, reals

FOR_CURVATURE = 8  # simulations
MARGIN = 0.01  # of each entry's variance is taken as unexplained, so that no direction is trusted without limit
MARGIN_OF_A_BASIS = 0.1  # whose few functions leave most directions empty


def scatter(scores: Tensor) -> Tensor:
    """Their covariance over the draws, summed over the batch."""
    centred = (scores - scores.mean(1, keepdim=True)).flatten(0, 1)
    return centred.T @ centred / (scores.shape[1] - 1)


def along(weighted: Tensor, shifts: Tensor) -> Tensor:
    return weighted @ reals(shifts).permute(1, 2, 0)


class PerMode:
    """Takes the entries of a residual as independent.

    Args:
        variance: (batch, entries).
        gains: its derivatives, (coordinates, entries), for a transition whose `levels` (batch,) is 1.
    """

    def __init__(self, variance: Tensor, gains: Tensor, levels: Tensor, shifts: Tensor) -> None:
        self.weights, self.gains, self.levels = 1 / variance[:, None], gains.T, levels[:, None, None]
        self.shifts, self.parts = shifts, 1 + shifts.is_complex()

    def linear(self, residuals: Tensor, shifts: Tensor) -> Tensor:
        return self.parts * along(reals(self.weights * residuals), shifts)

    def __call__(self, residuals: Tensor) -> Tensor:
        squares = self.levels * abs2(self.weights * residuals) @ self.gains
        return self.parts / 2 * squares + self.linear(residuals, self.shifts)


class Matched:
    """Uses the correlations between entries as well, which the adjoint gives at the cost of one run for each.

    On rough data a strong mode of the noise stirs every mode of the state. This sees the weak ones behind it. The
    strong one also bends the response, so each residual is first straightened: the solver is run on the noise that
    best explains it, and whatever that run adds beyond first order is taken away.

    Args:
        probe: the equation, with white noise in place of the learned one.
        strengths, gains: of the noise's channels against those of the probe, and their derivatives.
        known: the variance of each entry that is not the noise's.
    """

    def __init__(
        self, probe: Forecast, batch: Batch, strengths: Tensor, gains: Tensor, shifts: Tensor, known: Tensor, seed: int
    ) -> None:
        self.probe, self.batch, self.calm = probe, batch, reals(calm := probe.calm(batch))
        self.strengths, self.gains, self.shifts = strengths, gains.flatten(1).T, shifts
        response = jacobian(probe, batch)
        self.response, self.channels, self.parts = response.flatten(2), response.shape[2:], 1 + calm.is_complex()
        covariance = self._coloured(response).flatten(2) @ self.response.mT
        self.variance, known = covariance.diagonal(0, 1, 2), known.repeat_interleave(self.parts, -1) / self.parts

        margin = MARGIN if strengths.ndim == 1 else MARGIN_OF_A_BASIS

        def weights(unexplained: Tensor) -> Tensor:
            diagonal = self._pooled(unexplained.square().mean(1)) + margin * self._pooled(self.variance) + known
            return torch.cholesky_inverse(torch.linalg.cholesky(covariance + diagonal.diag_embed()))

        normals = white_like(response[:, :1].expand(-1, FOR_CURVATURE, -1, -1), seed)
        if strengths.ndim == 1:
            normals = normals * strengths.sqrt()
        else:
            values, vectors = torch.linalg.eigh(strengths)
            normals = normals @ (vectors * values.clamp(min=0).sqrt()).T
        linear, curvature = self._bent(normals)
        self.first_weights = weights(curvature)
        self.is_bent = bool((self._pooled(curvature.square().mean(1)) / (self.variance + known)).mean() > MARGIN / 4)
        self.weights = weights(self._straightened(linear + curvature) - linear)

    def _pooled(self, variance: Tensor) -> Tensor:
        """Between the two parts of an entry, and a little among the transitions."""
        variance = variance.unflatten(-1, (-1, self.parts)).mean(-1).repeat_interleave(self.parts, -1)
        return 0.7 * variance + 0.3 * variance.mean(0)

    def _coloured(self, normals: Tensor) -> Tensor:
        return normals * self.strengths if self.strengths.ndim == 1 else normals @ self.strengths

    def _bent(self, normals: Tensor) -> tuple[Tensor, Tensor]:
        """The first-order response to these, and the rest."""
        linear = normals.flatten(2) @ self.response.mT
        return linear, reals(self.probe.driven(self.batch, normals)) - self.calm - linear

    def _pulled_back(self, weighted: Tensor) -> Tensor:
        return (weighted @ self.response).unflatten(-1, self.channels)

    def _straightened(self, residuals: Tensor) -> Tensor:
        if not self.is_bent:
            return residuals
        return residuals - self._bent(self._coloured(self._pulled_back(residuals @ self.first_weights)))[1]

    def linear(self, residuals: Tensor, shifts: Tensor) -> Tensor:
        return along(reals(residuals) @ self.weights, shifts)

    def __call__(self, residuals: Tensor) -> Tensor:
        return self._scores(self._straightened(reals(residuals)) @ self.weights)

    def fisher(self, count: int, seed: int) -> Tensor:
        """The information of its own Gaussian law, summed over the batch, from this many draws of that."""
        weighted = white_like(self.calm.expand(-1, count, -1), seed) @ torch.linalg.cholesky(self.weights).mT
        return scatter(self._scores(weighted))

    def _scores(self, weighted: Tensor) -> Tensor:
        z = self._pulled_back(weighted)
        squares = z.square().sum(2) if self.strengths.ndim == 1 else (z.mT @ z).flatten(2)
        scores = squares @ self.gains / 2 + along(weighted, self.shifts)
        scores[..., -1] = weighted.square().sum(-1) / (2 * self.parts)
        return scores
