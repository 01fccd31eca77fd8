"""From a file's bytes to its text."""

import math
import re
from pathlib import Path
from typing import TextIO

import charset_normalizer

from ...model.memory import size_text
from ..base.limits import MAX_TEXT_BYTES

# Latin-1 has all 256 bytes, where cp1252 lacks five. So a title in any other code page does no harm.
ENCODINGS = ["utf_8", "utf_16", "utf_16_le", "utf_16_be", "utf_32", "utf_32_le", "utf_32_be", "cp1252", "latin_1"]
SAMPLE_BYTES = 2**16

_CONTROLS = bytes(range(32)).translate(None, b"\t\n\r")
_PLAIN_CHARACTERS = str.maketrans(
    {
        **dict.fromkeys("\ufeff\u200b\x1a", ""),
        **dict.fromkeys("\u2212\u2013", "-"),
        **dict.fromkeys("\xa0\u202f\u2009", " "),
        **dict.fromkeys(map(chr, range(0x80, 0xA0)), "\ufffd"),  # Latin-1's controls, which no text means
    }
)


def _fit(match: charset_normalizer.CharsetMatch) -> tuple[float, bool]:
    """The share of its characters that are printable ASCII. Latin-1 loses a tie."""
    text = str(match)
    printable = text.encode("ascii", "ignore").translate(None, _CONTROLS)
    return len(printable) / max(len(text), 1), match.encoding != "latin_1"


def _recognise(data: bytes) -> charset_normalizer.CharsetMatch:
    """The library's threshold and ranking are made for prose, and these files are mostly digits.

    Its threshold rejects sound tables. Its `best()` takes UTF-8's minus sign for three Western letters, and a first
    row that starts with one would then pass for a title.
    """
    matches = charset_normalizer.from_bytes(
        data, cp_isolation=ENCODINGS, threshold=math.inf, preemptive_behaviour=False
    )
    return max(matches, key=_fit)


def read_text(path: Path) -> str:
    """All of a file, in plain characters."""
    size = path.stat().st_size
    if size > MAX_TEXT_BYTES:
        raise ValueError(
            f"Text that is not plain numbers may have {size_text(MAX_TEXT_BYTES)}, not {size_text(size)}. Use .npy."
        )
    return in_plain_characters(str(_recognise(path.read_bytes())))


def open_text(path: Path) -> TextIO:
    """A file of any size, in the encoding of its start. Later bytes that do not fit become U+FFFD."""
    with path.open("rb") as file:
        sample = file.read(SAMPLE_BYTES)
    while len(sample) > SAMPLE_BYTES // 2 and not sample[-4:].isascii():  # so that no character is cut in two
        sample = sample[:-4]
    encoding = _recognise(sample).encoding
    return path.open(encoding="utf_8_sig" if encoding == "utf_8" else encoding, errors="replace")


def in_plain_characters(text: str) -> str:
    text = text.removeprefix("\xef\xbb\xbf")  # UTF-8's mark, in a file that has a byte which is not UTF-8
    text = re.sub(r"\r\n?", "\n", text.translate(_PLAIN_CHARACTERS))
    if re.search(r"[\x00-\x08\x0e-\x1f]", text):
        raise ValueError("It is damaged, or neither text nor a .npy, .npz, .pt, .xlsx, HDF5, netCDF or MATLAB file.")
    return text
