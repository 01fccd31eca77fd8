"""A matrix with no names: the few layouts that need none."""

from typing import NamedTuple

import numpy as np

from ...model.messages import AmbiguityWarning, warn
from ..base.sources import question
from .coordinates import is_grid, is_index

FEWEST_POINTS = {True: 8, False: 16}  # by whether it is complex: a tall matrix with shorter rows may be a table
FEW_POINTS = 32  # and one with rows shorter than this may be transposed


class Bare(NamedTuple):
    values: np.ndarray  # (states, points)
    x: np.ndarray | None
    layout: str  # in words


def _from_columns(columns: np.ndarray) -> Bare:
    """[index] [x] values, or [index] [x] real imaginary."""
    words, count = [], len(columns)
    if len(columns) > 2 and is_index(columns[0]) and is_grid(columns[1]):
        words, columns = ["index"], columns[1:]
    first, has_x = columns[0], False
    if len(columns) > 1 and not np.iscomplex(first).any():  # an uneven x is judged later
        ordered = len(first) > 11 and (np.diff(first.real) >= 0).all() and first[0] != first[-1]
        has_x = is_grid(first) or ordered or (len(columns) == 3 and not np.iscomplexobj(columns))
    x, values = (first.real, columns[1:]) if has_x else (None, columns)
    words += ["x"] * bool(has_x)
    if len(values) == 1 or np.iscomplexobj(values):
        return Bare(values, x, ", ".join([*words, "values"]))
    if len(values) != 2:
        readings = ("one field", "x=1,re=2,im=3"), ("a state in each column, with no x", "axes=xs")
        raise ValueError(question(f"It has {count} real columns and no header.", *readings))
    return Bare(values[:1] + 1j * values[1:], x, ", ".join([*words, "re, im"]))


def read_bare(matrix: np.ndarray, n: int | None, is_text: bool) -> Bare:
    """Up to three columns, or any number after an x, are a table; so are 3 rows under an x. Else rows are states."""
    (rows, columns), is_complex = matrix.shape, np.iscomplexobj(matrix)
    if 3 <= columns <= 6 and rows >= 8 and not np.iscomplex(matrix[:, :2]).any():
        times, points = (len(np.unique(column)) for column in matrix.T[:2])
        if times * points == rows and min(times, points) > 1:
            parts = "u=3" if columns == 3 or is_complex else "re=3,im=4"
            readings = ("times first", f"t=1,x=2,{parts}"), ("x first", f"x=1,t=2,{parts}")
            raise ValueError(question("It is a long table with no header.", *readings))
    if columns > 3 and rows <= 3 and is_grid(matrix[0]):
        return _from_columns(matrix)
    if columns <= 3 or (is_grid(matrix[:, 0]) and not is_grid(matrix[0])):
        return _from_columns(matrix.T)
    if rows == 2 and not is_complex:
        readings = ("two real states", "axes=sx"), ("the parts of one", "axes=cx")
        if is_text:
            raise ValueError(question("It has two real rows and no header.", *readings))
        warn(question("Its two real rows are read as two states.", *readings), AmbiguityWarning)
    by_rows = n in (columns, columns - 1)
    if n in (rows, rows - 1) and not by_rows and (is_complex or columns >= FEWEST_POINTS[False] or not is_text):
        return Bare(matrix.T, None, "a state in each column")
    if not by_rows and rows > columns and columns < FEW_POINTS:
        readings = (f"{rows} states of {columns} points", "axes=sx"), (f"{columns} states", "axes=xs")
        doubt = f"It has {rows} rows of {columns} values and no header."
        if columns < FEWEST_POINTS[is_complex]:
            raise ValueError(question(doubt, *readings, ("one field from two columns", "re=1,im=2")))
        warn(question(f"{doubt} Each row is read as a state.", *readings), AmbiguityWarning)
    return Bare(matrix, None, "a state in each row")
