"""`FILE`, `FILE:NAME` and `FILE:x=T,t=Z`: a file, and the answers to what its names leave open."""

from pathlib import Path
from typing import NamedTuple

NAMING = ("u", "re", "im", "abs", "intensity", "phase", "x", "y", "z", "t", "sample", "phi", "variance", "mode", "k")
OPTIONS = (*NAMING, "axes", "sheet", "skip")
NONE = "none"


class Source(NamedTuple):
    path: Path
    options: dict[str, str]


def split_variable(source: Path | str) -> tuple[Path, str | None]:
    """The file, and what follows its colon."""
    file, colon, variable = str(source).rpartition(":")
    return (
        (Path(file), variable) if colon and not Path(source).exists() and Path(file).is_file() else (Path(source), None)
    )


def parse_source(source: Path | str) -> Source:
    path, text = split_variable(source)
    if text is None or "=" not in text:
        return Source(path, {} if text is None else {"u": text})
    options: dict[str, str] = {}
    for part in text.split(","):
        key, _, value = (word.strip() for word in (part if "=" in part else f"u={part}").partition("="))
        key = "u" if key == "V" else key
        if key not in OPTIONS or key in options or not value:
            raise ValueError(f"{part!r} is no option. Give each of {', '.join(OPTIONS)} at most once, as in FILE:x=T.")
        options[key] = value
    return Source(path, options)


def question(doubt: str, *readings: tuple[str, str]) -> str:
    """Each reading is its meaning, and the options that choose it."""
    return f"{doubt} Write " + ", or ".join(f"FILE:{options} for {meaning}" for meaning, options in readings) + "."
