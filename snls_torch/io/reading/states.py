"""Initial states from users' files."""

from pathlib import Path
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ...model.grid import Grid
from ..base.errors import blame
from ..stored.run import Run, is_run
from .coordinates import fit_torus
from .fields import read_field
from .naming import split_variable


class StateFile(NamedTuple):
    u: Tensor  # (n,) or (samples, n), complex128
    length: float | None  # None if neither the file nor the caller gives one

    @property
    def grid(self) -> Grid:
        return Grid(self.u.shape[-1]) if self.length is None else Grid(self.u.shape[-1], self.length)


def read_on_grid(source: Path | str, n: int | None, length: float | None, usual: tuple[str, ...]) -> StateFile:
    path, variable = split_variable(source)
    field = read_field(path, variable, n, usual)
    if field.x_may_be_index and length is None:
        raise ValueError("Its first column may be x or row numbers. Give the length, or name the columns in a header.")
    x = None if field.x_may_be_index else field.x
    n, length = fit_torus(field.values, x, n, length or field.length)
    return StateFile(torch.from_numpy(np.array(field.values[..., :n], dtype=complex, order="C")), length)


def read_state(source: Path | str, n: int | None = None, length: float | None = None) -> StateFile:
    """A state or a batch from .npy, .npz, .pt, HDF5, MATLAB or text; from a run, its last states.

    Args:
        source: a path, or "PATH:NAME" to pick an array or a column.
        n, length: what the caller knows. They settle what the file leaves open, and must not contradict it.

    Raises:
        ValueError: naming the file and the cause.
    """
    with blame(source):
        if not is_run(Path(source)):
            return read_on_grid(source, n, length, ("u0", "u", "psi0", "psi", "state", "initial"))
        with Run(source) as run:
            u, grid = torch.from_numpy(run.read("final")).to(torch.complex128), run.grid
        if n not in (None, grid.n) or length not in (None, grid.length):
            raise ValueError(f"That run has n = {grid.n} and length {grid.length:.17g}, which cannot be changed.")
        if not u.isfinite().all():
            raise ValueError("Some samples of that run failed, and are NaN.")
        return StateFile(u[0] if len(u) == 1 else u, grid.length)
