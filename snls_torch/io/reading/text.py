"""A table of numbers from text, as NumPy, MATLAB, Mathematica, a spreadsheet or a person writes it."""

import codecs
import csv
import itertools
import re
from fractions import Fraction
from pathlib import Path
from typing import NamedTuple

import numpy as np

from ..base.limits import MAX_TEXT_BYTES, size_text

SEPARATORS = (";", "\t", "|", ",", " ")
_UNSIGNED = r"(?:\d+(?:[.,]\d*)?|[.,]\d+)(?:[eEdD][+-]?\d+)?"
_LITERAL = re.compile(r"[-+0-9.ej]+|[-+]?(nan|inf|infinity)([-+].+j)?|.+[-+](nan|inf)j")
_NAME = re.compile(r"(x|k|u0?|v|psi|re|real|im|imag|imaginary|abs|arg|phase|mode|phi|low|high)(\b|_)", re.IGNORECASE)
_REWRITES = [
    (r"`{1,2}[\d.]*", ""),  # Mathematica's precision marks
    (r"(?<=[\d.])(?:\*\^| ?[*\u00d7] ?10\^)", "e"),
    (r"Complex\[([^],]+), *([^],]+)\]", r"\1+\2i"),
    (r"(?<=[\d.]) ?\*? ?(?:I\b|im\b|\\\[ImaginaryI\])", "i"),
    (r"(?<=[\d.])\*([ij])\b", r"\1"),
    (rf"(?<=[\d.]) *([+-]) *((?:{_UNSIGNED})?[ijI])\b", r"\1\2"),
    (r"(?<=[\d.])\+-", "-"),
]
_CHARACTERS = str.maketrans(
    {"\ufeff": "", "\u200b": "", "\x1a": "", "\u2212": "-", "\u2013": "-", "\xa0": " ", "\u202f": " ", "\u2009": " "}
)


class Table(NamedTuple):
    values: np.ndarray  # (rows, columns), complex only if the text has an imaginary unit
    names: list[str] | None  # of the columns, if a header gives them


class _Misfit(NamedTuple):
    """Why a dialect does not fit, and how many numbers it had read by then."""

    progress: int
    reason: str


def decode(path: Path) -> str:
    """Only digits and signs matter, so any legacy code page can be read as the Western one."""
    if (size := path.stat().st_size) > MAX_TEXT_BYTES:
        raise ValueError(
            f"Text files may have {size_text(MAX_TEXT_BYTES)}, and this one has {size_text(size)}. Use .npy."
        )
    data = path.read_bytes()
    if data.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        text = data.decode("utf-32")
    elif data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        text = data.decode("utf-16")
    elif data.count(0) > len(data) / 3:
        text = data.decode("utf-16-le" if data[1::2].count(0) > data[::2].count(0) else "utf-16-be")
    else:
        try:
            text = data.decode()
        except UnicodeDecodeError:
            text = data.decode("cp1252", errors="replace")
    text = re.sub(r"\r\n?", "\n", text.translate(_CHARACTERS))
    if re.search(r"[\x00-\x08\x0e-\x1f]", text):
        raise ValueError("It is neither text nor a .npy, .npz, .pt, HDF5 or MATLAB file.")
    return text


def _rows_of_lists(text: str) -> str:
    """Put each innermost list of {{...}, {...}} or [...] on one line, however it was wrapped."""
    lists = re.search(
        r"^(?:\w+ *= *)?(?:array\()?([\[{][\s\[{(]*[-+.\d].*[\]}])\)?;?\s*\Z", text, re.MULTILINE | re.DOTALL
    )
    if lists is None:
        return text
    body = lists[1].replace("\\\n", "")
    if body.count("[") + body.count("{") != body.count("]") + body.count("}"):
        raise ValueError("Its brackets do not match: the file is damaged or cut short.")
    if body[0] == "[" and body.count("[") == 1 and lists[0][0] != "[" and "array" not in lists[0]:  # a MATLAB matrix
        return text[: lists.start()] + re.sub(r";|(\.\.\.\s*)", lambda m: " " if m[1] else "\n", body[1:-1])
    rows = [" ".join(row.replace(",", " ").split()) for row in re.findall(r"[\[{]([^][{}]*)[\]}]", body)]
    return text[: lists.start()] + "\n".join(rows)


def _number(cell: str, decimal: str) -> complex | float | None:
    cell = re.sub(r"^\((.*[ij])\)$", r"\1", cell.lower().lstrip("'"))  # a spreadsheet's (1.5) would mean -1.5
    if decimal == ",":
        if "." in cell:
            return None
        cell = cell.replace(",", ".")
    if re.fullmatch(r"[-+]?\d+/[1-9]\d*", cell):
        return float(Fraction(cell))
    cell = re.sub(r"i$", "j", cell).replace("d", "e")
    try:
        return None if not _LITERAL.fullmatch(cell) else complex(cell) if cell.endswith("j") else float(cell)
    except ValueError:
        return None


def _cells(line: str, separator: str) -> list[str]:
    if separator == " ":
        return line.replace('"', "").split()
    cells = next(csv.reader([line.strip(" ")], delimiter=separator, skipinitialspace=True), [])
    return [cell.strip() for cell in cells]


def _is_title(line: str, cells: list[str], decimal: str) -> bool:
    """A damaged first row must not pass for a title, or the state would silently lose a point."""
    if len(cells) > 2 and cells == ["", *map(str, range(len(cells) - 1))]:  # numbered columns, as pandas writes them
        return True
    filled = [cell for cell in cells if cell]
    if all(_number(cell, decimal) is not None for cell in filled) or re.fullmatch(
        r"[-+\d\s.,;|eEij()]*\d[.,]\d.*", line
    ):
        return not re.search(r"\d|nan|inf", line.lower())
    numeric = [cell for cell in filled if re.fullmatch(r"\(?[-+]?[.,]?\d\S*", cell)]
    like_data = any(decimal in cell for cell in numeric) or len(numeric) > 1
    return not like_data or 2 * len(numeric) < len(filled)


def _parse(lines: list[tuple[int, str]], comment: str, separator: str, decimal: str) -> Table | _Misfit:
    split = [(number, line, cells) for number, line in lines if any(cells := _cells(line, separator))]
    titles = [cells for _, _, cells in itertools.takewhile(lambda row: _is_title(*row[1:], decimal), split)]
    body = split[len(titles) :]
    # The header may stand below a title and above a row of units.
    header = max([*titles[::-1], _cells(comment, separator)], key=lambda cells: sum(map(bool, map(_NAME.match, cells))))
    remarks = [
        index
        for index, name in enumerate(header if separator != " " else ())
        if name
        and not _NAME.match(name)
        and not any(re.search(r"\d", "".join(cells[index : index + 1])) for *_, cells in body)
    ]
    rows: list[list[complex | float | None]] = []
    used = list[int]()
    for number, _, cells in body:
        filled = [index for index, cell in enumerate(cells) if cell and index not in remarks]
        values = [_number(cells[index], decimal) for index in filled]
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
    named = [name for index, name in enumerate(header) if name and index not in remarks]
    if len(named) > len(used) and all(map(_NAME.match, named)):
        return _Misfit(
            progress + 1, f"Its header names {', '.join(named)}, but only {len(used)} of these columns hold values."
        )
    aligned = [header[index] for index in used] if len(header) > used[-1] >= len(named) else None
    return Table(np.array(rows), named if len(named) == len(used) else aligned)


def _comma_is_decimal(lines: list[tuple[int, str]], comma: Table, point: Table) -> bool:
    """For lines such as 1,25, which may be one number or two."""
    if (comma.names is None) != (point.names is None) or (point.names and len(point.names) > 1):
        return point.names is None
    if any(re.search(r"\d,0\d|-0,\d|,\d{6}", line) for _, line in lines):
        return True
    raise ValueError(
        f"Line {lines[-1][0]}, {lines[-1][1].strip()[:40]!r}, may have decimal commas or commas between columns. "
        "Add a header line that names the columns."
    )


def read_table(path: Path) -> Table:
    text = re.sub(r"\Asep=.\n", "\n", decode(path))
    if re.search(r"^\s*(Columns? \d+( (through|to) \d+|:)|\S+e[-+]\d+ \*\s*$)|\.\.\.,? +[-+\d]", text, re.MULTILINE):
        raise ValueError("This is a screen display, which is rounded, scaled or shortened. Export the array to a file.")
    for pattern, replacement in _REWRITES:
        text = re.sub(pattern, replacement, text)
    lines: list[tuple[int, str]] = []
    comment = ""
    for number, line in enumerate(_rows_of_lists(text).split("\n"), start=1):
        content, remark = re.fullmatch(r"(.*?)(?:(?:^|\s)(?:#(?![A-Z/0]+[!?]|N/A)|%|//|\(\*)(.*))?", line).groups()  # type: ignore[union-attr]
        if content.strip():
            lines.append((number, re.sub(r"\(([-+\d.eE]+), ?([-+\d.eE]+)\)", r"\1+\2j", content).replace("+-", "-")))
        elif remark and not lines:
            comment = remark
    dialects = [pair for pair in itertools.product(SEPARATORS, ".,") if pair[0] == " " or pair[0] in text]
    dialects = [pair for pair in dialects if pair != (",", ",") or '"' in text]
    results = {dialect: _parse(lines, comment, *dialect) for dialect in dialects}
    fits = {dialect: result for dialect, result in results.items() if isinstance(result, Table)}
    if not fits:
        raise ValueError(max(result for result in results.values() if isinstance(result, _Misfit)).reason)
    most = max(len(table.values) for table in fits.values())  # a wrong dialect may take rows for titles
    fits = {dialect: table for dialect, table in fits.items() if len(table.values) == most}
    point, comma = fits.get((",", ".")), fits.get((" ", ","))
    if point and comma and point.values.shape != comma.values.shape:
        return comma if _comma_is_decimal(lines, comma, point) else point
    return next((table for table in fits.values() if table.names), next(iter(fits.values())))
