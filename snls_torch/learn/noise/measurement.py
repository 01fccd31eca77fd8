"""White errors of measurement in whole states: each transition's estimate of what they add to a residual's mode."""

import numpy as np
import torch
from torch import Tensor

from ...equations.base import Equation
from ...model.fourier import abs2
from ..base.data import Batch, SnapshotData
from .forecast import Forecast, white_like


def mean_density(equation: Equation, u: Tensor) -> Tensor:
    return equation.density(u).mean(equation.grid.dims)


def floor_by_mass(equation: Equation, batch: Batch) -> Tensor:
    """If the equation conserves the mass, a change of that is an error of measurement and nothing else."""
    before, after = (mean_density(equation, batch[key]) for key in ("before", "after"))
    return (after - before) ** 2 / (after + before)


def floor_by_echo(reference: Forecast, data: SnapshotData, indices: np.ndarray, centred: Tensor) -> Tensor:
    """An error in a snapshot enters the residuals on either side of it, with opposite signs. Noise enters only one.

    `centred` are the residuals (batch, entries) less their means under the model.
    """
    batch, previous = data.transitions(indices), data.earlier(indices, 0, 1)
    distinct, place = np.unique(previous.clip(0), return_inverse=True)
    earlier = data.transitions(distinct)
    errors = reference.values(earlier, reference.residuals(earlier))[place, 0, 0]
    errors = errors * torch.from_numpy(previous >= 0).reshape(-1, *[1] * (errors.ndim - 1))
    calm, weights = reference.calm(batch), abs2(centred).mean(0).add(1e-100) ** -2
    weights = weights.clamp(max=float(weights.quantile(0.9)))  # an entry that nothing reaches must not decide alone

    def carried(errors: Tensor) -> Tensor:
        return (reference.calm(batch | {"before": batch["before"] + 1e-6 * errors}) - calm)[:, 0] / 1e-6

    white = white_like(calm, int(indices[0]))
    gain = (weights * abs2(carried(reference.values(batch, white)[:, 0, 0]))).sum() / (weights * abs2(white)).sum()
    echo = (weights * (centred.conj() * carried(errors)).real).sum(-1) / weights.sum()
    return -(1 + 1 / gain) * echo * len(indices) / max(1, int((previous >= 0).sum()))
