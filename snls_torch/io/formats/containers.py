"""The numeric arrays in a binary file, whatever its format. Nothing here unpickles objects."""

import contextlib
import functools
import io
import math
import subprocess
import sys
import zipfile
from collections.abc import Callable, Iterator, Mapping
from pathlib import Path
from typing import Any, NamedTuple

import h5py
import numpy as np
import torch

from ...model.memory import available_memory, require_memory
from ..base.files import open_hdf5

HDF5_SIGNATURE = b"\x89HDF\r\n\x1a\n"
COMPLEX_FIELDS = ({"real", "imag"}, {"re", "im"}, {"r", "i"})


class Entry(NamedTuple):
    """An array that has not been read yet."""

    shape: tuple[int, ...]
    load: Callable[[], Any]
    dims: tuple[str | None, ...] | None = None  # the names of its axes

    def read(self) -> np.ndarray:
        require_memory(48 * math.prod(self.shape), f"Reading an array of shape {self.shape}")
        array = np.asarray(self.load())
        if array.dtype.names:
            real, imaginary = sorted(array.dtype.names, reverse=True)
            array = array[real] + 1j * array[imaginary]
        return array.astype(complex if np.iscomplexobj(array) else float, copy=False)


def _is_numeric(dtype: np.dtype) -> bool:
    return dtype.kind in "iufc" or set(dtype.names or ()) in COMPLEX_FIELDS


def held(value: Any) -> Entry:
    return Entry(value.shape, lambda: value)


def _npy(open_file: Callable[[], Any], name: str) -> dict[str, Entry]:
    with open_file() as file:
        first_version = np.lib.format.read_magic(file) == (1, 0)
        header = np.lib.format.read_array_header_1_0 if first_version else np.lib.format.read_array_header_2_0
        shape, _, dtype = header(file)

    def load() -> np.ndarray:
        with open_file() as file:
            array = np.lib.format.read_array(file, allow_pickle=False)
            if file.read(1):  # reaching the end also makes an archive check its checksum
                raise ValueError("The array is followed by more data: the file is damaged or holds several arrays.")
            return array

    return {name: Entry(shape, load)} if _is_numeric(dtype) else {}


def _leaves(value: Any, name: str) -> dict[str, Entry]:
    if isinstance(value, dict):
        return {key: entry for k, v in value.items() for key, entry in _leaves(v, f"{name}/{k}".lstrip("/")).items()}
    if isinstance(value, torch.Tensor):
        tensor = value
        return {
            name: Entry(
                tuple(value.shape),
                lambda: tensor.to(torch.complex128 if tensor.is_complex() else torch.float64).numpy(force=True),
            )
        }
    if isinstance(value, np.ndarray | int | float) and _is_numeric(np.asarray(value).dtype):
        return {name: held(np.asarray(value))}
    return {}


def load_tensors(path: Path) -> Any:
    """`torch.load` of tensors and plain values only, after the checks that torch leaves out."""
    if zipfile.is_zipfile(path):
        with zipfile.ZipFile(path) as archive:
            require_memory(sum(member.file_size for member in archive.infolist()), "Reading this file")
            if (member := archive.testzip()) is not None:
                raise ValueError(f"The file is damaged: the checksum of {member} is wrong.")
    try:
        return torch.load(path, map_location="cpu", weights_only=True)
    except Exception as error:
        if "weights_only" not in str(error) or "GLOBAL" not in str(error):
            raise
        raise ValueError("It holds Python objects, and loading those could run code. Save plain tensors.") from None


def _unpacked(stored: np.ndarray, attributes: Mapping[str, Any]) -> np.ndarray:
    """By the CF conventions, which netCDF files follow. Missing values become NaN."""
    if stored.dtype.kind not in "iuf":
        return stored
    missing = [mark for key in ("_FillValue", "missing_value") for mark in np.ravel(attributes.get(key, []))]
    scale, offset = (np.ravel(attributes.get(*pair))[0] for pair in (("scale_factor", 1), ("add_offset", 0)))
    values = stored if (scale, offset) == (1, 0) else stored * float(scale) + float(offset)
    return np.where(np.isin(stored, missing), np.nan, values) if missing else values


def _netcdf3(path: Path) -> dict[str, Entry]:
    import scipy.io

    require_memory(2 * path.stat().st_size, "Reading this file")
    with path.open("rb") as stream, scipy.io.netcdf_file(stream, mmap=False) as file:
        entries = _leaves({name: np.asarray(value) for name, value in file._attributes.items()}, "")
        for name, item in file.variables.items():
            if _is_numeric(item.data.dtype):
                load = functools.partial(_unpacked, item.data, item._attributes)
                entries[name] = Entry(item.data.shape, load, item.dimensions)
    return entries


def _hdf5(file: h5py.File, matlab: bool) -> dict[str, Entry]:
    entries = {name: held(np.asarray(v)) for name, v in file.attrs.items() if isinstance(v, np.floating | np.integer)}

    def visit(name: str, item: Any) -> None:
        if isinstance(item, h5py.Dataset) and item.shape is not None and _is_numeric(item.dtype):
            if name[0] == "#" or item.attrs.get("MATLAB_class") == b"char":
                return
            if matlab:
                entries[name] = Entry(item.shape[::-1], lambda: item[()].T)
            elif b"not a netCDF variable" not in np.bytes_(item.attrs.get("NAME", b"")):
                dims = tuple(
                    name if item.is_scale else axis[0].name[1:] if len(axis) else axis.label for axis in item.dims
                )
                entries[name] = Entry(item.shape, lambda: _unpacked(item[()], item.attrs), dims)

    file.visititems(visit)
    return entries


def _matlab(path: Path) -> dict[str, Entry]:
    command = [sys.executable, "-P", str(Path(__file__).with_name("matlab.py")), str(path), str(available_memory())]
    done = subprocess.run(command, capture_output=True, check=False)
    if done.returncode:
        cause = done.stderr.decode(errors="replace").strip().rpartition("\n")[2] or "the reader crashed"
        if "memory" in cause.lower():
            raise MemoryError(cause)
        raise ValueError(f"This MATLAB file is damaged ({cause}).")
    return {name.lstrip("/"): held(array) for name, array in np.load(io.BytesIO(done.stdout)).items()}


@contextlib.contextmanager
def open_arrays(path: Path) -> Iterator[dict[str, Entry] | None]:
    """The arrays by name, or None for a text file. The content decides the format, not the suffix."""
    with path.open("rb") as file:
        head = file.read(520)
    with contextlib.ExitStack() as stack:
        if head.startswith(b"\x93NUMPY"):
            entries = _npy(functools.partial(path.open, "rb"), "")
        elif HDF5_SIGNATURE in (head[:8], head[512:]):
            entries = _hdf5(stack.enter_context(open_hdf5(path)), head.startswith(b"MATLAB"))
        elif head.startswith(b"PK\x03\x04"):
            archive = stack.enter_context(zipfile.ZipFile(path))
            if any(name.endswith(("workbook.bin", "content.xml")) for name in archive.namelist()):
                raise ValueError("This spreadsheet's format is not read. Save it as .xlsx or CSV.")
            entries = _leaves(load_tensors(path), "") if any(n.endswith("data.pkl") for n in archive.namelist()) else {}
            for name in (name for name in archive.namelist() if name.endswith(".npy")):
                entries |= _npy(functools.partial(archive.open, name), name.removesuffix(".npy"))
        elif head[:4] in (b"CDF\x01", b"CDF\x02"):
            entries = _netcdf3(path)
        elif head.startswith(b"\x80\x02"):
            entries = _leaves(load_tensors(path), "")
        elif head[124:128] in (b"\0\1IM", b"\1\0MI") or (path.suffix.lower() == ".mat" and b"\0\0\0" in head[:20]):
            entries = _matlab(path)
        elif path.suffix.lower() in (".npy", ".npz", ".pt", ".pth", ".h5", ".hdf5", ".nc", ".xlsx"):
            raise ValueError(f"The file is empty, damaged or not in the {path.suffix} format.")
        else:
            yield None
            return
        if not entries:
            raise ValueError("It holds no numeric array. Python objects are never loaded, because that could run code.")
        yield entries
