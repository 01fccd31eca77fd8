"""Text as cells and numbers, as NumPy, MATLAB, Fortran, Julia, Mathematica, a spreadsheet or a person writes them."""

import csv
import re
from fractions import Fraction

SEPARATORS = (";", "\t", "|", ",", " ")
_UNSIGNED = r"(?:\d+(?:[.,]\d*)?|[.,]\d+)(?:[eEdD][+-]?\d+)?"
_LITERAL = re.compile(r"[-+0-9.ej]+|[-+]?(nan|inf|infinity)([-+].+j)?|.+[-+](nan|inf)j")
_LINE = re.compile(r"(.*?)(?:(?:^|\s)(?:#(?![A-Z/0]+[!?]|N/A)|%|//|\(\*)(.*))?")
_PAIR = re.compile(r"\( *([-+\d.eEdD]+) *, *([-+\d.eEdD]+) *\)")  # of Fortran, C++ and Octave
_REWRITES = [
    (r"(?:Complex)?F(?:loat)?(?:32|64)(?=\[)", ""),  # Julia's types and its single-precision exponent
    (r"(?<=[\d.])f(?=[-+]?\d)", "e"),
    (r"(\d\.\d+)([-+][1-3]\d\d)(?=[\s,;)]|$)(?! ?[*ijI])", r"\1e\2"),  # Fortran drops the E before three digits
    (r"`{1,2}[\d.]*", ""),  # Mathematica's precision marks
    (r"(?<=[\d.])(?:\*\^| ?[*\u00d7] ?10\^)", "e"),
    (r"Complex\[([^],]+), *([^],]+)\]", r"\1+\2i"),
    (r"(?<=[\d.]) ?\*? ?(?:I\b|im\b|\\\[ImaginaryI\])", "i"),
    (r"(?<=[\d.])\*([ij])\b", r"\1"),
    (rf"(?<=[\d.]) *([+-]) *((?:{_UNSIGNED})?[ijI])\b", r"\1\2"),
    (r"(?<=[\d.])\+-", "-"),
]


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


def number_in(cell: str, decimal: str) -> complex | float | None:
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


def cells_of(line: str, separator: str) -> list[str]:
    if separator == " ":
        return line.replace('"', "").split()
    cells = next(csv.reader([line.strip(" ")], delimiter=separator, skipinitialspace=True), [])
    return [cell.strip() for cell in cells]


def content_lines(text: str) -> tuple[list[tuple[int, str]], list[str]]:
    """The numbered lines without their comments and in one spelling of numbers, and the comments above them."""
    text = re.sub(r"\Asep=.\n", "\n", text)
    if re.search(r"^\s*(Columns? \d+( (through|to) \d+|:)|\S+e[-+]\d+ \*\s*$)|\.\.\.,? +[-+\d]", text, re.MULTILINE):
        raise ValueError("This is a screen display, which is rounded, scaled or shortened. Export the array to a file.")
    for pattern, replacement in _REWRITES:
        text = re.sub(pattern, replacement, text)
    lines, comments = list[tuple[int, str]](), list[str]()
    for number, line in enumerate(_rows_of_lists(text).split("\n"), start=1):
        content, remark = _LINE.fullmatch(line).groups()  # type: ignore[union-attr]
        if content.strip():
            lines.append((number, _PAIR.sub(r"\1+\2j", content).replace("+-", "-").replace("++", "+")))
        elif remark and len(lines) < 2 and not any(re.search(r"\d[.,]\d", line) for _, line in lines):
            comments.append(remark)
    return lines, comments
