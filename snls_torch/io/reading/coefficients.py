"""Potentials, noise spectra and noise bases from users' files."""

from pathlib import Path

import numpy as np
import torch
from torch import Tensor

from ...model.grid import Grid, mode_numbers
from ..base.errors import blame
from .containers import open_arrays
from .naming import choose, split_variable
from .states import read_on_grid
from .text import Table, read_table


def _real(values: np.ndarray, what: str) -> np.ndarray:
    if np.iscomplex(values).any():
        raise ValueError(f"{what} must be real, but this one has imaginary parts or an extra column.")
    if not np.isfinite(values).all():
        raise ValueError(f"{what} must be finite, but this one has NaN or infinity.")
    return np.array(values.real, order="C")


def _table(source: Path | str, usual: tuple[str, ...]) -> Table:
    path, variable = split_variable(source)
    with open_arrays(path) as entries:
        table = read_table(path) if entries is None else Table(choose(entries, variable, usual).read(), None)
    if entries is None and variable is not None:
        if table.names is None or variable not in table.names:
            raise ValueError(f"It has no column {variable!r}.")
        return table._replace(
            names=[usual[0] if name == variable else name.replace(usual[0], "") for name in table.names]
        )
    return table


def read_potential(source: Path | str, grid: Grid) -> Tensor:
    """V(x) on the grid, (n,), from any file that `read_state` takes."""
    with blame(source):
        values = _real(read_on_grid(source, grid.n, grid.length, ("V", "potential")).u.numpy(), "A potential")
        if values.ndim != 1:
            raise ValueError(f"It holds {len(values)} potentials, not one.")
        return torch.from_numpy(values)


def read_spectrum(source: Path | str, grid: Grid) -> Tensor:
    """phi for the modes 0..n//2.

    The file lists those values, or all n in FFT order, or has columns of mode numbers and values, as `spectrum.csv`
    has. With mode numbers, a mode that is not listed gets no noise and one beyond the grid is left out.
    """
    with blame(source):
        values, names = _table(source, ("phi", "spectrum"))
        values, names = np.atleast_1d(_real(values, "A spectrum").squeeze()), [name.lower() for name in names or ()]
        count = grid.n // 2 + 1
        if values.ndim == 1 and len(names) < 2:
            if len(values) == grid.n and np.allclose(values, values[np.abs(mode_numbers(grid.n))], atol=0):
                values = values[:count]
            if len(values) != count:
                raise ValueError(f"It has {len(values)} values, but n = {grid.n} needs {count}: the modes 0..n//2.")
            return torch.from_numpy(values)
        columns = np.atleast_2d(values).T
        first = next((names.index(name) for name in ("mode", "m", "k") if name in names), 0)
        if columns.ndim != 2 or ("phi" not in names and len(columns) != 2):
            raise ValueError("A spectrum's table needs two columns, or a header that names mode and phi.")
        modes, phi = columns[first], columns[names.index("phi") if "phi" in names else 1 - first]
        if names[first : first + 1] == ["k"] and np.allclose(modes / grid.dk, np.rint(modes / grid.dk), atol=1e-3):
            modes = np.rint(modes / grid.dk)
        if (modes != np.rint(modes)).any() or (modes < 0).any() or len(np.unique(modes)) < len(modes):
            raise ValueError("Its mode numbers must be distinct whole numbers from 0 up.")
        spectrum = np.zeros(count)
        spectrum[modes[modes < count].astype(int)] = phi[modes < count]
        return torch.from_numpy(spectrum)


def read_matrix(source: Path | str, grid: Grid) -> Tensor:
    """A real matrix (rows, n), such as a noise basis or a covariance. It may be stored transposed."""
    with blame(source):
        matrix = np.atleast_2d(_real(_table(source, ("basis", "covariance")).values, "A basis or covariance"))
        if matrix.ndim != 2 or grid.n not in matrix.shape:
            raise ValueError(f"It has shape {matrix.shape}, but must be (rows, n) with n = {grid.n}.")
        return torch.from_numpy(matrix if matrix.shape[1] == grid.n else matrix.T.copy())
