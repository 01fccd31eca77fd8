"""Values on a grid, from an array or a table of columns in any file."""

import re
from pathlib import Path
from typing import NamedTuple

import numpy as np

from .containers import open_arrays
from .coordinates import is_grid, is_index
from .naming import choose, find, number
from .text import Table, read_table

_ROLES = {
    "re": r"(.*\W)?(re|real)(\W.*)?|re(al)?(u0?|psi|part|teil)|(u0?|psi)(re|real|r)",
    "im": r"(.*\W)?(im|imag|imaginary)(\W.*)?|im(ag)?(u0?|psi|part|in.rteil)|(u0?|psi)(im|imag|i)",
    "modulus": r"(abs|modulus|magnitude|amplitude|amp)(\W.*)?|\|.*\|",
    "phase": r"(arg|phase|angle)(\W.*)?",
    "x": r"(x|position|pos|coordinate|t|tau|time)(\W.*)?",
    "index": r"|i|j|n|no\.?|#|index|idx|row|unnamed.*",
}


class Field(NamedTuple):
    values: np.ndarray  # (..., points)
    x: np.ndarray | None = None
    length: float | None = None
    x_may_be_index: bool = False


def _role(name: str) -> str | None:
    name = name.lower().replace("_", " ").strip()
    return next((role for role, pattern in _ROLES.items() if re.fullmatch(pattern, name)), None)


def _from_named_columns(columns: np.ndarray, names: list[str]) -> Field | None:
    roles = [_role(name) for name in names]

    def having(role: str | None) -> np.ndarray:
        return columns[[index for index, found in enumerate(roles) if found == role]]

    x = having("x")[0].real if "x" in roles else None
    if "re" in roles or "im" in roles:
        if roles.count("re") != roles.count("im") and ("im" in roles or None in roles):
            raise ValueError(f"Its columns {', '.join(names)} do not pair real with imaginary parts.")
        values = having("re") + 1j * having("im") if "im" in roles else having("re")
    elif "modulus" in roles and "phase" in roles:
        degrees = re.search("deg|°", names[roles.index("phase")].lower())
        values = having("modulus") * np.exp(1j * having("phase") * (np.pi / 180 if degrees else 1))
    elif x is not None:
        values = _joined(np.vstack([having(None), having("modulus")]))
    else:
        return None
    return Field(values[0] if len(values) == 1 else values, x)


def _joined(columns: np.ndarray) -> np.ndarray:
    if len(columns) == 1 or (len(columns) and np.iscomplexobj(columns)):
        return columns
    if len(columns) != 2:
        raise ValueError(f"It has {len(columns)} real columns of values. Name them in a header: x, re, im.")
    return columns[:1] + 1j * columns[1:]


def _from_columns(columns: np.ndarray) -> Field:
    """[index] [x] value, or [index] [x] real imaginary."""
    if len(columns) > 2 and is_index(columns[0]) and is_grid(columns[1]):
        columns = columns[1:]
    x = columns[0].real if len(columns) > 1 and is_grid(columns[0]) else None
    if x is None and len(columns) > 1 and not np.iscomplex(columns[0]).any():
        ordered = columns.shape[1] > 11 and (np.diff(columns[0].real) >= 0).all() and columns[0, 0] != columns[0, -1]
        if ordered or (len(columns) == 3 and not np.iscomplexobj(columns)):
            x = columns[0].real  # uneven or unsorted: that is judged later
    values = _joined(columns[x is not None :])
    return Field(values[0] if len(values) == 1 else values, x, x_may_be_index=x is not None and is_index(x))


def _from_matrix(matrix: np.ndarray, n: int | None, text: bool) -> Field:
    rows, columns = matrix.shape
    if rows == 1 or (columns > 3 and rows <= 3 and is_grid(matrix[0])):
        return _from_columns(matrix)
    if columns <= 3 or (is_grid(matrix[:, 0]) and not is_grid(matrix[0])):
        return _from_columns(matrix.T)
    if text and rows == 2 and not np.iscomplexobj(matrix):
        raise ValueError("Its two rows may be two real states, or the parts of one. Write columns, or complex numbers.")
    return Field(matrix.T if n in (rows, rows - 1) and n not in (columns, columns - 1) else matrix)


def _from_table(table: Table, n: int | None, variable: str | None) -> Field:
    if variable is not None:
        if variable not in (table.names or ()) or table.names is None:
            raise ValueError(f"It has no column {variable!r}.")
        kept = [index for index, name in enumerate(table.names) if name == variable or _role(name) == "x"]
        table = Table(table.values[:, kept], [table.names[i] if _role(table.names[i]) == "x" else "u" for i in kept])
    if table.names and len(table.values) > 3:
        numbered = [_role(name) == "index" and is_index(c) for name, c in zip(table.names, table.values.T, strict=True)]
        names = [name for name, skip in zip(table.names, numbered, strict=True) if not skip]
        table = Table(table.values[:, np.logical_not(numbered)], names)
        if (field := _from_named_columns(table.values.T, names)) is not None:
            return field
    return _from_matrix(table.values, n, text=True)


def _from_arrays(entries: dict, n: int | None, variable: str | None, usual: tuple[str, ...]) -> Field:
    entry = choose(entries, variable, usual)
    values, length = np.atleast_1d(entry.read().squeeze()), number(entries, "length", "L")
    x, t = (entries.get(find(entries, *names) or "/") for names in (("x",), ("t", "time")))
    if x is not None and x is not entry and max(x.shape, default=0) > 3:
        points = x.read().real.ravel()
        if len(points) not in values.shape:
            raise ValueError(f"Its x has {len(points)} points, but the values have shape {values.shape}.")
        if values.shape[-1] != len(points):
            values = np.moveaxis(values, values.shape.index(len(points)), -1)
    else:
        points = None
    if t is not None and values.ndim > 1 and max(t.shape, default=0) == values.shape[-2]:
        values = values[..., t.read().real.argmax(), :]  # a history: go on from its end
    if values.ndim == 3 and values.shape[-1] == 2 and not np.iscomplexobj(values):
        values = values[..., 0] + 1j * values[..., 1]
    if values.ndim > 2:
        raise ValueError(f"Its array has shape {values.shape}, but must be one state (n) or a batch (samples, n).")
    if points is None and values.ndim == 2 and t is None:
        return _from_matrix(values, n, text=False)._replace(length=length)
    return Field(values, points, length)


def read_field(path: Path, variable: str | None, n: int | None, usual: tuple[str, ...]) -> Field:
    """Finite values, in the order of x if the file has one. `usual` are the names to look for among arrays."""
    with open_arrays(path) as entries:
        field = (
            _from_table(read_table(path), n, variable) if entries is None else _from_arrays(entries, n, variable, usual)
        )
    if not field.values.size:
        raise ValueError("It holds no values.")
    if not np.isfinite(field.values).all():
        raise ValueError(
            f"It has NaN or infinity at index {tuple(np.argwhere(~np.isfinite(field.values))[0].tolist())}."
        )
    if field.x is None:
        return field
    if not np.isfinite(field.x).all():
        raise ValueError("Its x has NaN or infinity.")
    order = np.argsort(field.x, kind="stable")
    return field._replace(values=field.values[..., order], x=field.x[order])
