"""One step, in plain torch. The torch back end runs it, and the fused one records it."""

from collections.abc import Callable
from typing import Any, NamedTuple, Self

from torch import Tensor

from ..equations.base import Equation
from ..equations.maps.spectral import constant
from ..model.fourier import abs2
from ..model.grid import Grid, wavenumbers
from ..model.noise import FlowNoise, Noise
from ..model.precision import widened
from ..schemes.base import Iterate, Scheme, Terms


class Inputs(tuple[Any, ...]):
    """All that a leg is differentiable in, besides its first state. Axis 0 has size 1 or `batch`.

    The equation's coefficients come first, and then these, each of which may be None:

        amplitude  (batch, ...): `Noise.amplitude`
        potential  (batch, 1 or steps, moments, n): the Legendre moments of V dt
        recorded   (batch, steps, moments * copies, channels)
    """

    LAST = ("amplitude", "potential", "recorded")
    coefficients = property(lambda self: self[:-3])
    amplitude, potential, recorded = (property(lambda self, i=i: self[i]) for i in (-3, -2, -1))  # type: ignore[misc]

    def __new__(cls, *tensors: Any) -> Self:
        return super().__new__(cls, tensors)

    def with_steps(self, potential: Tensor | None, recorded: Tensor | None) -> "Inputs":
        return Inputs(*self[:-2], potential, recorded)

    def window(self, begin: int, end: int) -> "Inputs":
        """Views of the inputs of these steps."""
        return self.with_steps(*[x if x is None or x.shape[1] == 1 else x[:, begin:end] for x in self[-2:]])


class Maps(NamedTuple):
    own: Any  # the scheme's
    k: Tensor


class Forcing(NamedTuple):
    terms: Terms  # what the scheme is given
    potential: Tensor | None  # V dt, as far as it acts on either side of the scheme
    increments: Tensor | None  # of a `FlowNoise`


class Step(NamedTuple):
    """The scheme between two halves of what is split off.

    Rounded multipliers and twiddles are biased, so in single precision the mass would leak at a steady rate. Such a
    state is therefore widened for each step, and rounded once after it.
    """

    scheme: Scheme
    equation: Equation
    dt: float
    noise: Noise | None
    wide: bool  # whether the states are in single precision and the work is in double

    @property
    def grid(self) -> Grid:
        return self.equation.grid

    @property
    def names(self) -> tuple[str, ...]:
        """Of the `Inputs`."""
        return *(f"coefficient {name}" for name in self.equation.coefficient_names), *Inputs.LAST

    @property
    def invertible(self) -> bool:
        return self.scheme.invertible and self.equation.reversible

    @property
    def order(self) -> int:
        """Symmetric splitting has order 2, whatever lies between its halves."""
        order, has_potential = self.scheme.order(noisy=self.noise is not None), self.equation.potential is not None
        return min(order, 2) if self.equation.terms or (has_potential and self.scheme.outside == "all") else order

    def _working(self, x: Any) -> Any:
        return widened(x) if self.wide else x

    def _for_rows(self, x: Any) -> Any:
        return x.unsqueeze(-2) if x is not None and self.equation.components else x

    def maps(self, like: Tensor) -> Maps:
        like = self._working(like.new_empty(0, dtype=like.dtype.to_complex()))
        return Maps(self.scheme.maps_for(self.equation, self.dt, like), constant(wavenumbers(self.grid), like))

    def forcing(self, inputs: Inputs, drawn: Tensor | None, maps: Maps) -> Forcing:
        """From the window of the inputs and of the draws that holds just this step."""
        equation, noise, moments, source, increments = self.equation, self.noise, self.scheme.moments, None, None
        values = map(self._working, inputs.coefficients)
        c = equation.against_states(dict(zip(equation.coefficient_names, values, strict=True)))
        outside, w = (None, None) if inputs.potential is None else self._split(self._working(inputs.potential[:, 0]))
        draws = inputs.recorded if drawn is None else drawn
        if noise is not None and inputs.amplitude is not None and draws is not None:
            field = self._working(noise.field(inputs.amplitude, draws[:, 0], self.grid.n))
            if isinstance(noise, FlowNoise):
                increments = field[:, 0]
            elif noise.additive:
                source = field.unflatten(1, (moments, equation.fields)) if equation.components else field
            else:
                w = field if w is None else w + field
        lam = c.lam if "lam" in c else maps.k.new_ones(1, *[1] * len(equation.shape))
        w = lam.new_zeros(1, moments, self.grid.n) if w is None else w
        terms = Terms(self.dt * lam, self._for_rows(w), source).of_step(self.dt, c, maps.k)
        return Forcing(terms, self._for_rows(outside), increments)

    def _split(self, potential: Tensor) -> tuple[Tensor | None, Tensor | None]:
        if self.scheme.outside == "mean":  # which only turns the phase, so that splitting it off is exact
            mean = potential.mean(-1, keepdim=True)
            return mean[:, 0], potential - mean
        return (potential[:, 0], None) if self.scheme.outside == "all" else (None, potential)

    def take(self, u: Tensor, forcing: Forcing, maps: Maps, iterate: Iterate) -> Tensor:
        return self._around(self.scheme.step, 0.5, u, forcing, maps, iterate)

    def undo(self, u: Tensor, forcing: Forcing, maps: Maps, iterate: Iterate) -> Tensor:
        return self._around(self.scheme.unstep, -0.5, u, forcing, maps, iterate)

    def _around(
        self, middle: Callable[..., Tensor], share: float, u: Tensor, forcing: Forcing, maps: Maps, iterate: Iterate
    ) -> Tensor:
        def noise_flow(u: Tensor) -> Tensor:
            if forcing.increments is None or not isinstance(self.noise, FlowNoise):
                return u
            return self.noise.flow(u, share * forcing.increments, maps.k)

        def split_off(u: Tensor) -> Tensor:
            return self.equation.split_off(u, forcing.potential, self.dt, share)

        before = self._working(u)
        after = noise_flow(split_off(middle(split_off(noise_flow(before)), forcing.terms, maps.own, iterate)))
        if after.is_complex() and not u.is_complex():
            raise TypeError(f"A step of the real equation {type(self.equation).__name__} gave a complex state.")
        if not self.wide:
            return after
        conserves = self.scheme.conserves_mass and (self.noise is None or self.noise.conserves_mass)
        return (_with_mass_of(before, after) if conserves else after).to(u.dtype)


def _with_mass_of(before: Tensor, after: Tensor) -> Tensor:
    """An iteration that stops at single precision's tolerance always errs the same way. This takes that back."""
    wanted, found = (abs2(u.detach()).sum([*range(1, u.ndim)], keepdim=True) + 1e-200 for u in (before, after))
    return after * (wanted / found).sqrt()
