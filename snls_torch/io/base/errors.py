"""Errors and warnings that name the file."""

import contextlib
import errno
import warnings
from collections.abc import Iterator
from pathlib import Path

from ...model.messages import AmbiguityWarning, warn

LONGEST_CAUSE = 800


class FileError(ValueError):
    """A file cannot be used. The message names the file and the cause."""


def _cause(error: Exception) -> str:
    text = " ".join(str(error).split())
    short = text if len(text) <= LONGEST_CAUSE else f"{text[: LONGEST_CAUSE // 2]} ... {text[-LONGEST_CAUSE // 2 :]}"
    if isinstance(error, FileNotFoundError | IsADirectoryError | PermissionError):
        return f"{error.strerror or 'cannot be opened'}."
    if type(error) is ValueError and text.endswith("."):
        return short
    refused = getattr(error, "errno", None) == errno.ENOMEM or "allocate memory" in text or "allocation failed" in text
    if isinstance(error, MemoryError) or refused:
        return "There is too little free memory to read it" + (f" ({short})." if short else ".")
    if isinstance(error, RecursionError):
        return "Its contents are nested too deeply."
    return f"the file is damaged or cut short ({short})."


@contextlib.contextmanager
def blame(path: Path | str) -> Iterator[None]:
    """Whatever goes wrong while a file is read becomes an error that names it. Libraries' warnings are dropped."""
    try:
        with warnings.catch_warnings(record=True, action="always") as caught:
            yield
    except FileError:
        raise
    except Exception as error:  # the libraries that parse damaged files raise every kind
        raise FileError(f"{path}: {_cause(error)}") from error
    for text in (str(one.message) for one in caught if one.category is AmbiguityWarning):
        warn(f"{path}: {text.removeprefix(f'{path}: ')}", AmbiguityWarning)
