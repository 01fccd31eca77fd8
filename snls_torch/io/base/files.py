"""What differs between file systems: locks, reserving space, and replacing a file that is open."""

import contextlib
import errno
import os
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import filelock
import h5py

from ...model.messages import warn

UNSUPPORTED = (errno.ENOSYS, errno.ENOLCK, errno.EOPNOTSUPP, errno.EINVAL, 524)  # the last is Linux's ENOTSUPP
PAUSE, PAUSES_BEFORE_WARNING, MOST_PAUSES = 0.1, 20, 6000


@contextlib.contextmanager
def if_supported() -> Iterator[None]:
    try:
        yield
    except OSError as error:
        if error.errno not in UNSUPPORTED:
            raise


def open_hdf5(path: Path, mode: str = "r") -> h5py.File:
    """With no lock where the file system has none. A reader buffers nothing, so that it sees what a run writes."""

    def attempt(locking: bool | None) -> h5py.File:
        if mode != "r":
            return h5py.File(path, mode, locking=locking)
        access: Any = h5py.h5p.create(h5py.h5p.FILE_ACCESS)
        access.set_sieve_buf_size(0)
        if locking is not None:
            access.set_file_locking(locking, True)
        return h5py.File(h5py.h5f.open(os.fsencode(path), h5py.h5f.ACC_RDONLY, access))

    try:
        return attempt(None)
    except OSError as error:
        if "lock" not in str(error) or error.errno not in UNSUPPORTED:
            raise
    return attempt(False)


def sync(descriptor: int) -> None:
    with if_supported():
        os.fsync(descriptor)


def replace(draft: Path, path: Path) -> None:
    """Give a file its name in one durable step. Windows refuses while either is open, so this waits for readers."""
    for pauses in range(MOST_PAUSES + 1):
        try:
            os.replace(draft, path)
            break
        except PermissionError as error:
            if not os.access(path.parent, os.W_OK):
                raise
            if pauses == MOST_PAUSES:
                raise PermissionError(error.errno, f"another program keeps {path.name} open") from error
            if pauses == PAUSES_BEFORE_WARNING:
                warn(f"Waiting to replace {path}, which another program has open. Close it there.")
            time.sleep(PAUSE)
    if os.name == "posix":
        folder = os.open(path.parent, os.O_RDONLY)
        try:
            sync(folder)
        finally:
            os.close(folder)


@contextlib.contextmanager
def exclusive(folder: Path) -> Iterator[None]:
    """One writer at a time. The lock dies with its process; where there is no `flock`, filelock uses a marker file."""
    folder.mkdir(parents=True, exist_ok=True)
    path = folder / ".lock"
    try:
        held = filelock.FileLock(path).acquire(timeout=0)
    except filelock.Timeout:
        raise ValueError(
            f"Another run is writing to {folder}. Wait for it, or choose another --out. If none is, delete {path}."
        ) from None
    except OSError as error:
        raise OSError(f"{folder} cannot be locked against other runs ({error}). Choose another --out.") from error
    with held:
        yield
