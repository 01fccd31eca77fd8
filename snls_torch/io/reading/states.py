"""Initial states from users' files."""

from pathlib import Path
from typing import NamedTuple, Self

import numpy as np
import torch
from torch import Tensor

from ...model.grid import Grid
from ..base.errors import blame
from ..base.facts import report, torus_facts
from ..base.sources import Source, parse_source
from ..stored.run import Run, is_run
from .coordinates import fit_torus, origin_of, uncertainty
from .fields import Field, read_field
from .values import STATE, Wanted
from .variables import open_variables


class _Pair(NamedTuple):
    u: Tensor  # (n,) or (samples, n), complex128
    length: float | None  # None if neither the file nor the caller gives one


class StateFile(_Pair):
    """It unpacks as `u, length`."""

    origin: float | None = None  # None if the file has no x

    def __new__(cls, u: Tensor, length: float | None, origin: float | None = None) -> Self:
        self = super().__new__(cls, u, length)
        self.origin = origin
        return self

    @property
    def grid(self) -> Grid:
        return Grid(self.u.shape[-1], self.length or Grid.length, self.origin or 0.0)


class OnGrid(NamedTuple):
    state: StateFile  # at the last time
    field: Field
    slack: float  # how far rounding may have moved the origin


def read_on_grid(source: Source, n: int | None, length: float | None, wanted: Wanted) -> OnGrid:
    with open_variables(source) as variables:
        length = length or variables.number("length", "L")
        field, dx = read_field(variables, wanted, n, has_length=length is not None), variables.number("dx")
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


def _last_states(source: Source, n: int | None, length: float | None) -> StateFile:
    with Run(source.path) as run:
        u, grid = torch.from_numpy(run.read("final")).to(torch.complex128), run.grid
        if not u.isfinite().all():
            raise ValueError("Some samples of that run failed, and are NaN.")
        run.remember(u)
    if n not in (None, grid.n) or length not in (None, grid.length):
        raise ValueError(f"That run has n = {grid.n} and length {grid.length:.17g}, which cannot be changed.")
    report(source.path, f"the last states of {run.description}")
    return StateFile(u[0] if len(u) == 1 else u, grid.length, grid.origin)


def read_state(source: Path | str, n: int | None = None, length: float | None = None) -> StateFile:
    """A state or a batch from arrays, a workbook or text; from a history or a run, its last states.

    What was read as what goes to the logger `snls_torch.io`, at the level INFO.

    Args:
        source: a path. "PATH:NAME" picks an array or a column, and "PATH:u=A,x=T,t=Z" settles more.
        n, length: what the caller knows. They settle what the file leaves open, and must not contradict it.

    Raises:
        ValueError: naming the file and the cause. If the file has two readings, it names both and their options.
    """
    with blame(source):
        parsed = parse_source(source)
        if not parsed.options and is_run(parsed.path):
            return _last_states(parsed, n, length)
        state, field, _ = read_on_grid(parsed, n, length, STATE)
    samples, times, points = field.values.shape
    facts = [f"u = {field.facts[0]}", *field.facts[1:]]
    facts += [f"the last of {times} times" + ("" if field.t is None else f", {field.t[-1]:g}")] * (times > 1)
    facts += ["without the repeated end point"] * (points > state.u.shape[-1])
    report(parsed.path, *facts, torus_facts(state.u.shape[-1], state.length, state.origin, samples))
    return state
