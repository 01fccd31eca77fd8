"""A sheet of an Excel workbook, as the table that its CSV would hold."""

import csv
import io
import itertools
import re
import zipfile
from pathlib import Path

from ...model.memory import require_memory
from ..base.sources import question
from .decoding import in_plain_characters
from .text import Table, parse_table

_NUMBER = re.compile(r"(?:^|;)[ (]*[-+\u2212]?[.,]?\d", re.MULTILINE)  # at the start of a cell


def is_workbook(path: Path) -> bool:
    with path.open("rb") as file:
        if file.read(4) != b"PK\x03\x04":
            return False
    with zipfile.ZipFile(path) as archive:
        return any(name.endswith("workbook.xml") for name in archive.namelist())


def read_sheet(path: Path, name: str | None, skip: int | None) -> Table:
    import openpyxl  # which takes a tenth of a second

    with zipfile.ZipFile(path) as archive:
        require_memory(10 * sum(member.file_size for member in archive.infolist()), "Reading this workbook")
    with path.open("rb") as file:
        book, texts = openpyxl.load_workbook(file, read_only=True, data_only=True), {}
        for sheet in (sheet for sheet in book.worksheets if name in (None, sheet.title)):
            sheet.reset_dimensions()  # some programs state a wrong size, which would cut the table short
            csv.writer(text := io.StringIO(), delimiter=";", lineterminator="\n").writerows(sheet.values)
            if _NUMBER.search(text.getvalue()):
                texts[sheet.title] = in_plain_characters(text.getvalue())
    tables = {title: text for title, text in texts.items() if len([*itertools.islice(_NUMBER.finditer(text), 4)]) == 4}
    texts = tables or texts  # a cover sheet may have a date or a version
    if len(texts) > 1:
        readings = [(f"the sheet {title}", f"sheet={title}") for title in list(texts)[:6]]
        raise ValueError(question(f"{len(texts)} of its sheets hold numbers.", *readings))
    if not texts:
        which = "No sheet holds" if name is None else f"It has no sheet {name!r} with"
        raise ValueError(
            f"{which} numbers. Its sheets are {', '.join(book.sheetnames)}; a formula needs a saved value."
        )
    return parse_table(texts.popitem()[1], skip)
