"""Writing a run so that it opens whenever the process dies.

HDF5 cannot grow a file safely, so no file grows. `run.part.h5` is laid out in full, with its disk space reserved,
and after that only the bytes of its arrays are written. `run.h5` is a small view of what the part holds so far, with
the latest states. Each commit syncs the part, then replaces the view by renaming. The last renames the part itself.
"""

import math
import os
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from ..base import files
from .layout import FORMAT, FORMAT_VERSION, PART, RUN, Array, nbytes

SLAB_BYTES = 2**23
_MISSING = {"f": math.nan, "c": complex(math.nan, math.nan), "i": -1}  # what a view shows without its part
_NOT_A_VARIABLE = "This is a netCDF dimension but not a netCDF variable."  # the marker that xarray's readers expect


def _reserve(descriptor: int, size: int) -> None:
    if hasattr(os, "posix_fallocate"):
        with files.if_supported():
            os.posix_fallocate(descriptor, 0, size)


class Sheet:
    """An HDF5 file whose arrays lie at fixed places."""

    def __init__(self, path: Path) -> None:
        with files.open_hdf5(path) as file:
            self.places = {name: (item.id.get_offset(), item.shape, item.dtype) for name, item in file.items()}
        self.path, self.file = path, path.open("r+b", buffering=0)

    @classmethod
    def create(
        cls,
        path: Path,
        arrays: dict[str, Array],
        sizes: dict[str, int],
        attributes: dict[str, Any],
        source: "Sheet | None" = None,
    ) -> "Sheet":
        """With a `source`, all but the carried arrays are views of the start of its arrays."""
        held = {name: array for name, array in arrays.items() if source is None or array.carried}
        with path.open("wb") as probe:  # the HDF5 library does not recover from a full disk, so meet that first
            _reserve(probe.fileno(), 2**16 + sum(nbytes(array, sizes) for array in held.values()))
        with files.open_hdf5(path, "w") as file:
            file.attrs.update({"format": FORMAT, "format_version": FORMAT_VERSION, **attributes})
            for name, array in arrays.items():
                shape = tuple(sizes[axis] for axis in array.axes)
                if source is None or array.carried or 0 in shape:
                    early = h5py.h5p.create(h5py.h5p.DATASET_CREATE)
                    early.set_alloc_time(h5py.h5d.ALLOC_TIME_EARLY)
                    early.set_fill_time(h5py.h5d.FILL_TIME_NEVER)
                    file.create_dataset(name, shape, array.dtype, dcpl=early)
                else:
                    view, start = h5py.VirtualLayout(shape, array.dtype), tuple(map(slice, shape))
                    view[start] = h5py.VirtualSource(PART, name, source.places[name][1], array.dtype)[start]
                    file.create_virtual_dataset(name, view, _MISSING.get(np.dtype(array.dtype).kind))
            _name_axes(file, arrays, sizes)
        sheet = cls(path)
        _reserve(sheet.file.fileno(), path.stat().st_size)
        return sheet

    def write(self, name: str, values: Any, first: int = 0, second: int = 0) -> None:
        """Write a box that starts at these indices of the first two axes, and spans the rest."""
        offset, shape, dtype = self.places[name]
        values = np.ascontiguousarray(values, dtype)
        if not values.size:
            return
        row = dtype.itemsize * math.prod(shape[1:])
        offset += first * row + second * dtype.itemsize * math.prod(shape[2:])
        for index, piece in enumerate([values] if values.shape[1:] == shape[1:] else values):
            self.file.seek(offset + index * row)
            data = memoryview(piece.reshape(-1).view(np.uint8))
            while data:
                data = data[self.file.write(data) :]

    def copy(self, name: str, source: Any) -> None:
        """Fill the start of an array from another, a slab at a time."""
        rows, columns = (*source.shape, 1)[:2]
        cell = source.dtype.itemsize * math.prod(source.shape[2:])
        width = max(1, min(columns, SLAB_BYTES // cell))
        height = max(1, SLAB_BYTES // (width * cell))
        for first in range(0, rows, height):
            for second in range(0, columns, width):
                box = (slice(first, first + height), slice(second, second + width))
                self.write(name, source[box[: source.ndim]], first, second)

    def sync(self) -> None:
        files.sync(self.file.fileno())

    def publish(self, name: str) -> None:
        """Make the file durable, and give it its name in one step."""
        self.sync()
        self.file.close()
        files.replace(self.path, self.path.with_name(name))
        self.path = self.path.with_name(name)


def _name_axes(file: h5py.File, arrays: dict[str, Array], sizes: dict[str, int]) -> None:
    for axis in dict.fromkeys(axis for array in arrays.values() for axis in array.axes):
        if axis in arrays:
            file[axis].make_scale(axis)
        else:
            file.create_dataset(axis, (sizes[axis],), "f4").make_scale(f"{_NOT_A_VARIABLE}{sizes[axis]:10}")
    for name, array in arrays.items():
        for index, axis in enumerate(array.axes):
            if axis != name:
                file[name].dims[index].attach_scale(file[axis])


def discard_drafts(folder: Path) -> None:
    for name in (RUN, PART):
        draft(folder, name).unlink(missing_ok=True)


def draft(folder: Path, name: str) -> Path:
    return folder / f".{name}.draft"
