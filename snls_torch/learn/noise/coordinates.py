"""The unknowns of a fit as one vector, in which the variance of the noise is linear wherever it can be."""

import contextlib
import math
from collections.abc import Callable, Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from ...equations.base import Equation
from ...model.shells import has_noise, shell_means
from .covariances import FreeSpectrum
from .unknowns import POSITIVE, covariance_model, physical_parameters

NUDGE = 1e-6  # of a coordinate's size, for a derivative
ROUND_OFF = 1e-13  # of a result. A smaller change is none.
TINY = 1e-14  # of the largest variance, for one that is zero


class _Block(NamedTuple):
    values: Tensor  # a view of a parameter
    kind: str  # "squares" of exp(values), "variance" and "shape" of the noise, a "coefficient", or the "floor"
    name: str = ""  # of a physical parameter


class Coordinates:
    """The last is `floor`, the variance that errors of measurement add to each entry of a residual.

    Args:
        span: the time over which the data follow a state. With it, a coefficient that is zero has a size.
    """

    def __init__(self, equation: Equation, span: float, floor: float) -> None:
        self.span, self._floor, model = span, torch.tensor([floor], dtype=torch.float64), covariance_model(equation)
        learned = model.named_parameters() if model else ()
        self.blocks = [
            _Block(p.detach().view(-1), "squares" if key.startswith("log_") else "shape") for key, p in learned
        ]
        if isinstance(model, FreeSpectrum):  # the Nyquist mode has no noise
            noisy = int(shell_means(1.0 * has_noise(equation.grid), equation.grid).sum())
            self.blocks = [_Block(model.log_phi.detach()[:noisy], "squares")]
        for name, p in physical_parameters(equation).items():
            self.blocks.append(_Block(p.detach().view(-1), "variance" if name in POSITIVE else "coefficient", name))
        self.blocks.append(_Block(self._floor, "floor"))
        self.floor_size = floor

    @property
    def floor(self) -> float:
        return float(self._floor)

    @floor.setter
    def floor(self, value: float) -> None:
        self._floor.fill_(value)

    def of_kind(self, *kinds: str) -> Tensor:
        return torch.tensor([block.kind in kinds for block in self.blocks for _ in range(len(block.values))])

    def _parts(self, vector: Tensor) -> Iterator[tuple[_Block, Tensor]]:
        return zip(self.blocks, vector.split([len(block.values) for block in self.blocks]), strict=True)

    def by_name(self, vector: Tensor) -> dict[str, Tensor]:
        return {block.name: own for block, own in self._parts(vector) if block.name}

    def get(self) -> Tensor:
        return torch.cat([(2 * values).exp() if kind == "squares" else values for values, kind, _ in self.blocks])

    def _largest(self, vector: Tensor) -> Tensor:
        """For each coordinate, the largest of its block, or of all squares."""
        largest = torch.cat([own.abs().max().expand(len(own)) for _, own in self._parts(vector)]) + 1e-100
        return torch.where(squares := self.of_kind("squares"), (squares * largest).max(), largest)

    def set(self, vector: Tensor) -> None:
        """A variance is kept above zero."""
        least = torch.where(self.of_kind("squares", "variance"), TINY * self._largest(vector), -math.inf)
        least[-1] = 0
        for (values, kind, _), own in self._parts(torch.maximum(vector, least)):
            values.copy_(own.log() / 2 if kind == "squares" else own)

    def sizes(self) -> Tensor:
        """How much of a change in each would be large."""
        least = {"shape": 1.0, "coefficient": 0.01 / self.span, "floor": self.floor_size}
        leasts = [least.get(block.kind, 0.0) for block in self.blocks for _ in range(len(block.values))]
        return torch.maximum(self._largest(self.get()), self._floor.new_tensor(leasts))

    @contextlib.contextmanager
    def moved(self, index: int, step: float) -> Iterator[None]:
        kept, vector = [block.values.clone() for block in self.blocks], self.get()
        vector[index] += step
        self.set(vector)
        try:
            yield
        finally:
            for block, values in zip(self.blocks, kept, strict=True):
                block.values.copy_(values)

    def derivatives(
        self, function: Callable[[], Tensor], chosen: Tensor | None = None, base: Tensor | None = None
    ) -> Tensor:
        """(coordinates, ...), by differences from `base`, its present value. Those not `chosen` get zeros."""
        base, steps = function() if base is None else base, (NUDGE * self.sizes()).tolist()
        found = base.new_zeros(len(steps), *base.shape)
        for index in range(len(steps)) if chosen is None else chosen.nonzero()[:, 0].tolist():
            with self.moved(index, steps[index]):
                change = function() - base
            found[index] = change / steps[index] * bool(change.abs().max() > ROUND_OFF * base.abs().max())
        return found
