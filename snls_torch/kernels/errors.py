"""Why a step gets no kernel."""

import contextlib
from collections.abc import Iterator


class Untraceable(Exception):
    """Code did something that has no rule. The message names it."""


class KernelError(Exception):
    """A kernel did not compile, load, launch or agree with torch. The device is still sound."""


class DeviceLost(RuntimeError):
    """After a fault in running code, CUDA refuses all further work in the process, torch's too."""


def first_line(error: Exception) -> str:
    return str(error).strip().partition("\n")[0][:200]


@contextlib.contextmanager
def loading(library: str) -> Iterator[None]:
    """The bindings open a library at its first call, and raise if they cannot find it or that function."""
    try:
        yield
    except (RuntimeError, OSError, ImportError) as error:
        raise KernelError(f"{library} could not be loaded ({first_line(error)})") from error
