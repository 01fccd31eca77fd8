"""Refusing at once what cannot fit."""

import contextlib
import shutil
from pathlib import Path

import psutil

MAX_TEXT_BYTES = 2**27


def size_text(count: float) -> str:
    for unit in ("B", "kB", "MB", "GB", "TB", "PB"):
        if count < 999.5 or unit == "PB":
            break
        count /= 1000
    return f"{count:.3g} {unit}"


def available_memory() -> int:
    available = psutil.virtual_memory().available
    with contextlib.suppress(OSError, ValueError):  # a container may allow less than the machine has
        available = min(available, int(Path("/sys/fs/cgroup/memory.max").read_text()))
    return available


def require_memory(needed: float, what: str, advice: str = "") -> None:
    if needed > (available := available_memory()):
        raise ValueError(
            f"{what} needs {size_text(needed)} of memory, but {size_text(available)} is free. {advice}".strip()
        )


def require_disk(needed: float, folder: Path, advice: str) -> None:
    existing = next(place for place in (folder, *folder.absolute().parents) if place.exists())
    if needed > (free := shutil.disk_usage(existing).free):
        raise ValueError(f"This run needs {size_text(needed)} on the disk, but {size_text(free)} is free. {advice}")
