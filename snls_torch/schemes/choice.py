"""Which scheme solves an equation."""

from ..equations.base import Equation
from .base import Scheme
from .catalogue import SCHEMES, named_scheme

_DEFAULTS: list[Scheme] = [named_scheme("midpoint"), named_scheme("gauss-splitting")]


def scheme_for(equation: Equation, scheme: Scheme | None) -> Scheme:
    """The given one if it applies. By default the midpoint rule, or else splitting."""
    if scheme is None:
        return next(default for default in _DEFAULTS if default.solves(equation))
    if not scheme.solves(equation):
        others = {name: named_scheme(name) for name in SCHEMES}
        listed = [f"{type(other).__name__}() ({name})" for name, other in others.items() if other.solves(equation)]
        name = type(scheme).__name__ + "(padding=False)" * (getattr(scheme, "padding", True) is False)
        raise ValueError(f"The scheme {name} does not apply to {type(equation).__name__}. Use {' or '.join(listed)}.")
    return scheme
