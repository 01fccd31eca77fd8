"""One step, in plain torch. The torch back end runs it, and the fused one records it."""

from collections.abc import Callable
from typing import Any, NamedTuple

from torch import Tensor

from ..equations.base import Equation, Iterate, Move, Part
from ..equations.maps.spectral import added, wave_vector
from ..equations.profiles import gathered
from ..equations.terms.base import Role
from ..model.fourier import abs2, each_axis
from ..model.grid import Grid
from ..model.noise import FlowNoise, Noise
from ..model.precision import widened
from ..schemes.base import Scheme, Terms, combined
from ..schemes.splitting import GAUSS_KICKS
from .inputs import AMPLITUDE, COEFFICIENT, DRAWS, DRIVE, TABLE, Inputs, of_kind


class Maps(NamedTuple):
    own: Any  # the scheme's
    k: Any


class Forcing(NamedTuple):
    terms: Terms  # what the scheme is given
    outer: list[tuple[Any, Any]]  # the w and the source that act before the scheme, and those after it
    flows: list[tuple[FlowNoise, Tensor]]  # with their increments


class Step(NamedTuple):
    """The scheme between two halves of what is split off.

    Rounded multipliers and twiddles are biased, so in single precision the mass would leak at a steady rate. Such a
    state is therefore widened for each step, and rounded once after it.
    """

    scheme: Scheme
    equation: Equation
    dt: float
    noises: tuple[Noise, ...]
    inside: frozenset[str]  # `Scheme.inside`
    wide: bool = False  # whether the states are in single precision and the work is in double
    backwards: bool = False  # in time. Taking such a step is undoing the one that ends where it begins.

    @property
    def grid(self) -> Grid:
        return self.equation.grid

    @property
    def invertible(self) -> bool:
        return self.scheme.invertible and self.equation.reversible

    @property
    def order(self) -> int:
        """Symmetric splitting has order 2, whatever lies between its halves."""
        order, drives = self.scheme.order(noisy=bool(self.noises)), self.equation.drives
        split = {*self.equation.roles, *{"lam"} & drives.keys()} - {*self.inside, "response", "weight"}
        return min(order, 2) if split or ("potential" in drives and self.scheme.outside == "all") else order

    def _working(self, x: Any) -> Any:
        return widened(x) if self.wide else x

    def _for_rows(self, x: Any) -> Any:
        return x.unsqueeze(self.equation.row_axis) if x is not None and self.equation.components else x

    def maps(self, like: Tensor) -> Maps:
        like = self._working(like.new_empty(0, dtype=like.dtype.to_complex()))
        return Maps(self.scheme.maps_for(self.equation, self.dt, like), wave_vector(self.grid, like))

    def forcing(self, inputs: Inputs, maps: Maps) -> Forcing:
        """From the window of the inputs that holds just this step, with its draws."""
        equation, inside = self.equation, self.inside
        c = equation.against_states({name: self._working(x) for name, x in of_kind(inputs, COEFFICIENT).items()})
        c = c.also(**{name: self._working(x) for name, x in of_kind(inputs, TABLE).items()})
        c = c.also(
            **{role: equation.total(role, maps.k, c) for role in ("response", "weight") if role in equation.roles}
        )
        drives = gathered({name: self._working(x[:, 0]) for name, x in of_kind(inputs, DRIVE).items()})
        outer_w, inner_w = map(self._for_rows, self._split(drives.get("potential")))
        source = 1j * drives["source"] if "source" in drives else None
        outer_source, inner_source = (None, source) if "source" in inside else (combined(source, [1.0]), None)
        w, source, flows = self._noise(inputs)
        outer = [tuple(None if x is None else 0.5 * x for x in (outer_w, outer_source))] * 2
        if "noise" in inside:
            inner_w, inner_source = added(inner_w, w), added(inner_source, source)
        else:
            outer = [tuple(map(added, outer[0], (combined(w, at), combined(source, at)))) for at in GAUSS_KICKS]

        def values(role: Role, x: Tensor) -> Any:
            return equation.total(role, x, c) if role in inside else None

        lam = c.lam if "lam" in c else each_axis(maps.k)[0].new_ones(1, *[1] * len(equation.shape))
        strength = drives["lam"][:, 0] if "lam" in drives else self.dt * lam
        extent = self.grid.shape if self.grid.ndim == 1 else [1] * self.grid.ndim
        has_w = inner_w is not None
        if inner_w is None:
            inner_w = self._for_rows(lam.new_zeros(1, self.scheme.moments, *extent))
        terms = Terms(
            strength,
            inner_w,
            inner_source,
            dt=self.dt,
            c=c,
            k=maps.k,
            has_w=has_w,
            strengths=drives.get("lam"),
            values=values if equation.terms else None,
        )
        return Forcing(terms, outer, flows)  # type: ignore[arg-type]

    def _noise(self, inputs: Inputs) -> tuple[Any, Any, list[tuple[FlowNoise, Tensor]]]:
        """The moments of the multiplicative noises and of the additive ones, and the increments of the others."""
        equation, w, source, flows = self.equation, None, None, []
        for j, noise in enumerate(self.noises):
            field = noise.field(inputs[f"{AMPLITUDE}{j}"], inputs[f"{DRAWS}{j}"][:, 0], self.grid.n)
            field = self._working(field)
            if isinstance(noise, FlowNoise):
                flows.append((noise, field[:, 0]))
            elif noise.additive:
                source = added(source, field.unflatten(1, (-1, equation.fields)) if equation.components else field)
            else:
                w = added(w, self._for_rows(field))
        return w, source, flows

    def _split(self, potential: Tensor | None) -> tuple[Tensor | None, Tensor | None]:
        if potential is None or self.scheme.outside == "none":
            return None, potential
        if self.scheme.outside == "mean":  # which only turns the phase, so that splitting it off is exact
            mean = potential.mean(-1, keepdim=True)
            return mean[:, 0], potential - mean
        return potential[:, 0], None

    def take(self, u: Tensor, forcing: Forcing, maps: Maps, iterate: Iterate) -> Tensor:
        return self._around(-1 if self.backwards else 1, u, forcing, maps, iterate)

    def undo(self, u: Tensor, forcing: Forcing, maps: Maps, iterate: Iterate) -> Tensor:
        return self._around(1 if self.backwards else -1, u, forcing, maps, iterate)

    def collapsed(self, u: Tensor, forcing: Forcing) -> Tensor | None:
        """Positive for each state that has, or None if none can."""
        if not self.equation.can_collapse:
            return None
        terms = forcing.terms
        return self.equation.collapsed(self._working(u.detach()), terms.c.also(lam=terms.strength / self.dt), self.dt)

    def _around(self, sign: int, u: Tensor, forcing: Forcing, maps: Maps, iterate: Iterate) -> Tensor:
        terms, share = forcing.terms, 0.5 * sign

        def flow(noise: FlowNoise, increments: Tensor) -> Move:
            return lambda u: noise.flow(u, share * increments, maps.k)

        def half(outer: Any) -> "list[Move]":
            w, source = (x if x is None or sign > 0 else -x for x in outer)
            part = Part(share * self.dt, terms.strength, w, source, terms.c, maps.k, iterate)
            return [flow(*pair) for pair in forcing.flows] + self.equation.split_off(part, self.inside)

        def middle(before: Tensor) -> Tensor:
            method: Callable[..., Tensor] = self.scheme.step if sign > 0 else self.scheme.unstep
            after = method(before, terms, maps.own, iterate)
            return _with_mass_of(before, after) if self.wide and self._scheme_keeps_mass() else after

        first, second = map(half, forcing.outer[::sign])
        after = self._working(u)
        for move in (*first, middle, *second[::-1]):
            after = move(after)
        if after.is_complex() and not u.is_complex():
            raise TypeError(f"A step of the real equation {type(self.equation).__name__} gave a complex state.")
        return after.to(u.dtype) if self.wide else after

    def _scheme_keeps_mass(self) -> bool:
        """Itô's correction is always split off."""
        is_closed = self.equation.roles.isdisjoint(self.inside & {"source", "decay"})
        return self.scheme.conserves_mass and is_closed and all(x.conserves_mass or x.is_ito for x in self.noises)


def _with_mass_of(before: Tensor, after: Tensor) -> Tensor:
    """An iteration that stops at single precision's tolerance always errs the same way. This takes that back."""
    wanted, found = (abs2(u.detach()).sum([*range(1, u.ndim)], keepdim=True) + 1e-200 for u in (before, after))
    return after * (wanted / found).sqrt()
