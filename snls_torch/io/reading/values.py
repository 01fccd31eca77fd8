"""Which variables of a file hold the field, and how they combine."""

import math
from typing import NamedTuple

import numpy as np

from ...model.messages import AmbiguityWarning, warn
from ..base.naming import find, last_part
from ..base.sources import question
from .coordinates import is_grid
from .variables import UNNAMED, Variables


class Wanted(NamedTuple):
    """What a file is read for."""

    usual: tuple[str, ...]  # names that win over any other, in order
    role: str  # of the names that may hold it
    is_history: bool = False  # whether every time is wanted, and not just the last


STATE = Wanted(("u0", "u", "psi0", "psi", "state", "initial"), "state")
HISTORY = Wanted(("u", "psi"), "state", is_history=True)
FRAMES = Wanted(("intensity", "I", "density", "u"), "intensity", is_history=True)
POTENTIAL = Wanted(("V", "potential"), "potential")
SOURCE = Wanted(("F", "source", "drive"), "state")
PARTS = ("re", "im", "abs", "intensity", "phase")


class Values(NamedTuple):
    array: np.ndarray
    names: list[str]  # the variables that it is made of
    formula: str


def is_initial(name: str) -> bool:
    return last_part(name.partition(" [")[0]).lower() in ("u0", "psi0", "initial", "a0", "e0", "q0")


def _stacked(variables: Variables, names: list[str]) -> np.ndarray:
    return variables[names[0]] if len(names) == 1 else np.stack([variables[name] for name in names])


def _combined(variables: Variables, parts: dict[str, list[str]]) -> Values:
    """Several columns of each part are several states."""
    names = [name for group in parts.values() for name in group]
    listed = {key: ", ".join(map(variables.label, group)) for key, group in parts.items()}
    if len({len(group) for group in parts.values()}) > 1 or len(set(map(variables.shape, names))) > 1:
        raise ValueError(f"These do not pair up as {' and '.join(parts)}: {'; '.join(listed.values())}.")
    found = {key: _stacked(variables, group) for key, group in parts.items()}
    if any(np.iscomplex(array).any() for array in found.values()):
        raise ValueError(f"{' and '.join(listed.values())} must be real, as parts of a complex field.")
    if parts.keys() in ({"re"}, {"re", "im"}):
        array = found["re"] + 1j * found["im"] if "im" in found else found["re"]
        return Values(array, names, " + i ".join(listed[key] for key in ("re", "im") if key in parts))
    if parts.keys() - {"phase"} not in ({"abs"}, {"intensity"}):
        raise ValueError(f"A field is re and im, or abs or intensity with a phase, not {' and '.join(parts)}.")
    if "intensity" in found and (found["intensity"].real < 0).any():
        raise ValueError(f"The intensity, {listed['intensity']}, has negative values.")
    array = found["abs"] if "abs" in found else np.sqrt(found["intensity"])
    formula = listed["abs"] if "abs" in found else f"sqrt({listed['intensity']})"
    if "phase" not in found:
        return Values(array, names, formula)
    degrees = any(unit in parts["phase"][0].lower() for unit in ("deg", "°"))
    if not degrees and abs(np.diff(found["phase"])).max(initial=0) > 2.1 * np.pi:
        warn(
            f"The phase, {listed['phase']}, jumps by over 2 pi. If it is in degrees, put deg in its name.",
            AmbiguityWarning,
        )
    turned = array * np.exp(1j * found["phase"] * (np.pi / 180 if degrees else 1))
    return Values(turned, names, f"{formula} exp(i {listed['phase']})" + ", in degrees" * degrees)


def _named_parts(variables: Variables) -> dict[str, list[str]] | None:
    for pair in (("re", "im"), ("abs", "phase"), ("intensity", "phase")):
        parts = {role: variables.having(role) for role in pair}
        if all(parts.values()) and (variables.are_columns or all(len(group) == 1 for group in parts.values())):
            return parts
    return None


def _alone(variables: Variables, name: str, wanted: Wanted, is_usual: bool) -> Values:
    """A real field may be half of a complex one, if another real variable could be its other half."""
    array = variables[name]
    if wanted.role == "state" and not np.iscomplexobj(array):
        for other in variables.having(None, "state", "im", "phase", *() if is_usual else PARTS):
            suspect = variables.are_columns or not is_usual or variables.roles[other] in ("im", "phase")
            if other != name and (suspect or last_part(other) == "v") and variables.shape(other) == array.shape:
                second = f"abs={name},phase={other}" if variables.roles[other] == "phase" else f"re={name},im={other}"
                doubt = f"Its {name} is real, and {other} may be its other part."
                raise ValueError(question(doubt, (f"{name} alone", name), ("the two as one field", second)))
    return Values(array, [name], variables.label(name))


def _undecided(variables: Variables, names: list[str]) -> ValueError:
    names = names or list(variables.entries)
    keys = [str(list(variables.entries).index(name) + 1) if set(name) & {*"=,:"} else name for name in names[:2]]
    readings = [(f"{name} alone", key) for name, key in zip(names, keys, strict=False)]
    if len(names) > 1 and variables.shape(names[0]) == variables.shape(names[1]):
        first = variables.roles[names[0]]
        form = f"{first}={{}},phase={{}}" if first in ("abs", "intensity") else "re={},im={}"
        readings.append(("two parts of one field", form.format(*keys)))
    return ValueError(question(f"It holds {variables.listing()}, and no name says which to use.", *readings))


def choose_values(variables: Variables, wanted: Wanted) -> Values:
    """By the options, else by a name that says so, else the only variable that is nothing else."""
    if (name := variables.chosen("u")) is not None:
        return Values(variables[name], [name], variables.label(name))
    if given := {key: [name] for key in PARTS if (name := variables.chosen(key)) is not None}:
        return _combined(variables, given)
    parts = _named_parts(variables) if wanted.role == "state" else None
    usual = find((name for name in variables.entries if variables.shape(name)), *wanted.usual)
    usual = None if usual is not None and variables.roles[usual] not in (None, wanted.role) else usual
    if parts and (usual is None or variables.are_columns):
        return _combined(variables, parts)
    if usual is not None:
        return _alone(variables, usual, wanted, is_usual=True)
    named = [name for name in variables.having(wanted.role) if not wanted.is_history or not is_initial(name)]
    if len(named) == 1:
        return _alone(variables, named[0], wanted, is_usual=False)
    return _unnamed(variables, wanted)


def _unnamed(variables: Variables, wanted: Wanted) -> Values:
    names = [name for name in variables.having(None, "state", *PARTS) if math.prod(variables.shape(name)) > 2]
    names = names or variables.having(*{*variables.roles.values()} - {"index", "x"}) or variables.having("x")
    if (
        variables.are_columns
        and len(names) > 1
        and all(np.iscomplexobj(variables[name]) and variables.roles[name] != "t" for name in names)
    ):
        if len({name.rstrip("0123456789") for name in names}) > 1:
            warn(
                f"Its columns {', '.join(names[:6])} are read as {len(names)} states. FILE:NAME takes one.",
                AmbiguityWarning,
            )
        return Values(_stacked(variables, names), names, f"columns {names[0]} to {names[-1]}")
    if len(names) != 1:
        raise _undecided(variables, names)
    name, role = names[0], variables.roles[names[0]]
    readings = ("the field itself", name), ("abs(u)^2 with a flat phase", f"intensity={name}")
    if wanted.role == "state" and name != UNNAMED and not np.iscomplexobj(variables[name]):
        if role in ("intensity", "phase", "im") or (role == "potential" and len(variables.entries) > 1):
            raise ValueError(question(f"Its {name} is not a whole field, by its name.", *readings))
        if role is None and variables.are_columns:
            warn(question(f"The name {name} is unknown, and is read as a real field.", *readings), AmbiguityWarning)
    if role == "x" and len(variables.shape(name)) == 1 and is_grid(variables[name]):
        warn(f"It holds only a grid, {name}, which is read as the values. FILE:{name} says so.", AmbiguityWarning)
    # U is a common name for a potential. Among the usual names, which match in any case, it would take u too.
    if wanted is POTENTIAL and role is not None and len(variables.entries) > 1 and name != "U":
        warn(f"It has no V, so {name} is read as the potential. FILE:{name} says so.", AmbiguityWarning)
    return Values(variables[name], names, variables.label(name))
