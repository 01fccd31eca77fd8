"""One commit of a run, held open.

A run's arrays are written behind the HDF5 library's back. The library keeps buffers that it shares among all handles
of a process, and looks for a view's part by name when it is first read. So values are read from the bytes, through
descriptors that are opened here and stay valid whatever is renamed.
"""

import contextlib
import os
from pathlib import Path
from typing import Any, BinaryIO

import h5py
import numpy as np

from ..base.files import open_hdf5
from .layout import PART

ATTEMPTS = 5  # a run may commit between two of the opens


class Snapshot:
    def __init__(self, path: Path) -> None:
        for _ in range(ATTEMPTS):
            with contextlib.ExitStack() as stack:
                self._places: dict[str, tuple[BinaryIO, int, tuple[int, ...]]] = {}
                own = stack.enter_context(path.open("rb", buffering=0))
                self.file = stack.enter_context(open_hdf5(path))
                self._items = {name: item for name, item in self.file.items() if isinstance(item, h5py.Dataset)}
                stack.callback(self._items.clear)  # h5py walks all its objects, dead ones too, whenever a file closes
                views = [name for name, item in self._items.items() if item.is_virtual]
                self._locate(own, self.file, list(self._items))
                with contextlib.suppress(FileNotFoundError):
                    if views:
                        part = stack.enter_context(path.with_name(PART).open("rb", buffering=0))
                        with h5py.File(part) as laid_out:
                            self._locate(part, laid_out, views)
                for name in views:  # so that `file` holds the part open as well
                    self._items[name][(0,) * self._items[name].ndim]
                if os.path.samestat(os.fstat(own.fileno()), path.stat()):
                    if not self._places.keys() >= set(views):
                        continue
                    self.close = stack.pop_all().close
                    return
        raise ValueError(f"This run is unfinished, and its states are in {PART}, which is not beside it.")

    def _locate(self, stream: BinaryIO, file: h5py.File, names: list[str]) -> None:
        for name in names:
            item, wanted = file[name], self._items[name]
            if item.dtype != wanted.dtype or any(np.less(item.shape, wanted.shape)):
                raise ValueError(f"The {PART} beside it belongs to another run.")
            if item.size and (offset := item.id.get_offset()) is not None:
                self._places[name] = stream, offset, item.shape

    def mapped(self, name: str) -> Any:
        """An array to index. One that another program has repacked is left to the library."""
        item = self._items[name]
        if name not in self._places:
            return item
        stream, offset, shape = self._places[name]
        return np.memmap(stream, item.dtype, "r", offset, shape)[tuple(map(slice, item.shape))]
