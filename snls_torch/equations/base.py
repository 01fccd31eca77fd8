"""The protocol between an equation and the solver."""

import dataclasses
import functools
from abc import ABC, abstractmethod
from collections.abc import Callable, Collection, Hashable
from typing import Any, ClassVar, NamedTuple, Self

import numpy as np
from torch import Tensor, nn

from ..model.checks import as_state, as_tensor, coefficient, hold
from ..model.fourier import abs2
from ..model.grid import Grid, on_cpu, require_line
from ..model.holder import Holder
from ..model.noise import AdditiveNoise, Noise, listed
from .coefficients import Coefficients, term_prefix
from .maps.spectral import added
from .profiles import Profile, on_points
from .signatures import warn_of_other_readings
from .terms.base import Role

Iterate = Callable[[Callable[[Tensor], Tensor], Tensor], Tensor]  # (update, first guess) -> fixed point
Multiplier = Tensor | tuple[tuple[Tensor, ...], ...]  # for each mode a factor, or a matrix on the components
Move = Callable[[Tensor], Tensor]


class Part(NamedTuple):
    """What acts over part of a step. Its tensors broadcast against states (batch, *shape)."""

    t: float  # how long it lasts. To undo it, this and the next three are negated.
    strength: Tensor  # lam t, or t if there is no coefficient `lam`
    w: Any  # kappa dW of a multiplicative noise, plus V t. In what is split off, it may be None.
    source: Tensor | None  # kappa dW of an additive noise, and a source, as `forced` takes them
    c: Coefficients
    k: Any  # the wavenumbers, as `Grid.k` has them
    iterate: Iterate


class Equation(Holder, ABC):
    """du = L u dt + N(u) dt + noise on a torus, with L diagonal in the modes.

    A subclass gives `linear_flow` and `local_flow`, in plain torch. Splitting then solves it, with kernels and
    gradients. Its methods read coefficients from their argument `c`, and never from `self`: that is how those get
    their batch axes, precision and gradients.

    Args:
        coefficients: real numbers, tensors with batch axes or parameters. They become attributes. One that is called
            `lam` is taken to be the factor of N.

    Attributes:
        components: the names of the state's rows, for states (*batch, rows, n). With none, they are (*batch, n).
            On a grid of several axes, its shape stands for n throughout.
        any_dimension: whether it takes such grids. Its `k` is then a tuple, as that of the grid is.
        separable: whether its linear flow, with plain numbers, is the product of those for each axis's `k` alone.
        linear: the coefficients that `linear_flow` reads. If they are plain numbers, it is computed only once.
        coefficient_axes: for a coefficient that is no scalar, how many axes follow its batch axes. The last has the
            length 1 or n.
        noises: the kinds that it takes.
        makes_its_noise: whether that follows from its coefficients, so that no other can take its place.
        takes_ito: whether it takes `calculus="ito"`, because it corrects for that or need not.
        has_exact_kicks: whether `local_flow` is exact without noise, and no source acts beside it.
        reversible: whether both flows are stable backwards in time. The adjoint then undoes steps, and need not
            replay them.
        iterates_in_single: whether a kernel in single precision can reach its tolerance with no iteration in double.
        offers: what it has for schemes that need more than the two flows. See `Scheme.needs`.
        kept_without_noise: which of "mass" and "energy" are.
        potential_weight: the factor of int V |u|^2 in its energy.
    """

    components: tuple[str, ...] = ()
    is_complex: ClassVar[bool] = True
    separable: ClassVar[bool] = False
    any_dimension: ClassVar[bool] = False
    linear: ClassVar[tuple[str, ...]] = ()
    coefficient_axes: ClassVar[dict[str, int]] = {}
    noises: ClassVar[tuple[type[Noise], ...]] = (AdditiveNoise,)
    makes_its_noise: ClassVar[bool] = False
    takes_ito: ClassVar[bool] = False
    reversible: bool = False
    has_exact_kicks: bool = False
    iterates_in_single: ClassVar[bool] = True
    offers: ClassVar[tuple[str, ...]] = ()
    kept_without_noise: ClassVar[tuple[str, ...]] = ()
    potential_weight: ClassVar[float] = 0.5
    grid: Grid
    noise: Any
    potential: Any
    terms: Any
    _names: tuple[str, ...]

    def __init_subclass__(cls, **options: Any) -> None:
        """What was true of the parent's flows need not be true of new ones."""
        super().__init_subclass__(**options)
        if {"linear_flow", "local_flow", "forced"} & vars(cls).keys():
            cls.offers, cls.reversible = vars(cls).get("offers", ()), vars(cls).get("reversible", False)
            for name in ("any_dimension", "separable", "has_exact_kicks"):
                setattr(cls, name, vars(cls).get(name, False))

    def __init__(self, grid: Grid, noise: Any = None, potential: Any = None, **coefficients: Any) -> None:
        super().__init__()
        if not isinstance(grid, Grid):
            raise TypeError(f"grid must be a Grid, such as Grid(256), not {type(grid).__name__}.")
        if not self.any_dimension:
            require_line(grid, type(self).__name__)
        self.grid, self.noise, self._names, self.terms = grid, noise, tuple(coefficients), ()
        self.check_noise()
        if isinstance(noise, list | tuple):
            self.noise = nn.ModuleList(noise) if noise else None
        for name, value in coefficients.items():
            if hasattr(Equation, name) or name in Equation.__annotations__:
                raise ValueError(f"A coefficient cannot be called {name!r}, which every equation has already.")
            hold(self, name, value)
        hold(self, "potential", potential, functions=True)
        if callable(potential):
            warn_of_other_readings(potential, ndim=grid.ndim)

    # The dynamics.

    @abstractmethod
    def linear_flow(self, k: Any, t: float, c: Coefficients) -> Multiplier:
        """exp(t L) at the wavenumbers `k`."""

    @abstractmethod
    def local_flow(self, u: Tensor, part: Part) -> Tensor:
        """The flow of N and of `part.w` over `part.t`: exact, or symmetric in time."""

    def forced(self, u: Tensor, source: Tensor) -> Tensor:
        """The state after an increment (batch, `fields`, n) of an additive noise."""
        return u + source

    def frequencies(self, k: Any, c: Coefficients) -> Tensor:
        """If it `offers` "rate": the Omega of a linear flow exp(-i Omega t)."""
        raise NotImplementedError(f"{type(self).__name__} has no frequencies.")

    def rate(self, v: Tensor, part: Part) -> Tensor:
        """If it `offers` "rate": from the modes of u, those of all that `kick` would add to first order in `part`."""
        raise NotImplementedError(f"{type(self).__name__} has no rate.")

    def split_off(self, part: Part, inside: Collection[str]) -> list[Move]:
        """The flows that act before a scheme, and in the opposite order after it. `inside` is `Scheme.inside`."""
        noise_alone = part._replace(t=0.0, strength=0 * part.strength)
        moves: list[Move] = [] if part.w is None else [lambda u: self.local_flow(u, noise_alone)]
        return moves if part.source is None else [functools.partial(self.forced, source=part.source), *moves]

    def total(self, role: Role, x: Any, c: Coefficients) -> Any:
        """The sum of the values of the `terms` that have this role, or None."""
        return added(*[term.value(x, c.of_term(j)) for j, term in enumerate(self.terms) if term.role == role])

    def resonance(self, dt: float, like: Tensor) -> Any:
        """A `Resonance`, if it `offers` "midpoint"."""
        raise NotImplementedError(f"{type(self).__name__} has no resonance map.")

    def stiffness(self, size: float) -> tuple[float, str] | None:
        """The rate of N for `lam = 1` on states of this largest modulus, and its formula. It is for advice alone."""
        return None

    @property
    def can_collapse(self) -> bool:
        """Whether a solution may shrink to a point in a finite time. Each step then asks if it has `collapsed`."""
        return False

    def collapsed(self, u: Tensor, c: Coefficients, dt: float) -> Tensor:
        """Positive for each of the states (batch, *shape) that has shrunk beyond what the grid or a step resolves."""
        raise NotImplementedError

    def review(self, u0: Tensor) -> None:
        """Warn of initial states that it will not take as they are."""

    # What is measured. These states are (..., *shape), in double precision.

    def amplitudes(self, u: Any) -> Any:
        """The rows (..., `fields`, n) that have a mass, a spectrum and a picture."""
        return u if self.components else u[..., None, *[slice(None)] * self.grid.ndim]

    def hamiltonian(self, u: Tensor, c: Coefficients) -> Tensor:
        """The energy, apart from that of a potential."""
        raise ValueError(f"{type(self).__name__} has no energy: it does not define hamiltonian(u, c).")

    def further_invariants(self, u: Tensor, c: Coefficients) -> dict[str, Tensor]:
        """Those beside the mass and the energy."""
        return {}

    @property
    def conserved(self) -> set[str]:
        """The invariants that are constant on every path of its noise."""
        return set() if self.is_noisy else {*self.kept_without_noise}

    @property
    def exponential(self) -> set[str]:
        """Those that are exp(`growth` t) times their first value on every path, and not constant."""
        return set()

    def growth(self, like: Tensor) -> Tensor:
        raise NotImplementedError

    def mean_laws(self, start: dict[str, Tensor], t: Tensor, c: Coefficients) -> dict[str, Tensor]:
        """The exact means at `t` of invariants that the noise changes, as far as they are known.

        Here each coefficient has just its own axes.
        """
        return {}

    # Initial data.

    def state_of(self, waves: np.ndarray) -> np.ndarray:
        """The state that complex waves (..., `fields`, n) stand for."""
        state = waves if self.components else waves.squeeze(self.row_axis)
        return state if self.is_complex else state.real

    def modes_in_use(self) -> Any:
        """1, or an array that is 0 at the modes which a state must not have."""
        return 1.0

    def soliton_at(self, y: np.ndarray, a: float, velocity: float) -> np.ndarray:
        """The solitary wave of width 1/a, at the distances `y` from its centre."""
        raise ValueError(f"{type(self).__name__} has no soliton. Use rough, smooth or plane-wave data, or your own.")

    # All that follows from the above.

    @property
    def shape(self) -> tuple[int, ...]:
        """Of one state."""
        return (len(self.components), *self.grid.shape) if self.components else self.grid.shape

    @property
    def row_axis(self) -> int:
        """The one before those of the grid."""
        return -1 - self.grid.ndim

    @property
    def fields(self) -> int:
        """How many independent fields a state holds. Each has its own additive noise and random data."""
        return len(self.components) or 1

    @property
    def is_noisy(self) -> bool:
        return bool(self.active_noises)

    @property
    def active_noises(self) -> list[Noise]:
        return [noise for noise in listed(self.noise) if not noise.is_silent]

    @property
    def roles(self) -> set[str]:
        """Those of its `terms`."""
        return {term.role for term in self.terms}

    @property
    def has_symbols(self) -> bool:
        """Whether its linear flow or its damping has a coefficient for each mode."""
        return False

    @property
    def obstacle(self) -> str:
        """What it has, if anything, that rules out the schemes which need its resonance maps."""
        return f"{self.grid.ndim} dimensions" * (self.grid.ndim > 1)

    def free_time(self, dt: float) -> float:
        """For the cubic NLS: the maps of d u_xx over `dt` are those of u_xx over this time."""
        return dt

    @property
    def drives(self) -> dict[str, Profile]:
        """What a step is given as moments over its time: "potential", "lam" or a term's source."""
        if self.potential is None:
            return {}
        return {"potential": Profile(self.potential, "the potential", self.grid, self.grid.shape)}

    @property
    def time_dependent(self) -> bool:
        return any(drive.time_dependent for drive in self.drives.values())

    def potential_values(self, like: Tensor, t: float | None = None) -> Tensor:
        """V on the grid, (..., n). Give `t` if the potential depends on time."""
        return self.drives["potential"].at(like, t)

    def one_row(self, u: Tensor) -> Tensor:
        """Of each state."""
        return u.select(self.row_axis, 0) if self.components else u

    def density(self, u: Tensor) -> Tensor:
        """Of the mass: (..., n)."""
        return abs2(self.amplitudes(u)).sum(self.row_axis)

    def integral(self, values: Tensor) -> Tensor:
        """Over the torus and the rows, of values (..., *shape) on any number of points."""
        count = values.shape[-self.grid.ndim :].numel()
        return self.grid.volume / count * values.sum(tuple(range(-len(self.shape), 0)))

    def as_state(self, value: Any, name: str = "u") -> Tensor:
        u, kind = as_tensor(value, name), type(self).__name__
        if u.is_complex() and not self.is_complex:
            raise ValueError(
                f"{name} is {u.dtype}, but a state of {kind} is real. Pass {name}.real, or give the equation in place "
                "of the grid to a function of snls.initial."
            )
        u = as_state(u, self.grid.n, name, self.is_complex)
        if self.components and u.shape[self.row_axis :] != self.shape:
            raise ValueError(
                f"{name} has shape {tuple(u.shape)}, but this {kind} has the fields {', '.join(self.components)}. "
                f"Stack them to (*batch, {', '.join(map(str, self.shape))}){self._other_fields(u)}."
            )
        return u

    def _other_fields(self, u: Tensor) -> str:
        return ""

    def check_noise(self) -> None:
        for noise in listed(self.noise):
            self._check_one(noise)

    def _check_one(self, noise: Any) -> None:
        kind = type(self).__name__
        if not isinstance(noise, Noise):
            raise TypeError(
                f"noise must be None, a noise such as RealNoise(phi) or a list of them, not {type(noise).__name__}."
            )
        is_too_complex = noise.is_complex and not self.is_complex
        if is_too_complex or not isinstance(noise, self.noises) or noise.fields not in (None, self.fields):
            kinds = [known.__name__ for known in self.noises if known.fields in (None, self.fields)]
            cause = ", which is complex" if is_too_complex else ""
            cause = cause if noise.fields is None else f", which is for {noise.fields} coupled fields"
            raise ValueError(
                f"This {kind} cannot take {type(noise).__name__}{cause}. Use None, or "
                f"{'' if self.is_complex else 'a real '}{' or '.join(name for name in kinds if name != 'Noise')}."
            )
        noise.axes_on(self.grid)
        if noise.is_ito and not self.takes_ito:
            raise ValueError(f"{kind} takes its noise in the Stratonovich sense alone: leave calculus out.")

    @property
    def coefficient_names(self) -> tuple[str, ...]:
        """The attributes that are coefficients as they stand."""
        return self._names

    def coefficients(self, like: Tensor) -> dict[str, Tensor]:
        """Its own and those of its terms: checked, in the real dtype and on the device of `like`."""
        named = {name: coefficient(getattr(self, name), name, like) for name in self.coefficient_names}
        for j, term in enumerate(self.terms):
            named |= {term_prefix(j) + name: x for name, x in term.coefficients(self.grid, self.shape, like).items()}
        return named

    def axes_of(self, name: str) -> int:
        """How many axes of a coefficient follow its batch axes."""
        is_list = any(name == term_prefix(j) + own for j, term in enumerate(self.terms) for own in term.lists)
        return self.coefficient_axes.get(name, 0 if name in self.coefficient_names else len(self.shape) + is_list)

    def against_states(self, coefficients: dict[str, Tensor]) -> Coefficients:
        """With the axes that each scalar needs to broadcast."""
        axes = (..., *[None] * len(self.shape))
        return Coefficients({name: x if self.axes_of(name) else x[axes] for name, x in coefficients.items()})

    @property
    def fixed(self) -> dict[str, float] | None:
        """The coefficients of the linear flow, if all are plain numbers."""
        values = {name: getattr(self, name) for name in self.linear}
        return values if all(isinstance(value, float) for value in values.values()) else None

    @property
    def structure(self) -> Hashable:
        """All that a step reads from a `snapshot` of the equation."""
        values = None if (fixed := self.fixed) is None else (*fixed.values(),)
        return (
            type(self),
            self.grid,
            self.components,
            values,
            self.can_collapse,
            *[term.structure for term in self.terms],
        )

    def snapshot(self, like: Tensor) -> Self:
        """A copy that keeps this `structure`, whatever is assigned to the original."""
        other, terms = object.__new__(type(self)), tuple([term.snapshot(self.shape, like) for term in self.terms])
        vars(other).update(vars(self), terms=terms)
        return other

    def refined(self, size: Any) -> Self:
        """The same equation on `size` points. Functions are evaluated there, and values are interpolated."""
        named, grid = self.coefficients(on_cpu(self.grid)).items(), self.grid
        fine = on_points(self, "potential", grid, size)
        for name in (name for name, x in named if name in self.coefficient_axes and x.shape[-1] > 1):
            fine = on_points(fine, name, grid, size)
        fine.grid, noises = dataclasses.replace(grid, n=size), listed(self.noise)
        if (refined := tuple(one.refined(grid, size) for one in noises)) != noises:
            fine.noise = refined[0] if isinstance(self.noise, Noise) else nn.ModuleList(refined)
        if self.terms:
            fine.terms = nn.ModuleList(term.refined(grid, size) for term in self.terms)
        return fine

    def extra_repr(self) -> str:
        values = {name: getattr(self, name) for name in self.coefficient_names}
        return ", ".join([f"{self.grid}", *(f"{name}={x:g}" for name, x in values.items() if isinstance(x, float))])
