"""Saying what was read, to the logger `snls_torch.io`. The commands print it."""

import logging
from pathlib import Path

log = logging.getLogger("snls_torch.io")


def report(path: Path, *facts: str) -> None:
    log.info("read %s: %s", path, "; ".join(fact for fact in facts if fact))


def torus_facts(n: int, length: float | None, origin: float | None, samples: int | None = None) -> str:
    facts = [f"n = {n}", "no length" if length is None else f"length {length:.10g}"]
    facts += ["no origin" if origin is None else f"origin {origin:.10g}"]
    return ", ".join(facts + ([] if samples is None else [f"{samples} sample" + "s" * (samples != 1)]))
