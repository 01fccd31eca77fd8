"""White errors of measurement in whole states: each transition's estimate of what they add to a residual's mode."""

import numpy as np
from torch import Tensor

from ...model.fourier import abs2
from ..base.data import SnapshotData
from .forecast import Forecast, white_like


def floor_by_echo(reference: Forecast, data: SnapshotData, indices: np.ndarray, centred: Tensor) -> Tensor:
    """An error in a snapshot enters the residuals on either side of it, with opposite signs. Noise enters only one.

    `centred` are the residuals (batch, entries) less their means under the model.
    """
    batch, (earlier, spread) = data.transitions(indices), data.neighbours(indices, 0, 1)
    errors = spread(reference.values(earlier, reference.residuals(earlier))[:, 0, 0])
    calm, weights = reference.calm(batch), abs2(centred).mean(0).add(1e-100) ** -2
    weights = weights.clamp(max=float(weights.quantile(0.9)))  # an entry that nothing reaches must not decide alone

    def carried(errors: Tensor) -> Tensor:
        return (reference.calm(batch | {"before": batch["before"] + 1e-6 * errors}) - calm)[:, 0] / 1e-6

    white = white_like(calm, int(indices[0]))
    gain = (weights * abs2(carried(reference.values(batch, white)[:, 0, 0]))).sum() / (weights * abs2(white)).sum()
    echo = (weights * (centred.conj() * carried(errors)).real).sum(-1) / weights.sum()
    return -(1 + 1 / gain) * echo * len(indices) / max(1, int((data.earlier(indices, 0, 1) >= 0).sum()))
