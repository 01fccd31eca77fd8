"""What a command says beside its result: what it read, and warnings."""

import contextlib
import logging
import os
import sys
import warnings
from collections.abc import Iterator

import typer


class _Echo(logging.Handler):
    """Each line once, and from one rank."""

    def __init__(self) -> None:
        super().__init__()
        self.said: set[str] = set()

    def emit(self, record: logging.LogRecord) -> None:
        ranks = (os.environ.get(name, "0") for name in ("RANK", "LOCAL_RANK", "SLURM_PROCID"))
        if (line := record.getMessage()) not in self.said and set(ranks) == {"0"}:
            self.said.add(line)
            typer.echo(line)


def _show(message: Warning | str, *_: object, **__: object) -> None:
    from tqdm import tqdm

    tqdm.write(f"snls: warning: {message}", sys.stderr)  # above a progress bar, if there is one


@contextlib.contextmanager
def speaking() -> Iterator[None]:
    log, handler = logging.getLogger("snls_torch"), _Echo()
    level = log.level
    log.setLevel(logging.INFO)
    log.addHandler(handler)
    try:
        with warnings.catch_warnings():
            warnings.showwarning = _show
            yield
    finally:
        log.removeHandler(handler)
        log.setLevel(level)
