"""How much memory is free, and refusing at once what cannot fit in it."""

import contextlib
from collections.abc import Iterator
from pathlib import Path

import psutil

MEMBERSHIP, CGROUPS = Path("/proc/self/cgroup"), Path("/sys/fs/cgroup")
SMALL = 2**22  # bytes that are not worth asking about


def size_text(count: float) -> str:
    for unit in ("B", "kB", "MB", "GB", "TB", "PB"):
        if count < 999.5 or unit == "PB":
            break
        count /= 1000
    return f"{count:.3g} {unit}"


def _groups() -> Iterator[tuple[Path, tuple[str, str, str]]]:
    """The folders of this process's memory cgroups and of their parents, with the names of what each holds."""
    for line in MEMBERSHIP.read_text().splitlines():
        _, controllers, group = line.split(":", 2)
        if controllers == "":
            root, names = CGROUPS, ("memory.max", "memory.current", "inactive_file")
        elif "memory" in controllers.split(","):
            root, names = CGROUPS / "memory", ("memory.limit_in_bytes", "memory.usage_in_bytes", "total_inactive_file")
        else:
            continue
        own = Path(group.lstrip("/"))
        yield from ((root / folder, names) for folder in (own, *own.parents))


def _allowances() -> Iterator[int]:
    """What is left under each limit of a container, a batch job or `ulimit -v`."""
    with contextlib.suppress(OSError):
        for folder, (limit, usage, cache) in _groups():
            with contextlib.suppress(OSError, ValueError):  # "max" is no limit
                left = int((folder / limit).read_text())
                with contextlib.suppress(OSError):
                    left -= int((folder / usage).read_text())
                    left += int(dict(map(str.split, (folder / "memory.stat").read_text().splitlines())).get(cache, 0))
                yield left
    if hasattr(psutil, "RLIMIT_AS") and (most := (process := psutil.Process()).rlimit(psutil.RLIMIT_AS)[0]) > 0:
        yield most - process.memory_info().vms


def available_memory() -> int:
    return max(0, min([psutil.virtual_memory().available, *_allowances()]))


def require_memory(needed: float, what: str, advice: str = "") -> None:
    if needed > SMALL and needed > (available := available_memory()):
        raise ValueError(
            f"{what} needs {size_text(needed)} of memory, but {size_text(available)} is free. {advice}".strip()
        )
