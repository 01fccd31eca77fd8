"""Saying what was read, to the logger `snls_torch.io`. The commands print it."""

import logging
from pathlib import Path
from typing import Any

log = logging.getLogger("snls_torch.io")


def report(path: Path, *facts: str) -> None:
    log.info("read %s: %s", path, "; ".join(fact for fact in facts if fact))


def written(value: Any, digits: int = 10) -> str:
    """A number, or one for each axis."""
    return f"({', '.join(f'{x:.{digits}g}' for x in value)})" if isinstance(value, tuple) else f"{value:.{digits}g}"


def torus_facts(n: Any, length: Any, origin: Any, samples: int | None = None) -> str:
    facts = [f"n = {n}", "no length" if length is None else f"length {written(length)}"]
    facts += ["no origin" if origin is None else f"origin {written(origin)}"]
    return ", ".join(facts + ([] if samples is None else [f"{samples} sample" + "s" * (samples != 1)]))
