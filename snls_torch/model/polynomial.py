"""A polynomial of tensors."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from torch import Tensor


@dataclass(frozen=True)
class Polynomial:
    """c0 + c1 k + c2 k^2 + ..., as a dispersion or a damping. A coefficient may be a tensor with batch axes."""

    coefficients: Sequence[Any]

    def __call__(self, k: Tensor) -> Tensor:
        value = 0 * k
        for c in reversed(list(self.coefficients)):
            value = value * k + (c.to(k.device)[..., None] if isinstance(c, Tensor) else c)
        return value
