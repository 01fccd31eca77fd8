"""Which variables are the coordinates of a field, and which of its axes is which.

A layout is a letter for each axis: `s` for samples, `t` for time, `x` for the grid, and `c` for the real and
imaginary parts.
"""

import itertools
from collections.abc import Callable

import numpy as np

from ...model.messages import AmbiguityWarning, warn
from ..base.naming import last_part, role_of
from ..base.sources import question
from .coordinates import is_grid
from .values import Values, is_initial
from .variables import Variables

MEANINGS = {"s": "sample", "t": "time", "x": "x", "c": "re and im"}
DECISIVE = 0.5  # a judge decides if its best score is below this share of the next
Judge = Callable[[np.ndarray], float]


def _is_capital(name: str) -> bool:
    return last_part(name)[:1].isupper() and not last_part(name)[1:2].isalpha()


def _having(variables: Variables, role: str, values: Values) -> str | None:
    """The variable with this role that has the length of an axis."""
    shape = values.array.shape
    names = [name for name in variables.having(role) if name not in values.names]
    fitting = [name for name in names if variables.shape(name) in (shape, *((size,) for size in shape))]
    if role == "x" and not fitting and (long := [name for name in names if max(variables.shape(name)) > 3]):
        raise ValueError(f"Its {long[0]} has {variables[long[0]].size} points, but the values have shape {shape}.")
    exact = [name for name in fitting if last_part(name) == role]
    for other in fitting[1:] if len(exact) != 1 else ():
        if not np.array_equal(variables[other], variables[fitting[0]]):
            key = "x" if role in ("x", "tau") else "t"
            raise ValueError(
                question(f"Two variables may be {key}.", *[(n, f"{key}={n}") for n in (fitting[0], other)])
            )
    return next(iter(exact or fitting), None)


def coordinates(variables: Variables, values: Values) -> tuple[str | None, str | None]:
    """The names of x and t. In optics the grid is a time, tau or T, and what advances is a distance, Z."""
    options, x, t = variables.options, variables.chosen("x"), variables.chosen("t")
    tau, time, z = (_having(variables, role, values) for role in ("tau", "t", "z"))
    x = x if "x" in options else _having(variables, "x", values)
    if "x" not in options and x is None:
        x = tau or _grid_among(variables, values, time, z)
    if "t" not in options and not is_initial(values.names[0]):
        t = next((name for name in (time, tau, z) if name not in (None, x)), None)
    return x, t


def _grid_among(variables: Variables, values: Values, time: str | None, z: str | None) -> str | None:
    if time and z:
        if _is_capital(time) or _is_capital(z) or role_of(z[:1]) != "z":
            return time
        readings = ("a pulse along a fibre", f"x={time},t={z}"), (f"a field on {z} that evolves", f"x={z},t={time}")
        raise ValueError(question(f"Either of {z} and {time} may be the grid.", *readings))
    if (name := time or z) is None or "t" in variables.options or values.array.ndim == 1 or variables.are_columns:
        return name
    last = variables.shape(name) == values.array.shape[-1:]
    if name == time and last == _is_capital(name):  # T along the rows is their grid, and t down them is their time
        return name if last else None
    readings = ("the grid of several states", f"x={name}"), ("the times of one", f"t={name},x=none")
    raise ValueError(question(f"It has no x, and {name} has the length of an axis.", *readings))


def ask_about_unknown_axes(variables: Variables, values: Values, layout: str, open_axes: str) -> None:
    """An ordered list of unknown name, as long as an axis that has no coordinate, may be that coordinate."""
    dims = [role_of(dim or "") for dim in variables.dims(values.names[0])]
    for name in (name for name in variables.having(None) if name not in values.names):
        for letter, key, otherwise in (("x", "x", "a length of your own"), ("s", "t", "separate samples")):
            is_open = letter in layout and not (letter == "s" and "sample" in dims)
            size = values.array.shape[layout.index(letter)] if is_open else None
            if key in open_axes and key not in variables.options and variables.shape(name) == (size,):
                points = variables[name]
                if is_grid(points) if key == "x" else not np.iscomplexobj(points) and (np.diff(points) > 0).all():
                    doubt = f"Its {name} is ordered and has the length of an axis, but its name is unknown."
                    readings = (f"the {MEANINGS[key]} of that axis", f"{key}={name}"), (otherwise, f"{key}=none")
                    raise ValueError(question(doubt, *readings))


def _allowed(variables: Variables, values: Values, axis: int, names: dict[str, str | None]) -> str:
    """The letters that an axis may have, by its length and the name of its dimension."""
    size, dims = values.array.shape[axis], variables.dims(values.names[0])
    fits = "".join(key for key, name in names.items() if name and variables.shape(name) == (size,))
    if dim := dims[axis] if len(dims) == values.array.ndim else None:
        if own := [key for key in fits if dim in (names[key], *variables.dims(names[key] or ""))]:
            return own[0]
        by_name = {"x": "x", "t": "t", "sample": "s", "parts": "c"}.get(role_of(dim) or "")
        if by_name and not names.get(by_name) and by_name not in variables.options:
            return by_name
    return fits + "s" + "x" * (names["x"] is None) + "c" * (size == 2 and not np.iscomplexobj(values.array))


def arranged(array: np.ndarray, layout: str) -> np.ndarray:
    """(sample, time, x)."""
    if "c" in layout:
        real, imaginary = np.moveaxis(array, layout.index("c"), 0)
        array, layout = real + 1j * imaginary, layout.replace("c", "")
    layout += "".join(letter for letter in "st" if letter not in layout)
    return array.reshape(*array.shape, *[1] * (3 - array.ndim)).transpose([layout.index(letter) for letter in "stx"])


def _readings(layouts: list[str]) -> list[tuple[str, str]]:
    return [(f"({', '.join(MEANINGS[letter] for letter in layout)})", f"axes={layout}") for layout in layouts[:3]]


def choose_layout(
    variables: Variables, values: Values, names: dict[str, str | None], n: int | None, judge: Judge | None
) -> str:
    """The only layout that fits. Where lengths coincide, samples come first, with a warning; the rest is asked."""
    shape, given = values.array.shape, variables.options.get("axes")
    allowed = [_allowed(variables, values, axis, names) for axis in range(len(shape))] if len(shape) < 5 else []
    if given and len(given) == len(shape):
        allowed = [own + "t" * (names["t"] is None) for own in allowed]
    layouts = ["".join(letters) for letters in itertools.product(*allowed) if len(set(letters)) == len(shape)]
    layouts = [one for one in layouts if "x" in one and (given in (None, one))]
    if not given:
        layouts = [one for one in layouts if "t" in one or names["t"] is None or len(shape) == 1]
        layouts = [one for one in layouts if one.endswith("c") and len(one) > 2] or layouts
    if not layouts:
        lengths = " and ".join(
            f"{variables[v].size} {w}" for v, w in ((names["t"], "times"), (names["x"], "points")) if v
        )
        cause = f"axes={given}" if given else lengths or "one state (n) or a batch (samples, n)"
        raise ValueError(f"Its {values.formula} has shape {shape}, which does not match {cause}.")
    if names["x"] is None and len(layouts) > 1:
        sized = [one for one in layouts if n in (shape[one.index("x")], shape[one.index("x")] - 1)] or layouts
        layouts = [one for one in sized if one.replace("c", "").replace("t", "").endswith("x")] or sized
    usual = [
        one
        for one in layouts
        if one in ("sx", "stx", "stxc", "sxc") and not any("c" in o[:-1] or o == "xc" for o in layouts)
    ]
    if len(layouts) > 1 and judge is not None:
        scores = {one: judge(arranged(values.array, one)) for one in layouts}
        layouts = sorted(layouts, key=scores.__getitem__)
        layouts = layouts[: 1 if scores[layouts[0]] < DECISIVE * scores[layouts[1]] else None]
        usual = usual if usual == layouts[:1] else []
    if len(layouts) == 1:
        return layouts[0]
    doubt = f"The lengths do not tell the axes of {values.formula} apart."
    if not usual:
        raise ValueError(question(doubt, *_readings(layouts)))
    others = [one for one in layouts if one != usual[0]]
    warn(question(f"{doubt} Samples are taken to come first.", *_readings(usual[:1] + others)), AmbiguityWarning)
    return usual[0]
