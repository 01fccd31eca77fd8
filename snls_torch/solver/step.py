"""One step, in plain torch. The torch back end runs it, and the fused one records it."""

from typing import Any, NamedTuple

from torch import Tensor

from ..equations.terms import LocalPotential
from ..model.grid import Grid
from ..model.noise import Noise
from ..schemes.base import Iterate, Scheme, Terms


class Inputs(NamedTuple):
    """All that a leg is differentiable in, besides its first state. Axis 0 has size 1 or `batch`."""

    lam: Tensor  # (batch,)
    amplitude: Tensor | None  # (batch, ...): `Noise.amplitude`
    potential: Tensor | None  # (batch, 1 or steps, moments, n): the Legendre moments of V dt
    recorded: Tensor | None  # (batch, steps, moments, channels)

    def window(self, begin: int, end: int) -> "Inputs":
        """Views of the inputs of these steps."""

        def steps(tensor: Tensor | None) -> Tensor | None:
            return tensor if tensor is None or tensor.shape[1] == 1 else tensor[:, begin:end]

        return Inputs(self.lam, self.amplitude, steps(self.potential), steps(self.recorded))


class Step(NamedTuple):
    scheme: Scheme
    grid: Grid
    dt: float
    noise: Noise | None
    local: tuple[LocalPotential, ...]  # the equation's further terms, which act for half a step on either side

    def maps(self, like: Tensor) -> Any:
        return self.scheme.maps(self.grid, self.dt, like)

    def terms(self, inputs: Inputs, drawn: Tensor | None) -> Terms:
        """From the window of the inputs and of the draws that holds just this step."""
        w, source = None if inputs.potential is None else inputs.potential[:, 0], None
        draws = inputs.recorded if drawn is None else drawn
        if self.noise is not None and inputs.amplitude is not None and draws is not None:
            field = self.noise.field(inputs.amplitude, draws[:, 0], self.grid.n)
            w, source = (w, field) if self.noise.additive else (field if w is None else w + field, None)
        if w is None:
            w = inputs.lam.new_zeros(1, self.scheme.moments, self.grid.n)
        return Terms(self.dt * inputs.lam[:, None], w, source)

    def take(self, u: Tensor, terms: Terms, maps: Any, iterate: Iterate) -> Tensor:
        return self._local(self.scheme.step(self._local(u, 0.5), terms, maps, iterate), 0.5)

    def undo(self, u: Tensor, terms: Terms, maps: Any, iterate: Iterate) -> Tensor:
        return self._local(self.scheme.unstep(self._local(u, -0.5), terms, maps, iterate), -0.5)

    def _local(self, u: Tensor, share: float) -> Tensor:
        for term in self.local:
            u = term.flow(u, self.dt, share)
        return u
