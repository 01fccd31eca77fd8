"""Any file as a set of named variables: its arrays, or the columns under its header."""

import contextlib
import math
from collections.abc import Iterator

import numpy as np

from ..base.naming import find, roles_of
from ..base.sources import NAMING, NONE, Source
from ..formats.containers import Entry, held, open_arrays
from ..formats.octave import is_octave, read_octave
from ..formats.sheets import is_workbook, read_sheet
from ..formats.text import Table, read_table
from .coordinates import is_grid, is_index

UNNAMED = ""


class Variables:
    is_text = False

    def __init__(self, entries: dict[str, Entry], options: dict[str, str], are_columns: bool = False) -> None:
        self.entries, self.options, self.are_columns, self.roles = entries, options, are_columns, roles_of(entries)
        self._values: dict[str, np.ndarray] = {}

    def with_entries(self, entries: dict[str, Entry], options: dict[str, str]) -> "Variables":
        """Those that it shares with this one keep their roles."""
        other = Variables(entries, options, self.are_columns)
        other.is_text, other.roles = self.is_text, {name: self.roles.get(name) for name in entries}
        return other

    def __getitem__(self, name: str) -> np.ndarray:
        """Without its axes of length 1."""
        if name not in self._values:
            self._values[name] = np.atleast_1d(self.entries[name].read().squeeze())
        return self._values[name]

    def shape(self, name: str) -> tuple[int, ...]:
        return tuple(size for size in self.entries[name].shape if size != 1)

    def dims(self, name: str) -> tuple[str | None, ...]:
        shape, _, dims = self.entries[name]
        return tuple(dim for dim, size in zip(dims or [None] * len(shape), shape, strict=True) if size != 1)

    def label(self, name: str) -> str:
        if name == UNNAMED:
            return f"the unnamed array {self.entries[name].shape}"
        return f"column {name}" if self.are_columns else f"{name} {self.entries[name].shape}"

    def listing(self) -> str:
        return ", ".join(map(self.label, list(self.entries)[:12])) + ", ..." * (len(self.entries) > 12)

    def chosen(self, key: str) -> str | None:
        """The variable that an option names."""
        return None if (wanted := self.options.get(key, NONE)) == NONE else self.named(wanted)

    def named(self, wanted: str) -> str:
        """A column may be named by its number, from 1."""
        if (name := find(self.entries, wanted)) is not None:
            return name
        if self.are_columns and wanted.isdigit() and 1 <= int(wanted) <= len(self.entries):
            return list(self.entries)[int(wanted) - 1]
        raise ValueError(f"It has no {'column' if self.are_columns else 'array'} {wanted!r}, only {self.listing()}.")

    def having(self, *roles: str | None) -> list[str]:
        """Those with one of these roles, apart from single numbers and any that an option has claimed."""
        claimed = {self.chosen(key) for key in NAMING}
        found = (name for name, role in self.roles.items() if role in roles and name not in claimed)
        return [name for name in found if self.are_columns or math.prod(self.shape(name)) > 1]

    def number(self, *names: str) -> float | None:
        name = find(self.entries, *names)
        return None if name is None or self.shape(name) else float(self[name].real.item())

    @property
    def picks_columns(self) -> bool:
        return any(self.options.get(key, NONE).replace("+", "").isdigit() for key in NAMING)


def _real_if_possible(column: np.ndarray) -> np.ndarray:
    return column if np.iscomplex(column).any() else column.real


def as_columns(table: Table, options: dict[str, str]) -> Variables:
    names: dict[str, Entry] = {}
    for index, (name, column) in enumerate(
        zip(table.names or [""] * table.values.shape[1], table.values.T, strict=True)
    ):
        name = name or f"{index + 1}"
        names[f"{name} #{index + 1}" if name in names else name] = held(_real_if_possible(column))
    variables = Variables(names, options, are_columns=True)
    for position, (name, role) in enumerate(variables.roles.items()):
        unnamed = position == 0 and table.names is not None and not table.names[0]
        if role == "index" or unnamed:
            column = variables[name]
            is_x = unnamed and is_grid(column) and not is_index(column) and "x" not in variables.roles.values()
            variables.roles[name] = "x" if is_x else "index" if _counts(column) else None
    return variables


def _counts(column: np.ndarray) -> bool:
    """Row numbers, perhaps of a selection."""
    return not np.iscomplexobj(column) and bool((column == np.rint(column)).all() and (np.diff(column) > 0).all())


def _from_table(table: Table, options: dict[str, str]) -> Variables:
    variables = Variables({UNNAMED: held(table.values)}, options)
    variables.is_text = True
    return as_columns(table, options) if table.names or variables.picks_columns else variables


@contextlib.contextmanager
def open_variables(source: Source) -> Iterator[Variables]:
    path, options = source
    skip = options.get("skip")
    if skip is not None and not skip.isdigit():
        raise ValueError(f"skip must be a number of lines, not {skip!r}.")
    lines = None if skip is None else int(skip)
    if is_workbook(path):
        yield _from_table(read_sheet(path, options.get("sheet"), lines), options)
        return
    with open_arrays(path) as entries:
        if entries is None and not is_octave(path):
            yield _from_table(read_table(path, lines), options)
            return
        variables = Variables(entries or read_octave(path), options)
        if variables.picks_columns and not any(name.isdigit() for name in variables.entries):
            matrices = [name for name in variables.entries if len(variables.shape(name)) == 2]
            variables = as_columns(Table(variables[matrices[0]], None), options) if len(matrices) == 1 else variables
        yield variables
