"""Errors that name the file."""

import contextlib
import warnings
from collections.abc import Iterator
from pathlib import Path


class FileError(ValueError):
    """A file cannot be used. The message names the file and the cause."""


@contextlib.contextmanager
def blame(path: Path | str) -> Iterator[None]:
    """Whatever goes wrong while a file is read becomes an error that names it."""
    try:
        with warnings.catch_warnings(action="ignore"):
            yield
    except FileError:
        raise
    except (FileNotFoundError, IsADirectoryError, PermissionError) as error:
        raise FileError(f"{path}: {error.strerror or 'cannot be opened'}.") from error
    except Exception as error:  # the libraries that parse damaged files raise every kind
        cause = " ".join(str(error).split())[:400]
        ours = type(error) is ValueError and cause.endswith(".")
        raise FileError(f"{path}: {cause if ours else f'the file is damaged or cut short ({cause}).'}") from error
