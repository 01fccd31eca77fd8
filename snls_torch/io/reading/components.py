"""A state with several fields, as one set of variables for each. Each is then read as a single field would be."""

import math
import re

import numpy as np

from ...model.messages import AmbiguityWarning, warn
from ..base.naming import find, role_of
from ..base.sources import question
from ..formats.containers import Entry, held
from ..formats.text import Table
from .coordinates import is_grid
from .values import PARTS, STATE, choose_values
from .variables import UNNAMED, Variables, as_columns

KEYS = ("u", *PARTS)
ZERO = "0"  # in place of a name: a field that is zero
COUNTS = ("123456789", "0123456789", "xyz", "XYZ", "uvw", "abc", "ABC")  # how a family of names tells its fields apart
RATE = re.compile(r"(.*/)?(p|v|pi|u ?t|u ?dot|du ?dt|du/dt|velocity|momentum) ?0?(\W.*)?")
AXIS = re.compile(r"fields?|components?|polari[sz]ations?|pol|species", re.IGNORECASE)
WHOLE = ({"u"}, {"re", "im"}, {"abs", "phase"}, {"intensity", "phase"})
Choice = dict[str, str]  # the options that pick one field


def _given(variables: Variables, count: int) -> list[Choice] | None:
    """FILE:A+B, or FILE:re=2+4,im=3+5."""
    lists = {key: text for key, text in variables.options.items() if key in KEYS}
    if not any("+" in text and find(variables.entries, text) is None for text in lists.values()):
        return None
    if wrong := [text for text in lists.values() if text.count("+") != count - 1]:
        raise ValueError(f"{wrong[0]} names {wrong[0].count('+') + 1} fields, but the equation has {count}.")
    words = {key: [word.strip() for word in text.split("+")] for key, text in lists.items()}
    return [{key: w[i] if w[i] == ZERO else variables.named(w[i]) for key, w in words.items()} for i in range(count)]


def _arrays(variables: Variables) -> list[str]:
    names = (name for name, role in variables.roles.items() if role not in ("x", "t", "tau", "z", "index"))
    return [name for name in names if math.prod(variables.shape(name)) > 3]


def _with_rate(variables: Variables) -> list[Choice] | None:
    """A field beside its derivative in time."""
    names = [name for name in _arrays(variables) if variables.roles[name] != "potential"]
    rates = [name for name in names if RATE.fullmatch(name.lower().replace("_", " "))]
    others = [name for name in names if name not in rates and variables.roles[name] == "state"]
    return [{"u": others[0]}, {"u": rates[0]}] if len(rates) == len(others) == 1 else None


def _family(variables: Variables, count: int) -> list[Choice] | None:
    """Names that differ in one character, such as Ex and Ey, or re1, im1, re2 and im2."""
    names, families = _arrays(variables), dict[tuple[str, ...], str | None]()
    for name, index, marks in ((own, i, row) for own in names for i in range(len(own)) for row in COUNTS):
        members = [name[:index] + mark + name[index + 1 :] for mark in marks]
        found = next((i for i, member in enumerate(members) if member not in names), len(members))
        role = role_of(name) or role_of(name[:index] + name[index + 1 :])
        is_tail = name[:index] + chr(ord(marks[0]) - 1) + name[index + 1 :] in names
        if name[index] == marks[0] and found > 1 and role not in ("other", "potential") and not is_tail:
            families[*members[:found]] = role if role in PARTS else "u"
    keys = [*families.values()]
    if not keys:
        return None
    if len({*keys}) < len(keys) or ("u" in keys and len(keys) > 1):
        readings = [(" and ".join(family), "+".join(family)) for family in families]
        raise ValueError(question("Several sets of its variables may be the fields.", *readings[:3]))
    if {*keys} not in WHOLE:
        named = ",".join(f"{key}={'+'.join(family)}" for family, key in families.items())
        doubt = f"By their names, {', '.join(name for family in families for name in family)} are not whole fields."
        raise ValueError(question(f"{doubt} A column may be missing.", ("these alone", named)))
    if wrong := [family for family in families if len(family) != count]:
        doubt = f"It has the {len(wrong[0])} fields {', '.join(wrong[0])}, but the equation has {count}."
        raise ValueError(f"{doubt} Set fields to {len(wrong[0])}, or name {count}, as in FILE:A+B; 0 is a zero field.")
    return [{str(key): family[i] for family, key in families.items()} for i in range(count)]


def _bare_table(variables: Variables, count: int) -> Variables:
    """With an x in its first column or row, a matrix with no names is a table."""
    if [*variables.entries] != [UNNAMED] or len(variables.shape(UNNAMED)) != 2 or "axes" in variables.options:
        return variables
    matrix = variables[UNNAMED]
    tall = matrix if len(matrix) > matrix.shape[1] else matrix.T
    if len(tall) < 4 or not is_grid(tall[:, 0]):
        return variables

    def columns(first: int, step: int) -> str:
        return "+".join(str(first + step * i) for i in range(count))

    if tall.shape[1] != count + 1:
        readings = ("real fields", f"x=1,u={columns(2, 1)}"), ("pairs", f"x=1,re={columns(2, 2)},im={columns(3, 2)}")
        doubt = f"It has {tall.shape[1] - 1} columns after x and no header, and the equation has {count} fields."
        raise ValueError(question(doubt, *readings))
    return as_columns(Table(tall, None), {"x": "1", **variables.options, "u": columns(2, 1)})


def _picked(variables: Variables, choices: list[Choice]) -> list[Variables | None]:
    taken = {name for choice in choices for name in choice.values()}
    options = {key: text for key, text in variables.options.items() if key not in KEYS}
    options |= {key: variables.named(options[key]) for key in ("x", "t", "sample") if options.get(key, "").isdigit()}

    def own(choice: Choice) -> Variables | None:
        choice = {key: name for key, name in choice.items() if name != ZERO}
        entries = {name: x for name, x in variables.entries.items() if name not in taken or name in choice.values()}
        return variables.with_entries(entries, options | choice) if choice else None

    return [own(choice) for choice in choices]


def _field_axis(
    variables: Variables, shape: tuple[int, ...], dims: tuple[str | None, ...], labels: list[str], ndim: int
) -> int:
    count, axes = len(labels), variables.options.get("axes")
    if axes is not None and (axes.count("f") != 1 or len(axes) != len(shape)):
        raise ValueError(f"axes={axes} must have a letter for each axis of {shape}, and one f for the fields.")
    named = [axes.index("f")] if axes else [i for i, dim in enumerate(dims) if AXIS.fullmatch(dim or "")]
    fitting = [i for i in named or range(len(shape)) if shape[i] == count and len(shape) > ndim]
    if not fitting:
        raise ValueError(
            f"Its values have shape {shape}, but the equation has the {count} fields {', '.join(labels)}. Store "
            f"(..., {count}, n), or name an array or a column for each, as in FILE:A+B; 0 is a zero field."
        )
    axis = len(shape) - 1 - ndim if len(shape) - 1 - ndim in fitting else fitting[0]
    if len(fitting) > 1:
        doubt = f"Several axes of {shape} may be the fields, and axis {axis} is taken."
        warn(f"{doubt} FILE:axes=sfx, say, settles it, with f for the fields.", AmbiguityWarning)
    return axis


def _sliced(variables: Variables, labels: list[str], ndim: int) -> list[Variables | None]:
    """One array holds all fields."""
    values = choose_values(variables, STATE)
    name, dims = values.names[0], variables.dims(values.names[0])
    dims = dims if len(dims) == values.array.ndim else (None,) * values.array.ndim
    axis = _field_axis(variables, values.array.shape, dims, labels, ndim)
    rest = {key: x for key, x in variables.entries.items() if key not in values.names and not AXIS.fullmatch(key)}
    options = {key: text.replace("f", "") if key == "axes" else text for key, text in variables.options.items()}
    options = {key: text for key, text in options.items() if key not in KEYS}

    def own(label: str, array: np.ndarray) -> Variables:
        key = f"{name or 'the array'} [{label}]"
        entry: Entry = held(array)._replace(dims=dims[:axis] + dims[axis + 1 :])
        return variables.with_entries(rest | {key: entry}, options | {"u": key})

    return [own(*pair) for pair in zip(labels, np.moveaxis(values.array, axis, 0), strict=True)]


def split_fields(variables: Variables, labels: list[str], ndim: int = 1) -> list[Variables | None]:
    """By the options, else by names, else along the axis that has their number. None stands for a zero field."""
    if len(labels) == 1:
        return [variables]
    variables = _bare_table(variables, len(labels)) if ndim == 1 else variables
    choices = _given(variables, len(labels))
    if choices is None and not variables.options.keys() & {*KEYS, "axes"}:
        is_pair = labels[1:] == [f"{labels[0]}_t"]
        choices = (_with_rate(variables) if is_pair else None) or _family(variables, len(labels))
    return _sliced(variables, labels, ndim) if choices is None else _picked(variables, choices)
