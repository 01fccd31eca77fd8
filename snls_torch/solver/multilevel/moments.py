"""The mean and the variance of values that come in pieces."""

from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor


class Moments(NamedTuple):
    """In double precision, for each component."""

    paths: int = 0
    mean: Any = 0.0
    squares: Any = 0.0  # the sum of those of the deviations from the mean

    @staticmethod
    def of(values: Tensor) -> "Moments":
        """Along the first axis."""
        array = values.to(torch.promote_types(values.dtype, torch.float64)).numpy(force=True)
        return Moments(len(array), mean := array.mean(0), (abs(array - mean) ** 2).sum(0))

    def merged(self, other: "Moments") -> "Moments":
        """By the rule of Chan, Golub and LeVeque, in which nothing cancels."""
        paths, shift = self.paths + other.paths, other.mean - self.mean
        squares = self.squares + other.squares + abs(shift) ** 2 * (self.paths * other.paths / paths)
        return Moments(paths, self.mean + shift * (other.paths / paths), squares)

    @property
    def variance(self) -> np.ndarray:
        """Paths that all agree exactly may have missed a rare event. They count as if one had differed by 1."""
        return np.asarray((self.squares + (self.paths > 1 and not np.any(self.squares))) / max(1, self.paths - 1))
