"""Which scheme solves an equation, and which are likely to solve it soonest."""

from typing import NamedTuple

from ..equations.base import Equation
from .base import Scheme
from .catalogue import SCHEMES, named_scheme

_MIDPOINT, _SPLITTING, _EXPONENTIAL = map(named_scheme, ("midpoint", "gauss-splitting", "etdrk4"))
# The time of a fused step at n = 256, in steps of Strang. Noise adds about one to each.
COSTS = {
    "strang": 1,
    "gauss-splitting": 1.5,
    "blanes-moan": 3.2,
    "rk4ip": 2,
    "etdrk4": 2.3,
    "averaged": 12,
    "midpoint": 13,
}
ITERATED = 9  # times as long takes splitting whose kicks iterate on a padded grid


class Candidate(NamedTuple):
    scheme: Scheme
    cost: float
    order: float  # the highest that its error can be expected to keep


def scheme_for(equation: Equation, scheme: Scheme | None) -> Scheme:
    """The given one if it applies. By default the midpoint rule, or else splitting if its kicks are exact."""
    if scheme is None:
        defaults = _MIDPOINT, *[_EXPONENTIAL] * ("weight" in equation.roles), _SPLITTING
        return next(default for default in defaults if default.solves(equation))
    if not scheme.solves(equation):
        others = {name: named_scheme(name) for name in SCHEMES}
        listed = [f"{type(other).__name__}() ({name})" for name, other in others.items() if other.solves(equation)]
        name = type(scheme).__name__ + "(padding=False)" * (getattr(scheme, "padding", True) is False)
        kind = type(equation).__name__ + f" with {equation.obstacle}" * (scheme.needs in equation.offers)
        reason = " It is one-dimensional." * (equation.grid.ndim > 1 and scheme.needs != "rate")
        raise ValueError(f"The scheme {name} does not apply to {kind}.{reason} Use {' or '.join(listed)}.")
    return scheme


def name_of(scheme: Scheme) -> str:
    """In the catalogue, for a scheme that was chosen here."""
    return next(name for name, entry in SCHEMES.items() if entry.kind == type(scheme).__name__)


def _kicks_iterate(equation: Equation) -> bool:
    return not (equation.has_exact_kicks or "rate" in equation.offers)


def _favourites(equation: Equation, has_areas: bool) -> list[str]:
    stable = "averaged" if "averaged" in equation.offers and has_areas else "midpoint"
    if not has_areas:
        return ["strang", stable]
    if "weight" in equation.roles:
        return ["etdrk4", "gauss-splitting" if equation.is_noisy else "rk4ip"]
    if equation.is_noisy and _kicks_iterate(equation) and stable in equation.offers:
        return [stable, "gauss-splitting"]
    if equation.is_noisy:  # one that does not commute with itself gains nothing from its areas
        is_rough = not all(noise.commutes for noise in equation.active_noises)
        return [*["strang"] * is_rough, "gauss-splitting", "blanes-moan", stable]
    if "source" in equation.roles:
        return ["etdrk4", "blanes-moan", stable]
    forwards = "etdrk4" if "rate" in equation.offers else "gauss-splitting"
    return ["blanes-moan", *[forwards] * (bool(equation.terms) or not equation.reversible), "strang", stable]


def candidates(equation: Equation, scheme: Scheme | None, has_areas: bool = True) -> list[Candidate]:
    """The given one, or those that may be quickest to an error on such a path. The likeliest is first."""
    noises = equation.active_noises
    commute = len(noises) < 2 and all(noise.commutes for noise in noises)

    def candidate(scheme: Scheme, cost: float) -> Candidate:
        iterates = scheme.needs is None and _kicks_iterate(equation)
        return Candidate(
            scheme, cost * ITERATED**iterates + len(noises), scheme.order(bool(noises)) if commute else 0.5
        )

    if scheme is not None:
        return [candidate(scheme_for(equation, scheme), 1)]
    named = [candidate(named_scheme(name), COSTS[name]) for name in _favourites(equation, has_areas)]
    return [one for one in named if one.scheme.solves(equation)]
