"""Finding the array that is meant, among those of a file."""

import math
from pathlib import Path

from .containers import Entry


def find(entries: dict[str, Entry], *names: str) -> str | None:
    """The first of these names that just one array has, in any group and any case."""
    for name in names:
        matches = [key for key in entries if name.lower() in (key.lower(), key.lower().rpartition("/")[2])]
        if name in entries or len(matches) == 1:
            return name if name in entries else matches[0]
    return None


def number(entries: dict[str, Entry], *names: str) -> float | None:
    name = find(entries, *names)
    return None if name is None or math.prod(entries[name].shape) != 1 else float(entries[name].read().real.item())


def choose(entries: dict[str, Entry], variable: str | None, usual: tuple[str, ...]) -> Entry:
    """The array that was asked for, or has a usual name, or is the only candidate."""
    listed = ", ".join(f"{name or 'the array'} {entry.shape}" for name, entry in list(entries.items())[:12])
    if (name := find(entries, *([variable] if variable else usual))) is not None:
        return entries[name]
    if variable:
        raise ValueError(f"It has no array {variable!r}, only {listed}.")
    axes = {find(entries, name) for name in ("x", "t", "k", "time", "mode")}
    large = {name: entry for name, entry in entries.items() if math.prod(entry.shape) > 2}
    candidates = {name: entry for name, entry in large.items() if name not in axes or len(large) == 1}
    if len(candidates) == 1:
        return next(iter(candidates.values()))
    if len(candidates) == 2:
        (imaginary_name, imaginary), (real_name, real) = sorted(candidates.items(), key=lambda item: item[0].lower())
        parts = real_name.lower().replace("real", "re"), imaginary_name.lower().replace("imag", "im")
        if (
            real.shape == imaginary.shape
            and "re" in parts[0]
            and parts[0].replace("re", "im") == parts[1].replace("re", "im")
        ):
            return Entry(real.shape, lambda: real.read() + 1j * imaginary.read())
    raise ValueError(
        f"It holds {listed}, and none is clearly the one to use. Name it, as in FILE:{next(iter(entries))}."
    )


def split_variable(source: Path | str) -> tuple[Path, str | None]:
    """FILE:NAME names an array in a file."""
    file, colon, variable = str(source).rpartition(":")
    return (
        (Path(file), variable) if colon and not Path(source).exists() and Path(file).is_file() else (Path(source), None)
    )
