"""A field with its coordinates, from the variables of any file."""

import math
from typing import NamedTuple

import numpy as np

from ...model.messages import AmbiguityWarning, warn
from ..base.naming import find
from ..base.sources import NONE, question
from .axes import MEANINGS, Judge, arranged, ask_about_unknown_axes, choose_layout, coordinates
from .bare import FEWEST_POINTS, read_bare
from .coordinates import is_grid, is_index
from .values import Values, Wanted, choose_values, is_initial
from .variables import Variables


class Field(NamedTuple):
    values: np.ndarray  # (sample, time, x)
    x: np.ndarray | None  # ascending
    t: np.ndarray | None  # ascending
    facts: list[str]  # what was read as what
    x_may_be_index: bool = False
    order: np.ndarray | None = None  # of the file's points


def points_of(variables: Variables, name: str, what: str) -> np.ndarray:
    points = variables[name]
    if np.iscomplex(points).any() or not np.isfinite(points).all():
        raise ValueError(f"Its {what}, {variables.label(name)}, must be real, and without NaN or infinity.")
    return points.real


def pivoted(values: np.ndarray, keys: dict[str, np.ndarray | None]) -> tuple[np.ndarray, list[np.ndarray]]:
    """A long table, with a row for each sample, time and point, as (sample, time, x) and those axes."""
    rows = values.shape[-1]
    axes, places = zip(
        *[np.unique(np.zeros(rows) if k is None else k, return_inverse=True) for k in keys.values()], strict=True
    )
    shape = tuple(map(len, axes))
    if math.prod(shape) != rows or len(np.unique(flat := np.ravel_multi_index(places, shape))) != rows:
        counts = " and ".join(
            f"{len(axis)} values of {key}" for key, axis in zip(keys, axes, strict=True) if len(axis) > 1
        )
        raise ValueError(f"Its {rows} rows do not hold each combination of {counts} once.")
    return values[..., np.argsort(flat)].reshape(-1, *shape[1:]), list(axes)


def _long_table(variables: Variables, values: Values, x: str | None, t: str | None) -> Field | None:
    """Coordinates with an entry for each value are a long table or a mesh."""
    array = values.array if len(values.names) < 3 or not variables.are_columns else values.array[0]
    if x is None or variables.shape(x) != array.shape:
        return None
    sample = variables.chosen("sample") or next(iter(variables.having("sample")), None)
    names = {"sample": sample, "t": t, "x": x}
    names = {key: name if name and variables.shape(name) == array.shape else None for key, name in names.items()}
    if not (names["sample"] or names["t"]) or len(np.unique(variables[x])) == array.size:
        return None
    keys = {key: None if name is None else points_of(variables, name, key).ravel() for key, name in names.items()}
    cube, (_, times, points) = pivoted(values.array.reshape(-1, array.size), keys)
    facts = [f"{key} = {variables.label(name)}" for key, name in names.items() if name]
    return Field(cube, points, times if names["t"] else None, [values.formula, *facts])


def _bare(variables: Variables, values: Values, n: int | None) -> Field:
    first, below = values.array[0], values.array[1:]
    numbered = variables.is_text and "skip" not in variables.options and np.array_equal(first, range(len(first)))
    if (
        numbered
        and not is_grid(values.array[:, 0])
        and not (below == np.rint(below.real)).all(1).any()
        and len(below) > 2
    ):
        raise ValueError(question("Its first row counts 0, 1, ...", ("values", "skip=0"), ("a header", "skip=1")))
    found, x, layout = read_bare(values.array, n, variables.is_text)
    x = None if variables.options.get("x") == NONE else x
    return Field(found[:, None], x, None, [f"{values.formula} as {layout}"], x is not None and is_index(x))


def _named(variables: Variables, values: Values, n: int | None, judge: Judge | None, has_length: bool) -> Field:
    x, t = coordinates(variables, values)
    if (field := _long_table(variables, values, x, t)) is not None:
        return field
    array, options = values.array, variables.options
    t = None if variables.are_columns or array.ndim == 1 else t
    if variables.are_columns:
        layout = "sx"[2 - array.ndim :]
        ask_about_unknown_axes(variables, values, layout, "x" * (not (x or has_length)))
        if not (x or "x" in options) and (
            k := find(variables.entries, "k", "wavenumber", "mode", "omega", "frequency")
        ):
            raise ValueError(
                f"It has {k} and no x, so it may hold modes and not values on a grid. Transform them first, or write "
                "FILE:x=none if they are values."
            )
    else:
        names_tell = x or t or "axes" in options or any(variables.dims(values.names[0])) or len(values.names) > 1
        if array.ndim == 2 and not names_tell:
            ask_about_unknown_axes(variables, values, "sx", "t" + "x" * (not has_length))
            ask_about_unknown_axes(variables, values, "xs", "t" + "x" * (not has_length))
            return _bare(variables, values, n)
        layout = choose_layout(variables, values, {"x": x, "t": t}, n, judge)
        ask_about_unknown_axes(variables, values, layout, "t" * ("t" not in layout) + "x" * (not (x or has_length)))
        unused = [name for name in variables.having("t") if name != x and not is_initial(values.names[0])]
        if unused and "s" in layout and "t" not in layout and "t" not in options:
            doubt = f"Its {variables.label(unused[0])} fits no axis, so the rows are read as samples and not as times."
            warn(f"{doubt} FILE:t=none says so.", AmbiguityWarning)
    cube = arranged(array, layout)
    if not (x or n or "axes" in options) and "t" in layout and cube.shape[2] < min(cube.shape[1], FEWEST_POINTS[True]):
        readings = (f"a history of {cube.shape[2]} points", f"axes={layout}"), ("the grid", f"x={t}")
        raise ValueError(question(f"It has no x, and {t} is long for a time axis.", *readings))
    names = {"x": x, "t": t if "t" in layout else None}
    facts = [values.formula + (f" as ({', '.join(MEANINGS[letter] for letter in layout)})" if array.ndim > 1 else "")]
    facts += [f"{key} = {variables.label(name)}" for key, name in names.items() if name]
    points, times = (None if name is None else points_of(variables, name, key) for key, name in names.items())
    return Field(cube, points, times, facts)


def read_field(
    variables: Variables, wanted: Wanted, n: int | None = None, judge: Judge | None = None, has_length: bool = False
) -> Field:
    """`n` and `has_length` are what the caller knows. A `judge` scores a layout of the values; low is good."""
    values = choose_values(variables, wanted)
    if not values.array.size:
        raise ValueError("It holds no values.")
    field = _named(variables, values, n, judge, has_length)
    if field.x is not None and not np.isfinite(field.x).all():
        raise ValueError("Its x has NaN or infinity.")
    if field.x is not None and (np.diff(field.x) < 0).any():
        order = np.argsort(field.x, kind="stable")
        field = field._replace(values=field.values[..., order], x=field.x[order], order=order)
    if field.t is not None and (np.diff(field.t) < 0).any():
        order = np.argsort(field.t, kind="stable")
        field = field._replace(values=field.values[:, order], t=field.t[order])
    return field
