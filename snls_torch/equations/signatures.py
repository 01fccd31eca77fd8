"""Which arguments a user's function takes, and which of them is the time."""

import inspect
from typing import Any

from torch import Tensor, nn

from ..model.grid import AXES
from ..model.messages import AmbiguityWarning, warn

TIME = ("t", "time")
SPACE = ("x", "xs", "pos", "position", "points")
Slot = int | str | None  # the position of the time, its keyword, or None for V(x)


def _parameters(function: Any) -> list[inspect.Parameter]:
    try:
        parameters = inspect.signature(function.forward if isinstance(function, nn.Module) else function).parameters
    except ValueError:  # a built-in such as torch.cos
        return []
    return [p for p in parameters.values() if p.kind not in (p.VAR_POSITIONAL, p.VAR_KEYWORD)]


def required_parameters(function: Any) -> list[inspect.Parameter]:
    return [p for p in _parameters(function) if p.default is p.empty]


def _name(parameter: inspect.Parameter) -> str:
    return parameter.name.strip("_")


def _open_times(function: Any) -> list[inspect.Parameter]:
    """Arguments after the first that are named as a time, and that `functools.partial` has not set."""
    bound = getattr(function, "keywords", ())
    return [p for p in _parameters(function)[1:] if _name(p) in TIME and p.name not in bound]


def _is_placeholder(parameter: inspect.Parameter) -> bool:
    default = parameter.default
    return default is parameter.empty or default is None or (isinstance(default, int | float) and default == 0)


def _among_several(function: Any, name: str, ndim: int) -> int | None:
    """The position of the time, beside two or three coordinates. Along a beam, z may stand for it if it is first."""
    names = [_name(p) for p in required_parameters(function) if p.kind is not p.KEYWORD_ONLY]
    times = [j for j, own in enumerate(names) if own in TIME] or [0] * (len(names) > ndim and names[0] not in SPACE)
    if len(names) - len(times) not in (0, ndim) or len(times) > 1:
        space = ", ".join(AXES[:ndim])
        raise ValueError(
            f"{name.capitalize()} takes ({', '.join(names)}), but on this grid it must be a function of ({space}) or "
            f"(t, {space})."
        )
    return times[0] if times else None


def time_slot(function: Any, name: str = "a potential", ndim: int = 1) -> Slot:
    """Names decide. Where they do not, the time comes first."""
    required = required_parameters(function) if ndim == 1 else []
    if ndim > 1 and (position := _among_several(function, name, ndim)) is not None:
        return position
    if len(required) > 2:
        raise ValueError(
            f"{name.capitalize()} must be a function of (x) or (t, x), but takes {len(required)} arguments."
        )
    if len(required) == 2 and required[1].kind is not required[1].KEYWORD_ONLY:
        first, second = map(_name, required)
        return int(first in SPACE or (second in TIME and first != "z"))  # along a fibre, z is what advances
    times = [p for p in _open_times(function) if _is_placeholder(p)]
    return None if not times else ndim if times[0].kind is times[0].POSITIONAL_ONLY else times[0].name


def warn_of_other_readings(function: Any, name: str = "the potential V", ndim: int = 1) -> None:
    parameters = _parameters(function)
    for parameter in _open_times(function):
        if parameter.default is parameter.empty and _name(parameters[0]) == "z":
            reading = "z is taken as the variable that advances, and t as the grid. To say which, name them (t, x)."
        elif not _is_placeholder(parameter) and sum(p.default is p.empty for p in parameters) <= ndim:
            reading = (
                f"{parameter.name} stays at its default for the whole run. Remove the default to let it advance, "
                "or set it with functools.partial to keep it."
            )
        else:
            continue
        warn(f"In {name}({', '.join(p.name for p in parameters)}), {reading}", AmbiguityWarning)


def call(function: Any, slot: Slot, t: Tensor, *x: Tensor) -> Any:
    return function(*x, **{slot: t}) if isinstance(slot, str) else function(*x[: slot or 0], t, *x[slot or 0 :])
