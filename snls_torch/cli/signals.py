"""Stopping on Ctrl-C and SIGTERM."""

import contextlib
import signal
import sys
import threading
from collections.abc import Callable, Iterator
from typing import Any


class Interrupted(BaseException):
    def __init__(self, number: int, advice: str) -> None:
        super().__init__(f"stopped by {signal.Signals(number).name}. {advice}")
        self.signal = number


@contextlib.contextmanager
def _quiet_hooks() -> Iterator[None]:
    """Keep Python from printing what the command reports itself."""
    hooks = unraisable, uncaught, in_thread = sys.unraisablehook, sys.excepthook, threading.excepthook
    # Python prints what a finaliser raises through the first of these hooks, and Cython code through both.
    sys.unraisablehook = lambda raised: None if isinstance(raised.exc_value, Interrupted) else unraisable(raised)
    sys.excepthook = lambda kind, *rest: None if kind is Interrupted else uncaught(kind, *rest)
    # TensorBoard's writer reports a full disk to its caller, and would print it from its own thread as well.
    threading.excepthook = lambda raised: None if isinstance(raised.exc_value, OSError) else in_thread(raised)
    try:
        yield
    finally:
        sys.unraisablehook, sys.excepthook, threading.excepthook = hooks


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

    previous = {number: signal.signal(number, handle) for number in (signal.SIGINT, signal.SIGTERM)}
    try:
        with _quiet_hooks():
            yield check
    except Exception:
        check()  # the signal is the cause, whatever a library made of it
        raise
    finally:
        for number, handler in previous.items():
            signal.signal(number, handler)
