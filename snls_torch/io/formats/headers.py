"""The lines above a table's numbers: titles, the names of its columns, and a count of its rows."""

import re
from collections.abc import Sequence

from ..base.naming import role_of
from ..base.sources import question
from .cells import SEPARATORS, cells_of, number_in

_MISSING = re.compile(r"#?n/?a|n\.a\.|null|none|missing|\?+", re.IGNORECASE)
_WORDS = re.compile(r"(?:[^\W\d]|\|)\S*(?: \S+){0,2}")


def is_title(line: str, cells: list[str], decimal: str) -> bool:
    """A damaged first row must not pass for a title, or the state would silently lose a point."""
    if len(cells) > 1 and cells == ["", *map(str, range(len(cells) - 1))]:  # numbered columns, as pandas writes them
        return True
    filled = [cell for cell in cells if cell]
    if all(number_in(cell, decimal) is not None or _MISSING.fullmatch(cell) for cell in filled):
        return not (re.search(r"\d|nan|inf", line.lower()) or any(map(_MISSING.fullmatch, filled)))
    if re.fullmatch(r"[-+\d\s.,;|eEij()]*\d[.,]\d.*", line) or re.match(r'"?[-+]?\d+"? *[,;|\t]', line):
        return False
    numeric = [cell for cell in filled if re.fullmatch(r"\(?[-+]?[.,]?\d\S*", cell)]
    like_data = any(decimal in cell for cell in numeric) or len(numeric) > 1
    return not like_data or 2 * len(numeric) < len(filled)


def known(names: Sequence[str]) -> int:
    return sum(role_of(name) is not None for name in names)


def names_in(line: str, separator: str) -> list[str]:
    """A unit in brackets stays with its name, and a label such as `columns:` is no name."""
    line = re.sub(r"(?i)^[\s#%]*(columns?|fields?|variables?) *[:=]", "", line)
    if separator != " ":
        return cells_of(line, separator)
    words = re.findall(r'"([^"]*)"|((?:[^\s(\[,]|[(\[][^)\]]*[)\]])+(?: +[(\[][^)\]]*[)\]])?)', line)
    return [re.sub(r"^\d+:", "", quoted or bare) for quoted, bare in words]


def best_header(lines: Sequence[str], separator: str) -> list[str]:
    """The line with the most known names. It may stand below a title and above a row of units."""
    return max((names_in(line, separator) for line in lines), key=known, default=[])


def column_names(header: list[str], lines: Sequence[str], width: int) -> list[str] | None:
    """A header may have another separator than its rows. A line with no known name must at least look like names."""
    others = (names_in(line, separator) for line in lines for separator in SEPARATORS)
    fitting = [names for names in (header, *others) if len(names) == width]
    best = max(fitting, key=known, default=[])
    if not best or not (known(best) or all(_WORDS.fullmatch(name) for name in best if name)):
        return None
    is_sentence = any(len(name.split()) > 4 for name in best) and 2 * known(best) <= width
    is_caption = width > 3 and not known(best) and not any(best[1:])  # a spreadsheet pads a title with separators
    return (
        None
        if is_sentence
        or is_caption
        or not any(best)
        or any(name != "I" and number_in(name, ".") is not None for name in best)
        else best
    )


def counts_rows(first: str, following: Sequence[str], rows: int) -> bool:
    """Whether the first line of numbers is the size of the `rows` that follow, as C and Fortran programs write it."""
    own, below = (re.findall(r"[^\s,;|]+", line) for line in (first, following[0] if following else ""))
    if (
        rows < 4
        or not own
        or own[0] != str(rows)
        or (re.match(r"\s*\d+,\d+[\s;|]", f"{first} ") and " " in first.strip())
    ):
        return False
    starts = [re.match(r"\s*([^\s,;|]*)", line)[1] for line in following]  # type: ignore[index]
    if len(own) == len(below) and starts[0] == str(rows - 1) and starts[1:2] == [str(rows - 2)]:  # an x that descends
        return False
    whole = all(re.fullmatch(r"[-+]?\d+", start) for start in starts)
    if len(own) != len(below) or (own[1:] in ([], [str(len(below))]) and not whole):
        return True
    doubt = f"Its first line of numbers starts with {rows}, which is also the number of rows below it."
    raise ValueError(question(doubt, ("a value", "skip=0"), ("a count on line N", "skip=N")))
