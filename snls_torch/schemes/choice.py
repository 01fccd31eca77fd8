"""Which scheme solves an equation."""

from ..equations.base import Equation
from .base import Scheme
from .catalogue import SCHEMES, named_scheme

_MIDPOINT, _SPLITTING, _EXPONENTIAL = map(named_scheme, ("midpoint", "gauss-splitting", "etdrk4"))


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
