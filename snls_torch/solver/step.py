"""One step, in plain torch. The torch back end runs it, and the fused one records it."""

from collections.abc import Callable
from typing import Any, NamedTuple

from torch import Tensor

from ..equations.maps.spectral import kick
from ..equations.terms import LocalPotential
from ..model.fourier import abs2
from ..model.grid import Grid
from ..model.noise import Noise
from ..model.precision import widened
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


class Forcing(NamedTuple):
    terms: Terms  # what the scheme is given
    outside: Tensor | None  # V dt, as far as it acts on either side of the scheme: (batch, n or 1)


class Step(NamedTuple):
    """The scheme between two halves of what is split off.

    Rounded multipliers and twiddles are biased, so in single precision the mass would leak at a steady rate. A
    complex64 state is therefore widened for each step, and rounded once after it.
    """

    scheme: Scheme
    grid: Grid
    dt: float
    noise: Noise | None
    local: tuple[LocalPotential, ...]  # the equation's further terms
    wide: bool  # whether the states are complex64 and the work is in complex128

    def order(self, has_potential: bool) -> int:
        """Symmetric splitting has order 2, whatever lies between its halves."""
        order = self.scheme.order(noisy=self.noise is not None)
        return min(order, 2) if self.local or (has_potential and self.scheme.outside == "all") else order

    def _working(self, x: Any) -> Any:
        return widened(x) if self.wide else x

    def maps(self, like: Tensor) -> Any:
        return self.scheme.maps(self.grid, self.dt, self._working(like))

    def forcing(self, inputs: Inputs, drawn: Tensor | None) -> Forcing:
        """From the window of the inputs and of the draws that holds just this step."""
        lam, source = self._working(inputs.lam), None
        outside, w = (None, None) if inputs.potential is None else self._split(self._working(inputs.potential[:, 0]))
        draws = inputs.recorded if drawn is None else drawn
        if self.noise is not None and inputs.amplitude is not None and draws is not None:
            field = self._working(self.noise.field(inputs.amplitude, draws[:, 0], self.grid.n))
            w, source = (w, field) if self.noise.additive else (field if w is None else w + field, None)
        if w is None:
            w = lam.new_zeros(1, self.scheme.moments, self.grid.n)
        return Forcing(Terms(self.dt * lam[:, None], w, source), outside)

    def _split(self, potential: Tensor) -> tuple[Tensor | None, Tensor | None]:
        if self.scheme.outside == "mean":  # which only turns the phase, so that splitting it off is exact
            mean = potential.mean(-1, keepdim=True)
            return mean[:, 0], potential - mean
        return (potential[:, 0], None) if self.scheme.outside == "all" else (None, potential)

    def take(self, u: Tensor, forcing: Forcing, maps: Any, iterate: Iterate) -> Tensor:
        return self._around(self.scheme.step, 0.5, u, forcing, maps, iterate)

    def undo(self, u: Tensor, forcing: Forcing, maps: Any, iterate: Iterate) -> Tensor:
        return self._around(self.scheme.unstep, -0.5, u, forcing, maps, iterate)

    def _around(
        self, middle: Callable[..., Tensor], share: float, u: Tensor, forcing: Forcing, maps: Any, iterate: Iterate
    ) -> Tensor:
        before = self._working(u)
        after = middle(self.half(before, forcing.outside, share), forcing.terms, maps, iterate)
        after = self.half(after, forcing.outside, share)
        if not self.wide:
            return after
        conserves = self.scheme.conserves_mass and (self.noise is None or self.noise.conserves_mass)
        return (_with_mass_of(before, after) if conserves else after).to(u.dtype)

    def half(self, u: Tensor, outside: Tensor | None, share: float) -> Tensor:
        """What is split off, over a share of the step. Each part keeps |u|, so their order does not matter."""
        for term in self.local:
            u = term.flow(u, self.dt, share)
        return u if outside is None else kick(u, share * outside, None)


def _with_mass_of(before: Tensor, after: Tensor) -> Tensor:
    """An iteration that stops at single precision's tolerance always errs the same way. This takes that back."""
    wanted, found = (abs2(u.detach()).sum(-1, keepdim=True) + 1e-200 for u in (before, after))
    return after * (wanted / found).sqrt()
