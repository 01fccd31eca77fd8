"""The protocol between a scheme and the solver."""

import inspect
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, ClassVar, Literal

import torch
from torch import Tensor

from ..equations.base import Equation, Iterate, Part
from ..equations.coefficients import Coefficients
from ..equations.terms.base import Role
from ..model.checks import positive_number, whole_number
from ..model.grid import Grid
from ..model.noise import Noise

Outside = Literal["none", "mean", "all"]


@dataclass(frozen=True, eq=False)
class Terms:
    """What drives a step. The cubic NLS needs only `strength`, `w` and `source`.

    Batch axes have size 1 or `batch`. If the states have rows, each tensor has an axis for them before its last.
    """

    strength: Tensor  # lam dt: (batch, 1)
    w: Tensor  # the Legendre moments of kappa dW + V dt, less what `Scheme.outside` takes: (batch, moments, n)
    source: Tensor | None  # the same for additive noise
    dt: float = 1.0
    c: Coefficients = field(default_factory=lambda: Coefficients({}))
    k: Any = None
    has_w: bool = True  # False if `w` is known to be zero
    strengths: Tensor | None = None  # the moments of lam dt, if that changes in time
    values: Callable[[Role, Tensor], Tensor | None] | None = None  # of the terms that the scheme has `inside`

    def over(self, weights: Sequence[float], iterate: Iterate) -> Part:
        """The part with this combination of the moments. The first weight is also its share of the step."""
        return Part(weights[0] * self.dt, self.strength_of(weights), *self.part(*weights), self.c, self.k, iterate)

    def strength_of(self, weights: Sequence[float]) -> Tensor:
        return weights[0] * self.strength if self.strengths is None else combined(self.strengths, weights)

    def part(self, *weights: float) -> tuple[Tensor, Tensor | None]:
        """`w` and `source`, each as this combination of its moments."""
        return combined(self.w, weights), combined(self.source, weights)

    def further(self, role: Role, x: Tensor) -> Any:
        """dt times the "decay" at wavenumbers or the "potential" at |u|^2, or None if the scheme is to take none."""
        return None if self.values is None or (values := self.values(role, x)) is None else self.dt * values

    def negated(self) -> "Terms":
        source, strengths = (None if x is None else -x for x in (self.source, self.strengths))
        return replace(self, strength=-self.strength, w=-self.w, source=source, dt=-self.dt, strengths=strengths)


def combined(moments: Any, weights: Sequence[float]) -> Any:
    """Of moments along axis 1. None stays None."""
    if moments is None:
        return None
    first, *rest = (weight * moments[:, m] for m, weight in enumerate(weights))
    return sum(rest, first)


class Scheme(ABC):
    """A one-step method on states (batch, *shape). Every scheme supports every gradient mode.

    Attributes:
        needs: what an equation must list in its `offers`. A scheme that needs "cubic" has the cubic NLS written into
            it. Any other is handed the equation, as a fourth argument of `maps`, and so are its subclasses. None
            solves every equation.
    """

    invertible: ClassVar[bool] = False  # whether the adjoint may `unstep`; if not, it replays from checkpoints
    widens: ClassVar[bool] = False  # whether a complex64 run may hand `maps` and `step` complex128
    setback: ClassVar[float] = 0.0  # the longest share of a step for which it runs the linear flow backwards
    needs: Any = "cubic"
    _maps_take_equation: ClassVar[bool] = False

    def __init_subclass__(cls, **options: Any) -> None:
        """New code may hold float32 weights or assume one field, so it gets no more unless it asks."""
        super().__init_subclass__(**options)
        if {"maps", "step", "unstep"} & vars(cls).keys() and "needs" not in vars(cls):
            cls.needs = "cubic"
        if {"maps", "step", "unstep"} & vars(cls).keys() and "inside" not in vars(cls):
            inherited = cls.inside
            cls.inside = lambda self, noisy: inherited(self, noisy) & {"noise"}  # type: ignore[method-assign]
        if {"maps", "step"} & vars(cls).keys() and "widens" not in vars(cls):
            cls.widens = False
        if cls.needs != "cubic":
            cls._maps_take_equation = True
        if cls._maps_take_equation and "maps" in vars(cls):
            _require_equation_argument(cls)

    def solves(self, equation: Equation) -> bool:
        return self.needs is None or (self.needs in equation.offers and (self.needs == "rate" or not equation.obstacle))

    def maps_for(self, equation: Equation, dt: float, like: Tensor) -> Any:
        if self._maps_take_equation or self.needs != "cubic":  # an instance may have `needs` of its own
            return self.maps(equation.grid, dt, like, equation)  # type: ignore[call-arg]
        return self.maps(equation.grid, equation.free_time(dt), like)

    def inside(self, noisy: bool) -> frozenset[str]:
        """What `step` takes itself. The solver splits the rest off symmetrically, which has order 2.

        That is "noise" and "source", in `Terms`; "decay" and "potential", by `Terms.further`; and "lam", if it reads
        `Terms.strength_of` where the mean `strength` would not do.
        """
        return frozenset({"noise"})

    @property
    def outside(self) -> Outside:
        """How much of the potential acts as an exact half kick on either side of `step`, and not in `Terms.w`."""
        return "none"

    @property
    def conserves_mass(self) -> bool:
        """Whether a converged step does, under real multiplicative noise."""
        return False

    @property
    def moments(self) -> int:
        """How many Legendre moments of the noise a step reads."""
        return 1

    @property
    def potential_moments(self) -> int:
        """How many of them a potential contributes to."""
        return self.moments

    def order(self, noisy: bool) -> int:
        """The strong order of convergence, once the step resolves the data."""
        return 1 if noisy else 2

    def check(self, noise: Noise | None) -> None:  # noqa: B027
        """Raise ValueError if the scheme cannot solve an equation with this noise."""

    @abstractmethod
    def maps(self, grid: Grid, dt: float, like: Tensor) -> Any:
        """Whatever a step needs that does not change during a run."""

    def tables(self, equation: Equation, dt: float, k: Any, c: Coefficients, dtype: torch.dtype) -> dict[str, Tensor]:
        """Complex values for each mode that depend on coefficients but not on the step, if `wants_tables`.

        They are made once for each solve in plain torch, from double precision, and a step finds them in `Terms.c`.
        The run's own precision is that of `dtype`.
        """
        return {}

    def wants_tables(self, equation: Equation) -> bool:
        return False

    @abstractmethod
    def step(self, u: Tensor, terms: Terms, maps: Any, iterate: Iterate) -> Tensor:
        """The next state."""

    def unstep(self, u: Tensor, terms: Terms, maps: Any, iterate: Iterate) -> Tensor:
        """The state that `step` takes to `u`. A run backwards in time needs it."""
        raise NotImplementedError(f"{type(self).__name__} has no inverse step.")


def _require_equation_argument(scheme: type[Scheme]) -> None:
    try:
        inspect.signature(scheme.maps).bind("self", "grid", "dt", "like", "equation")
    except TypeError:
        raise TypeError(
            f"{scheme.__name__}.maps is handed the equation, since its own or a parent's `needs` is not 'cubic'. "
            "So define maps(self, grid, dt, like, equation), and pass all four to any super().maps."
        ) from None


@dataclass(frozen=True)
class ImplicitScheme(Scheme):
    """A scheme that solves for its stages by fixed-point iteration.

    Args:
        tol: the bound on each sample's residual, relative and in L2. Default: 1e-13, or 1e-6 in complex64.
        max_iterations: a step that needs more has failed.
        check_every: on the torch back end, run a set number of iterations and look at the residuals only after
            this many steps. Default: 16 on an accelerator; on the CPU every iteration is checked.
    """

    tol: float | None = None
    max_iterations: int = 100
    check_every: int | None = None

    def __post_init__(self) -> None:
        if self.tol is not None:
            positive_number(self.tol, "tol")
        if self.check_every is not None:
            whole_number(self.check_every, "check_every", least=1)
        whole_number(self.max_iterations, "max_iterations", least=1)


def iteration_limits(scheme: Scheme, dtype: torch.dtype) -> tuple[float, int]:
    """The tolerance and the largest number of iterations for a run in `dtype`."""
    default = 1e-13 if (is_double := dtype.to_real() == torch.float64) else 1e-6
    if not isinstance(scheme, ImplicitScheme):  # the equation's own flow may iterate
        return default, ImplicitScheme.max_iterations
    if scheme.tol is not None and scheme.tol < (eps := torch.finfo(dtype).eps):
        remedy = "" if is_double else f", or use {'complex128' if dtype.is_complex else 'float64'}"
        raise ValueError(
            f"tol = {scheme.tol:g} is out of reach in {dtype}, whose precision is {eps:.1e}. "
            f"Leave tol out to get {default:g}{remedy}."
        )
    return default if scheme.tol is None else float(scheme.tol), int(scheme.max_iterations)
