"""Potentials, sources and noise bases from users' files, aligned with a grid."""

from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ...model.grid import Grid
from ...model.messages import AmbiguityWarning, warn
from ..base.errors import blame
from ..base.facts import report, torus_facts
from ..base.naming import find
from ..base.sources import NONE, parse_source
from .coordinates import fit_torus, origin_of, uncertainty
from .meshes import read_mesh
from .spectra import real
from .states import OnGrid, read_on_grid
from .values import POTENTIAL, SOURCE, Wanted, choose_values
from .variables import open_variables

MATRIX = Wanted(("basis", "covariance"), "matrix")


def _shift(origin: float | None, slack: float, grid: Grid) -> int:
    """The roll that takes values which start at `origin` to the grid. They are periodic, as it is."""
    cells = 0.0 if origin is None else (origin - grid.origin) / grid.dx
    starts = f"Its x starts at {origin or 0:.10g} and the grid at {grid.origin:.10g}"
    remedy = "Give the grid that origin, or write FILE:x=none to pair the values with the grid's points in order."
    if abs(cells - round(cells)) > max(1e-3, slack / grid.dx):
        raise ValueError(f"{starts}, so their points do not meet. {remedy}")
    if round(cells) % grid.n:
        warn(f"{starts}, so it is continued periodically. If that is not meant: {remedy}", AmbiguityWarning)
    return round(cells)


def _profile(source: Path | str, grid: Grid, wanted: Wanted = POTENTIAL) -> OnGrid:
    found = read_on_grid(parse_source(source), grid.n, grid.length, wanted)
    samples, times, _ = found.field.values.shape
    if samples > 1 or (found.field.values != found.field.values[:, :1]).any():
        raise ValueError(f"It holds {samples * times} {wanted.usual[1]}s, not one {wanted.usual[0]}(x).")
    return found


def _on_a_mesh(source: Path | str, grid: Grid, wanted: Wanted) -> Tensor:
    """(count, *shape) for a basis, and one field for anything else."""
    with blame(source):
        values, _, origin, slack, (formula, *facts) = read_mesh(parse_source(source), grid.n, grid.length, wanted)
        if len(values) > 1 and wanted is not MATRIX:
            raise ValueError(f"It holds {len(values)} {wanted.usual[1]}s of shape {grid.shape}, not one.")
        values = values.astype(complex) if wanted is SOURCE else real(values, f"A {wanted.usual[wanted is not MATRIX]}")
        values = np.roll(values, [*map(_shift, origin or [None] * grid.ndim, slack, grid.axes)], grid.dims)
    report(
        parse_source(source).path, f"{wanted.usual[0]} = {formula}", *facts, torus_facts(grid.n, grid.length, origin)
    )
    return torch.from_numpy(values if wanted is MATRIX else values[0])


def potential_origin(source: Path | str, grid: Grid) -> Any:
    with blame(source):
        if grid.ndim > 1:
            return read_mesh(parse_source(source), grid.n, grid.length, POTENTIAL).origin
        return _profile(source, grid).state.origin


def _aligned(source: Path | str, grid: Grid, wanted: Wanted) -> Tensor:
    if grid.ndim > 1:
        return _on_a_mesh(source, grid, wanted)
    with blame(source):
        state, field, slack = _profile(source, grid, wanted)
        values = real(state.u.numpy(), "A potential") if wanted is POTENTIAL else state.u.numpy()
        values = np.roll(values, _shift(state.origin, slack, grid))
    facts = f"{wanted.usual[0]} = {field.facts[0]}", *field.facts[1:], torus_facts(grid.n, grid.length, state.origin)
    report(parse_source(source).path, *facts)
    return torch.from_numpy(values)


def read_potential(source: Path | str, grid: Grid) -> Tensor:
    """V at the points `grid.x`, in the grid's shape, from any file that `read_state` takes."""
    return _aligned(source, grid, POTENTIAL)


def read_source(source: Path | str, grid: Grid) -> Tensor:
    """The complex F of `terms.Source`, as `read_potential` reads V."""
    return _aligned(source, grid, SOURCE)


def read_matrix(source: Path | str, grid: Grid) -> Tensor:
    """A real matrix (rows, n), such as a noise basis or a covariance. It may be stored transposed.

    On a grid of several axes it is a basis, (rows, *shape).
    """
    if grid.ndim > 1:
        return _on_a_mesh(source, grid, MATRIX)
    with blame(source):
        with open_variables(parsed := parse_source(source)) as variables:
            name = variables.chosen("x") or next(iter(variables.having("x")), None)
            if variables.are_columns and variables.chosen("u") is None:
                names = [column for column, role in variables.roles.items() if column != name and role != "index"]
                matrix, formula = np.stack([variables[column] for column in names]), f"{len(names)} named columns"
                matrix = matrix.T if len(names) == grid.n and name is None else matrix
            else:
                matrix, _, formula = choose_values(variables, MATRIX)
            x = None if name is None or parsed.options.get("x") == NONE else real(variables[name], "x")
            is_covariance = find([formula.split()[0]], "basis") is None
        matrix = np.atleast_2d(real(matrix, "A basis or covariance"))
        if matrix.ndim != 2 or grid.n not in matrix.shape:
            raise ValueError(f"It has shape {matrix.shape}, but must be (rows, n) with n = {grid.n}.")
        matrix, origin = matrix if matrix.shape[1] == grid.n else matrix.T, None
        if x is not None and x.shape == (grid.n,):
            order = np.argsort(x)
            fit_torus(matrix, x[order], grid.n, grid.length)
            order = np.roll(
                order, _shift(origin := origin_of(x[order], grid.n, grid.length), uncertainty(x[order]), grid)
            )
            is_covariance = is_covariance and len(matrix) == grid.n and np.allclose(matrix, matrix.T)
            matrix = (matrix[order] if is_covariance else matrix)[:, order]
    report(parsed.path, f"{formula} as {len(matrix)} rows", torus_facts(grid.n, grid.length, origin))
    return torch.from_numpy(np.array(matrix, order="C"))
