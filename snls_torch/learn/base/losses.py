"""Losses. `observed` is (batch, n), and `simulated` is (batch, simulations, n): draws of it under the model."""

import torch
from torch import Tensor

from ...model.fourier import abs2


def whittle_loss(observed: Tensor, simulated: Tensor, floor: Tensor | float = 0.0) -> Tensor:
    """The Gaussian negative log-likelihood of independent modes, whose variances are simulated, plus `floor`.

    Differentiating that likelihood as it stands is biased by 1 / simulations. The gradient here takes the misfit from
    one half of the simulations and its weight from the other, so its mean is zero at the true noise.
    """
    if simulated.shape[1] < 8 or simulated.shape[1] % 2:
        raise ValueError(f"The Whittle loss needs an even number of simulations, at least 8, not {simulated.shape[1]}.")
    halves, power = simulated.unflatten(1, (2, -1)), abs2(observed.detach()).unsqueeze(1)
    variance = abs2(halves).mean(2) + floor + torch.finfo(power.dtype).tiny ** 0.25
    other_variance, other_mean = variance.detach().flip(1), halves.detach().mean(2).flip(1)
    of_noise = (power - other_variance) / variance
    of_mean = abs2(observed.unsqueeze(1) - other_mean) / variance.detach()
    surrogate, pooled = (of_noise + of_mean).mean(), variance.detach().mean(1, keepdim=True)
    return (pooled.log() + power / pooled).mean() + (surrogate - surrogate.detach())


def energy_score(observed: Tensor, simulated: Tensor) -> Tensor:
    """E|X - y| - E|X - X'| / 2 (Gneiting and Raftery): least in the mean when the law of X is that of y.

    The norm is over the last axis. With a further axis before it, this is the mean of that many scores.
    """
    count = simulated.shape[1]
    if count < 2:
        raise ValueError("The energy score needs at least 2 simulations.")
    first, second = torch.triu_indices(count, count, 1, device=simulated.device)
    to_data = torch.linalg.vector_norm(simulated - observed.unsqueeze(1), dim=-1)
    return to_data.mean() - torch.linalg.vector_norm(simulated[:, first] - simulated[:, second], dim=-1).mean() / 2


def relative_error(prediction: Tensor, truth: Tensor) -> Tensor:
    """Each state's L2 error over its norm."""
    norms = torch.linalg.vector_norm(truth, dim=-1)
    return torch.linalg.vector_norm(prediction - truth, dim=-1) / torch.where(norms > 0, norms, 1)
