"""The schemes by name. A line here gives a scheme its flag, its config key and its tests. Torch is not imported."""

import importlib
from typing import Any, NamedTuple


class Entry(NamedTuple):
    module: str
    kind: str  # the class in it
    tableau: str | None = None  # its name in `tableaux`


SCHEMES = {
    "midpoint": Entry("midpoint", "ResonanceMidpoint"),
    "averaged": Entry("averaged", "AveragedResonance"),
    "strang": Entry("splitting", "Strang"),
    "gauss-splitting": Entry("splitting", "GaussSplitting"),
    "blanes-moan": Entry("blanes_moan", "BlanesMoan"),
    "crank-nicolson": Entry("crank_nicolson", "CrankNicolson"),
    "rk4ip": Entry("interaction", "InteractionRK4"),
    "etdrk4": Entry("interaction", "ExponentialRK4"),
    "rk-midpoint": Entry("runge_kutta", "ResonanceRK", "MIDPOINT"),
    "rk-gauss": Entry("runge_kutta", "ResonanceRK", "GAUSS"),
    "rk-heun": Entry("runge_kutta", "ResonanceRK", "HEUN"),
    "rk-euler": Entry("runge_kutta", "ResonanceRK", "EULER"),
}


def _load(module: str, name: str) -> Any:
    return getattr(importlib.import_module(f"{__package__}.{module}"), name)


def named_scheme(name: str, **limits: Any) -> Any:
    """The `limits` are arguments of `ImplicitScheme`. An explicit scheme has no use for them."""
    module, kind, tableau = SCHEMES[name]
    scheme = _load(module, kind)
    arguments = [_load("tableaux", tableau)] if tableau else []
    return scheme(*arguments, **limits if issubclass(scheme, _load("base", "ImplicitScheme")) else {})


def make_scheme(name: str, tableau: dict[str, Any] | None = None, **limits: Any) -> Any:
    """A named scheme, or that of the arguments of a `Tableau`, whose numbers may still be text."""
    if name in SCHEMES:
        return named_scheme(name, **limits)

    def numbers(value: Any) -> Any:
        if isinstance(value, str):
            return int(value) if value.isdigit() else float(value)
        return [numbers(item) for item in value] if isinstance(value, list) else value

    try:
        return _load("runge_kutta", "ResonanceRK")(
            _load("tableaux", "Tableau")(**{key: numbers(value) for key, value in (tableau or {}).items()}), **limits
        )
    except (TypeError, ValueError) as error:
        raise ValueError(f"The tableau is malformed: {error}") from None
