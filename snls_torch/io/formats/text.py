"""A table from text: the one separator and decimal mark with which all its rows are numbers."""

import contextlib
import itertools
import re
from pathlib import Path
from typing import NamedTuple

import numpy as np

from ...model.messages import AmbiguityWarning, warn
from ..base.naming import role_of
from .cells import SEPARATORS, cells_of, content_lines, number_in
from .decoding import in_plain_characters, read_text
from .headers import best_header, column_names, counts_rows, is_title, known
from .plain import read_plain

PLAIN_BYTES = 2**17  # a larger file is first tried as plain numbers
Lines = list[tuple[int, str]]


class Table(NamedTuple):
    values: np.ndarray  # (rows, columns), complex only if the text has an imaginary unit
    names: list[str] | None  # of the columns, if a header gives them


class _Misfit(NamedTuple):
    """Why a dialect does not fit, and how many numbers it had read by then."""

    progress: int
    reason: str


def _parse(lines: Lines, comments: list[str], separator: str, decimal: str) -> Table | _Misfit:
    split = [(number, line, cells) for number, line in lines if any(cells := cells_of(line, separator))]
    titles = [line for _, line, _ in itertools.takewhile(lambda row: is_title(*row[1:], decimal), split)]
    body, above = split[len(titles) :], [*titles[::-1][:20], *comments[::-1][:20]]
    header = best_header(above, separator)
    if body and len(header) == len(body[0][2]) - 1 and known(header) and body[0][1].startswith('"1"'):
        header = ["", *header]  # R has no name for its row names
    remarks = {
        index
        for index, name in enumerate(header if separator != " " else ())
        if name
        and role_of(name) in (None, "sample")
        and not any(re.search(r"\d", "".join(cells[index : index + 1])) for *_, cells in body)
    }
    rows: list[list[complex | float | None]] = []
    used = list[int]()
    for number, _, cells in body:
        filled = [index for index, cell in enumerate(cells) if cell and index not in remarks]
        values = [number_in(cells[index], decimal) for index in filled]
        progress = len(rows) * len(used) + len(filled) - values.count(None)
        if None in values:
            wrong = cells[filled[values.index(None)]]
            return _Misfit(progress, f"Line {number}: {wrong[:40]!r} is not a number. Put # before any remark.")
        if rows and filled != used:
            return _Misfit(
                progress,
                f"Line {number} has {len(filled)} values, but those above have {len(used)}, or in other columns.",
            )
        rows.append(values)
        used = filled
    if not used:
        return _Misfit(0, "It holds no numbers.")
    if len(header) > 1 and header == ["", *map(str, range(len(used) - 1))]:  # pandas' numbers, of rows and of columns
        return Table(np.array(rows)[:, 1:], None)
    named = [name for index, name in enumerate(header) if name and index not in remarks]
    polar = any(role_of(name) in ("intensity", "phase") for name in named)
    if len(header) > used[-1] >= len(named) or (separator != " " and len(header) == len(body[0][2]) > 1):
        found = [header[index] for index in used]
        only_x = all(role_of(name) == "x" for name in found)  # then an empty column of any name was the field
        empty = [name for index, name in enumerate(header) if index not in used and (name if only_x else role_of(name))]
    else:
        empty, found = named if len(named) > len(used) and known(named) == len(named) else [], named
    names = column_names(found, above, len(used))
    if empty or (names is None and polar and known(named) > 1):
        return _Misfit(
            progress + 1, f"Its header names {', '.join(named)}, but only {len(used)} of these columns hold values."
        )
    return Table(np.array(rows), names)


def _comma_is_decimal(lines: Lines, comma: Table, point: Table) -> bool:
    """For lines such as 1,25, which may be one number or two."""
    if (comma.names is None) != (point.names is None) or (point.names and len(point.names) > 1):
        return point.names is None
    if any(re.search(r"\d,0\d|-0,\d|,\d{6}", line) for _, line in lines):
        return True
    raise ValueError(
        f"Line {lines[-1][0]}, {lines[-1][1].strip()[:40]!r}, may have decimal commas or commas between columns. "
        "Add a header line that names the columns."
    )


def _without_count(lines: Lines) -> Lines:
    numeric = [row for row in lines if re.match(r'[\s"(]*[-+]?[.,]?\d', row[1])]
    counted = numeric and counts_rows(numeric[0][1], [line for _, line in numeric[1:200]], len(numeric) - 1)
    return [row for row in lines if row is not numeric[0]] if counted else lines


def _warn_of_blocks(lines: Lines) -> None:
    """Gnuplot's convention is an empty line between one snapshot and the next."""
    numbers = np.array([number for number, line in lines if re.match(r"[\s(]*[-+]?\.?\d", line)])
    sizes = np.diff([0, *(np.flatnonzero(np.diff(numbers) > 1) + 1), len(numbers)])
    if len(sizes) > 1 and (sizes == sizes[0]).all() and sizes[0] >= 8:
        warn(
            f"Its {len(sizes)} blocks of {sizes[0]} rows are read as one table, and not as snapshots.", AmbiguityWarning
        )


def parse_table(text: str, skip: int | None = None) -> Table:
    """`skip` lines are left out, if that is given; otherwise a first line that counts the rows is."""
    lines, comments = content_lines("\n" * skip + "".join(text.splitlines(True)[skip:]) if skip else text)
    lines = _without_count(lines) if skip is None else lines
    _warn_of_blocks(lines)
    dialects = [pair for pair in itertools.product(SEPARATORS, ".,") if pair[0] == " " or pair[0] in text]
    dialects = [pair for pair in dialects if pair != (",", ",") or '"' in text]
    results = {dialect: _parse(lines, comments, *dialect) for dialect in dialects}
    fits = {dialect: result for dialect, result in results.items() if isinstance(result, Table)}
    if not fits:
        raise ValueError(max(result for result in results.values() if isinstance(result, _Misfit)).reason)
    most = max(len(table.values) for table in fits.values())  # a wrong dialect may take rows for titles
    fits = {dialect: table for dialect, table in fits.items() if len(table.values) == most}
    point, comma = fits.get((",", ".")), fits.get((" ", ","))
    if point and comma and point.values.shape != comma.values.shape:
        return comma if _comma_is_decimal(lines, comma, point) else point
    return next((table for table in fits.values() if table.names), next(iter(fits.values())))


def read_table(path: Path, skip: int | None = None) -> Table:
    if path.stat().st_size > PLAIN_BYTES and (plain := read_plain(path, skip)):
        values, top = plain
        with contextlib.suppress(ValueError):  # a fault is met again below, with its line
            head = parse_table(in_plain_characters(top), skip=0) if top else Table(values[:1], None)
            if np.array_equal(head.values, values[:1]):
                return Table(values, head.names)
    return parse_table(read_text(path), skip)
