"""Fields on a grid of two or three axes. The caller says how many: a file's shape never decides that."""

import re
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from ...model.checks import axes_fault
from ...model.grid import AXES, for_each_axis
from ..base.naming import last_part, role_of
from ..base.sources import NAMING, NONE, Source, question
from .components import split_fields
from .coordinates import fit_torus, origin_of, uncertainty
from .fields import pivoted, points_of
from .values import Values, Wanted, choose_values
from .variables import Variables, open_variables

MEANINGS = {"s": "sample", "t": "time", "c": "re and im", **dict(zip(AXES, AXES, strict=True))}
_COORDINATE = re.compile(r"([xyz])(\1|s|[ _]?(grid|mesh|axis|points|values|vals|vec|list))?(\s*[(\[].*)?")
Points = list[np.ndarray | None]


class Mesh(NamedTuple):
    values: np.ndarray  # (sample, *fields if there are labels, *shape), at the last time; or a history's every time
    length: tuple[float, ...] | None
    origin: tuple[float, ...] | None
    slack: tuple[float, ...]  # how far rounding may have moved the origin
    facts: list[str]


def _axis_of(name: str | None) -> str | None:
    match = _COORDINATE.fullmatch(last_part(name or "").strip().lower())
    return match and match[1]


def _coordinates(variables: Variables, ndim: int) -> list[str | None]:
    found = []
    for axis in AXES[:ndim]:
        names = [name for name in variables.entries if _axis_of(name) == axis and variables.shape(name)]
        names.sort(key=lambda name: -len(variables.shape(name)))  # a mesh also tells the order of the axes
        found.append(variables.chosen(axis) if axis in variables.options else next(iter(names), None))
    return found


def _layout(own: Variables, name: str, shape: tuple[int, ...], coordinates: list[str | None]) -> str:
    """A letter for each axis: by the option, by the names of the dimensions, or else with the grid's last."""
    space, dims = "".join(AXES[: len(coordinates)]), own.dims(name)
    if (layout := own.options.get("axes")) is not None:
        if len({*layout}) != len(layout) or len(layout) != len(shape) or not {*space} <= {*layout} <= {*space, *"stc"}:
            raise ValueError(
                f"axes={layout} must have a letter for each axis of {shape}: {space}, and any of s, t and c."
            )
        return layout
    given = dict(zip(coordinates, space, strict=True))
    named = [given.get(dim or "") or _axis_of(dim) for dim in dims] if len(dims) == len(shape) else []
    if sorted(filter(None, named)) != [*space]:
        named = [*[None] * (len(shape) - len(space)), *space]
    others = [axis for axis, letter in enumerate(named) if letter is None]
    times = [own.shape(t) for t in filter(None, [own.chosen("t")] if "t" in own.options else own.having("t"))]
    roles = [role_of(dims[axis] or "") if len(dims) == len(shape) else None for axis in others]
    timed = [
        role == "t" or (role is None and (shape[axis],) in times) for axis, role in zip(others, roles, strict=True)
    ]
    if len(others) > 2 or (len(others) == 2 and not any(timed)):
        raise ValueError(f"Its values have shape {shape}. Name their axes, as in FILE:axes=st{space}, with t for time.")
    letters = iter(["t" if timed[0] else "s"] if len(others) == 1 else "st" if others and timed[1] else "ts")
    return "".join(letter or next(letters) for letter in named)


class _Field(NamedTuple):
    values: np.ndarray  # (sample, *shape)
    points: Points
    facts: str


def _placed(own: Variables, values: Values, points: Points) -> _Field:
    """By coordinates that have an entry for each value, as those of a long table or of `meshgrid` do."""
    sample = (own.chosen("sample") or next(iter(own.having("sample")), None)) if own.are_columns else None
    keys = {axis: x.ravel() for axis, x in zip(AXES, points, strict=False) if x is not None}
    rows = values.array.reshape(-1, len(keys["x"]))
    cube, (_, *axes) = pivoted(rows, {"sample": None if sample is None else own[sample], **keys})
    return _Field(cube, [*axes], f"{values.formula}, placed by its {' and '.join(keys)}")


def _arranged(array: np.ndarray, layout: str, is_history: bool) -> np.ndarray:
    """([sample], [time], x, y, [z]). All but a history are taken at their last time."""
    if is_history and "t" not in layout:
        raise ValueError(f"No axis of its values, {array.shape}, is that of its t. Name them, as in FILE:axes=stxy.")
    if "c" in layout:
        if array.shape[layout.index("c")] != 2 or np.iscomplexobj(array):
            raise ValueError(f"The axis c of {array.shape} must hold two real parts.")
        real, imaginary = np.moveaxis(array, layout.index("c"), 0)
        array, layout = real + 1j * imaginary, layout.replace("c", "")
    if "t" in layout and not is_history:
        array, layout = np.take(array, -1, layout.index("t")), layout.replace("t", "")
    return array.transpose([layout.index(letter) for letter in ("s", "t", *AXES) if letter in layout])


def _one_field(own: Variables, wanted: Wanted, names: list[str | None], points: Points, n: list[Any]) -> _Field:
    """`names` and `points` are those of the coordinates."""
    (array, variables, formula), space = (values := choose_values(own, wanted)), AXES[: len(n)]
    if wanted.is_history and own.are_columns:
        raise ValueError("A history on several axes must be an array (sample, time, x, y), and not a table.")
    if all(x is not None and x.shape == array.shape[-x.ndim :] and (x.ndim > 1 or own.are_columns) for x in points):
        return _placed(own, values, points)
    if own.are_columns:
        raise ValueError(f"A table with a header needs the columns {', '.join(space)} for this grid, and values.")
    asked = tuple(size or (0 if x is None else len(x)) for size, x in zip(n, points, strict=True))
    if array.ndim < len(n):
        raise ValueError(f"The field, {formula}, {axes_fault(array.shape, asked)}")
    found = _arranged(array, layout := _layout(own, variables[0], array.shape, names), wanted.is_history)
    shape, remedy = found.shape[-len(n) :], f"FILE:axes={''.join(space[::-1])}, say, names the axes in their order."
    if any(wish and size not in (wish, wish + 1) for size, wish in zip(shape, asked, strict=True)):
        raise ValueError(f"The field, {formula}, {axes_fault(found.shape, asked)} {remedy}")
    for axis, size, x in zip(space, shape, points, strict=True):
        if x is not None and x.shape != (size,):
            raise ValueError(f"Its {axis} has shape {x.shape}, but its values have shape {found.shape}. {remedy}")
    facts = f"{formula} as ({', '.join(MEANINGS[letter] for letter in layout)})"
    facts += ", at its end" * ("t" in layout and not wanted.is_history)
    return _Field(found.reshape(-1, *shape), points, facts)


def _fields(whole: Variables, wanted: Wanted, labels: Sequence[str], n: list[Any]) -> _Field:
    """With an axis for the fields after that of the samples, if they have labels."""
    names, space = _coordinates(whole, len(n)), AXES[: len(n)]
    points = [None if name is None else points_of(whole, name, axis) for name, axis in zip(names, space, strict=True)]
    if None in names and any(names):
        lacking, ignoring = space[names.index(None)], ",".join(f"{axis}={NONE}" for axis in space)
        readings = ("its name", f"{lacking}=NAME"), ("no coordinates at all", ignoring)
        raise ValueError(question(f"It has no {lacking} beside its other coordinates.", *readings))
    entries = {name: x for name, x in whole.entries.items() if name not in names and _axis_of(name) not in space}
    if not entries:
        raise ValueError(f"It holds only coordinates: {whole.listing()}.")
    options = {key: text for key, text in whole.options.items() if key not in AXES}
    options |= {key: whole.named(text) for key, text in options.items() if key in NAMING and text.isdigit()}
    sets = split_fields(whole.with_entries(entries, options), [*labels] or [""], len(n))
    parts = [None if own is None else _one_field(own, wanted, names, points, n) for own in sets]
    if len({*(shapes := [part.values.shape for part in parts if part])}) != 1:
        raise ValueError(f"At least one field must come from the file, and all must have one shape, not {shapes}.")
    first, arrays = next(filter(None, parts)), [part.values if part else np.zeros(shapes[0]) for part in parts]
    facts = ", ".join(part.facts if part else "zero" for part in parts)
    return _Field(np.stack(arrays, 1) if labels else first.values, first.points, facts)


def read_mesh(source: Source, n: Any, length: Any, wanted: Wanted, labels: Sequence[str] = ()) -> Mesh:
    """`n` or `length` has an entry for each axis."""
    n = for_each_axis(n, ndim := len(n if np.ndim(n) else length), "n")
    with open_variables(source) as variables:
        lengths = for_each_axis(length or variables.number("length", "L"), ndim, "length")
        values, points, facts = _fields(variables, wanted, labels, n)
    if not (wanted.is_history or np.isfinite(values).all()):
        raise ValueError(f"It has NaN or infinity at index {tuple(np.argwhere(~np.isfinite(values))[0, 1:].tolist())}.")
    origins, slack, shape = [], [], values.shape[-ndim:]
    for axis, x in enumerate(points):
        lines = np.moveaxis(values, axis - ndim, -1)
        if x is not None and (np.diff(x) < 0).any():
            lines, x = lines[..., np.argsort(x)], np.sort(x)
        try:
            count, lengths[axis] = fit_torus(np.nan_to_num(lines, posinf=0, neginf=0), x, n[axis], lengths[axis])
        except ValueError as error:
            shapes = f" It has shape {shape}, and the grid {tuple(n)}." * all(n)
            raise ValueError(f"Along {AXES[axis]}: {error}{shapes}") from None
        values = np.moveaxis(lines[..., :count], -1, axis - ndim)
        origins += [] if x is None else [origin_of(x, count, lengths[axis])]
        slack.append(0.0 if x is None else uncertainty(x))
    said = [facts, *["without repeated end points"] * (values.shape[-ndim:] != shape)]
    return Mesh(values, None if None in lengths else tuple(lengths), tuple(origins) or None, tuple(slack), said)
