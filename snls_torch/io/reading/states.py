"""Initial states from users' files."""

import dataclasses
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from ...model.checks import whole_number
from ...model.grid import Grid, for_each_axis, per_axis
from ..base.errors import blame
from ..base.facts import report, torus_facts, written
from ..base.sources import Source, parse_source
from ..stored.run import Run, is_run
from .components import split_fields
from .coordinates import fit_torus, origin_of, uncertainty
from .fields import Field, read_field
from .meshes import read_mesh
from .values import STATE, Wanted
from .variables import Variables, open_variables


@dataclasses.dataclass(frozen=True, eq=False)
class StateFile:
    """What `read_state` found."""

    u: Tensor  # the grid's shape, after any axes of samples and fields; complex128 or float64
    length: Any  # None if neither the file nor the caller gives one
    origin: Any = None  # None if the file has no x
    ndim: int = 1  # of the grid

    @property
    def grid(self) -> Grid:
        return Grid(self.u.shape[-self.ndim :], self.length or Grid.length, self.origin or 0.0)


class OnGrid(NamedTuple):
    state: StateFile  # at the last time
    field: Field
    slack: float  # how far rounding may have moved the origin


def read_fields(variables: Variables, wanted: Wanted, labels: Sequence[str], n: int | None, has_length: bool) -> Field:
    """With values (sample, time, field, x)."""
    parts = [own and read_field(own, wanted, n, has_length=has_length) for own in split_fields(variables, [*labels])]
    if (first := next((part for part in parts if part), None)) is None:
        raise ValueError("At least one field must come from the file.")
    if len(shapes := [part.values.shape for part in parts if part]) > shapes.count(shapes[0]):
        raise ValueError(f"Its fields differ in their numbers of samples, times and points: {shapes}.")
    values = np.stack([part.values if part else np.zeros(shapes[0]) for part in parts], 2)
    formulas = ", ".join(part.facts[0] if part else "zero" for part in parts)
    return first._replace(values=values, facts=[formulas, *first.facts[1:]])


def read_on_grid(
    source: Source, n: int | None, length: float | None, wanted: Wanted, labels: Sequence[str] = ()
) -> OnGrid:
    with open_variables(source) as variables:
        length = length or variables.number("length", "L")
        has_length, dx = length is not None, variables.number("dx")
        if labels:
            field = read_fields(variables, STATE, labels, n, has_length)
        else:
            field = read_field(variables, wanted, n, has_length=has_length)
    u = field.values[0, -1] if len(field.values) == 1 else field.values[:, -1]
    if not np.isfinite(u).all():
        raise ValueError(f"It has NaN or infinity at index {tuple(np.argwhere(~np.isfinite(u))[0].tolist())}.")
    if field.x_may_be_index and length is None:
        raise ValueError("Its first column may be x or row numbers. Give the length, or write FILE:x=1,re=2,im=3.")
    x = None if field.x_may_be_index else field.x
    n, length = fit_torus(u, x, n, length)
    length = length or (dx and n * dx)
    origin = None if x is None or length is None else origin_of(x, n, length)
    state = StateFile(torch.from_numpy(np.array(u[..., :n], dtype=complex, order="C")), length, origin)
    return OnGrid(state, field, 0.0 if x is None else uncertainty(x))


def _last_states(source: Source, n: Any, length: Any, labels: Sequence[str]) -> StateFile:
    with Run(source.path) as run:
        if (own := run.equation.components) != tuple(labels):
            theirs, ours = (f"the fields {', '.join(names)}" if names else "one field" for names in (own, labels))
            raise ValueError(f"That run, of the equation {run.settings.equation}, has {theirs}, but this needs {ours}.")
        u, grid = torch.from_numpy(run.read("final")).to(torch.complex128), run.grid
        if not u.isfinite().all():
            raise ValueError("Some samples of that run failed, and are NaN.")
        run.remember(u)
    if n not in (None, grid.n) or (length and per_axis(for_each_axis(length, grid.ndim, "length")) != grid.length):
        raise ValueError(f"That run has n = {grid.n} and length {written(grid.length, 17)}, which cannot be changed.")
    report(source.path, f"the last states of {run.description}")
    return StateFile(u[0] if len(u) == 1 else u, grid.length, grid.origin, grid.ndim)


def _real(state: StateFile) -> StateFile:
    """Round-off in the imaginary part, as an inverse transform leaves, is dropped."""
    if state.u.imag.abs().max() > 1e-13 * state.u.abs().max():
        raise ValueError(
            "Its values are complex, but the equation is real. Store the real part, or pick a real column, as in "
            "FILE:x=1,u=2."
        )
    return dataclasses.replace(state, u=state.u.real.contiguous())


def _on_a_mesh(source: Source, n: Any, length: Any, labels: Sequence[str], real: bool) -> StateFile:
    values, length, origin, slack, (formula, *facts) = read_mesh(source, n, length, STATE, labels)
    u = torch.from_numpy(np.require(values[0] if len(values) == 1 else values, complex, ["C", "W"]))
    state = StateFile(u, length, origin, len(slack))
    state = _real(state) if real else state
    torus = torus_facts(values.shape[-state.ndim :], length, origin, len(values))
    report(source.path, f"{', '.join(labels) or 'u'} = {formula}", *facts, torus)
    return state


def labels_of(fields: int | Sequence[str]) -> Sequence[str]:
    return fields if isinstance(fields, Sequence) else [f"u{a + 1}" for a in range(whole_number(fields, "fields", 1))]


def read_state(
    source: Path | str,
    n: Any = None,
    length: Any = None,
    *,
    fields: int | Sequence[str] = (),
    real: bool = False,
) -> StateFile:
    """A state or a batch from arrays, a workbook or text; from a history or a run, its last states.

    What was read as what goes to the logger `snls_torch.io`, at the level INFO.

    Args:
        source: a path. "PATH:NAME" picks an array or a column, and "PATH:u=A,x=T,t=Z" settles more.
        n, length: what the caller knows. They settle what the file leaves open, and must not contradict it. With
            an entry for each of two or three axes, a matrix is one state. Otherwise its rows are states on one axis.
        fields: for a state with rows, their number or the equation's `components`. "PATH:A+B" names one for each.
        real: whether the equation is. The state is then float64.

    Raises:
        ValueError: naming the file and the cause. If the file has two readings, it names both and their options.
    """
    labels = labels_of(fields)
    n, length = (per_axis([*x]) if np.ndim(x) else x for x in (n, length))
    with blame(source):
        parsed = parse_source(source)
        if not parsed.options and is_run(parsed.path):
            state = _last_states(parsed, n, length, labels)
            return _real(state) if real else state
        if np.ndim(n) or np.ndim(length):
            return _on_a_mesh(parsed, n, length, labels, real)
        state, field, _ = read_on_grid(parsed, n, length, STATE, labels)
        state = _real(state) if real else state
    samples, times, *_, points = field.values.shape
    facts = [f"{', '.join(labels) or 'u'} = {field.facts[0]}", *field.facts[1:]]
    facts += [f"the last of {times} times" + ("" if field.t is None else f", {field.t[-1]:g}")] * (times > 1)
    facts += ["without the repeated end point"] * (points > state.u.shape[-1])
    report(parsed.path, *facts, torus_facts(state.u.shape[-1], state.length, state.origin, samples))
    return state
