"""The package's warnings. They point at the user's line, however deep the fault is found."""

import contextlib
import sys
import threading
import warnings
from collections.abc import Iterator
from typing import Any

_MACHINERY = ("snls_torch", "torch", "contextlib", "functools")
_held = threading.local()


class ResolutionWarning(UserWarning):
    """The grid has become too coarse for the solution, or the domain too short."""


class NoiseReuseWarning(UserWarning):
    """A run draws the same noise that made its initial state."""


class FitWarning(UserWarning):
    """A fitted model does not explain its data."""


class AmbiguityWarning(UserWarning):
    """An input has a second reading, which was not taken."""


@contextlib.contextmanager
def holding() -> Iterator[list[tuple[str, type[Warning]]]]:
    """Collects this thread's warnings about a run, which may yet be thrown away, as arguments for `warn`."""
    before, _held.warnings = getattr(_held, "warnings", None), []
    try:
        yield _held.warnings
    finally:
        _held.warnings = before


def warn(message: str, category: type[Warning] = UserWarning) -> None:
    if category in (ResolutionWarning, NoiseReuseWarning) and (held := getattr(_held, "warnings", None)) is not None:
        return held.append((message, category))
    frame: Any = sys._getframe()
    level = 1
    while frame.f_back is not None and frame.f_globals.get("__name__", "").partition(".")[0] in _MACHINERY:
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)
