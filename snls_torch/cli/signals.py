"""Stopping on Ctrl-C and SIGTERM."""

import contextlib
import signal
import sys
from collections.abc import Callable, Iterator
from typing import Any


class Interrupted(BaseException):
    def __init__(self, number: int, advice: str) -> None:
        super().__init__(f"stopped by {signal.Signals(number).name}. {advice}")
        self.signal = number


@contextlib.contextmanager
def interruptible(advice: str) -> Iterator[Callable[[], None]]:
    """A signal raises `Interrupted` at once. A library may swallow that, so the function yielded raises it again."""
    received: list[int] = []

    def check() -> None:
        if received:
            raise Interrupted(received[0], advice)

    def handle(number: int, frame: Any) -> None:
        received.append(number)
        check()

    def quiet(swallowed: Any) -> None:
        if not isinstance(swallowed.exc_value, Interrupted):
            hooks[0](swallowed)

    # Python prints what a finaliser raises through the first of these hooks, and Cython code through both.
    hooks = sys.unraisablehook, sys.excepthook
    sys.unraisablehook = quiet
    sys.excepthook = lambda kind, *rest: None if kind is Interrupted else hooks[1](kind, *rest)
    previous = {number: signal.signal(number, handle) for number in (signal.SIGINT, signal.SIGTERM)}
    try:
        yield check
    except Exception:
        check()  # the signal is the cause, whatever a library made of it
        raise
    finally:
        sys.unraisablehook, sys.excepthook = hooks
        for number, handler in previous.items():
            signal.signal(number, handler)
