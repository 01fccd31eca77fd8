"""Snapshots of a field, as another solver or an instrument may have stored them."""

from pathlib import Path
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ...equations.snls import require_cubic
from ...model.grid import Grid
from ..base.errors import blame
from ..base.facts import report, torus_facts
from ..base.naming import find
from ..base.sources import Source, parse_source
from ..stored.run import Run, is_run
from .axes import coordinates
from .coordinates import fit_torus, origin_of
from .fields import Field, points_of, read_field
from .values import HISTORY, PARTS, POTENTIAL, choose_values
from .variables import Variables, open_variables

NOT_COMPLEX = "Its u is real. The complex field is needed, not its modulus or real part."


class Trajectories(NamedTuple):
    u: Tensor  # (sample, time, x), complex128; a snapshot may hold NaN
    t: Tensor  # ascending
    grid: Grid
    lam: float | None = None  # if the file gives it
    potential: Tensor | None = None


def _roughness_in_time(u: np.ndarray, t: np.ndarray, x: np.ndarray) -> float:
    """How far snapshots are from the free flow of those before, times how much their mass changes."""
    order = np.argsort(t)[:32]
    v, k = np.fft.fft(u[:32, order][..., np.argsort(x)]), 2 * np.pi * np.fft.fftfreq(len(x), np.ptp(x) / (len(x) - 1))
    flowed = v[:, :-1] * np.exp(-1j * np.diff(t[order])[:, None] * k**2)
    mass = (abs(v) ** 2).sum(-1)
    distance = 1 - np.nanmean(abs((v[:, 1:] * flowed.conj()).sum(-1))) / np.nanmean(mass)
    return float((abs(distance) + 1e-3) * (np.nanmean(abs(np.diff(mass))) / np.nanmean(mass) + 0.01))


def _from_run(source: Source) -> Trajectories:
    with Run(source.path) as run:
        require_cubic(run.equation, "Reading trajectories to learn from", plain=True)
        if run.settings.noise not in ("real", "basis", "none"):
            raise ValueError(f"That run has {run.settings.noise} noise. Only real multiplicative noise can be learned.")
        if run.settings.quintic:
            raise ValueError("That run has a quintic term, which the noise fit does not model.")
        potential = torch.from_numpy(run.read("potential")) if "potential" in run.file else None
        states, times = torch.from_numpy(run.read("u")).to(torch.complex128), torch.from_numpy(run.read("t"))
        return Trajectories(states, times, run.grid, run.settings.lam, potential)


def _field(variables: Variables) -> Field:
    """Where two axes have one length, the free flow tells them apart."""
    needs = f"only {variables.listing()}. It needs u (sample, time, x), t and x; name others as in FILE:u=A,x=T,t=Z."
    if not (variables.having(None, "state", *PARTS) or variables.options.keys() & {"u", *PARTS}):
        raise ValueError(f"It has no array 'u', {needs}")
    values = choose_values(variables, HISTORY)
    x, t = coordinates(variables, values)
    if t is None and x is not None and (unused := [name for name in variables.having("t") if name != x]):
        sizes = f"{variables[unused[0]].size} times and {variables[x].size} points"
        raise ValueError(f"Its u has shape {values.array.shape}, which does not match {sizes}.")
    if x is None or t is None:
        raise ValueError(f"It has no array {'t' if t is None else 'x'!r}, {needs}")
    times, points = points_of(variables, t, "t"), points_of(variables, x, "x")
    if times.size < values.array.size and len(np.unique(times)) < times.size:
        raise ValueError("Its t must hold at least two times, and none twice.")
    if not np.iscomplex(values.array).any() and 2 not in values.array.shape:
        raise ValueError(NOT_COMPLEX)
    field = read_field(variables, HISTORY, judge=lambda u: _roughness_in_time(u, times, points))
    if field.t is None or len(field.t) < 2:
        raise ValueError("Its t must hold at least two times, and none twice.")
    if not np.iscomplex(field.values).any():
        raise ValueError(NOT_COMPLEX)
    return field


def _potential(variables: Variables, field: Field) -> tuple[np.ndarray | None, str]:
    """At the points of the field. A long table repeats it at each time."""
    name = "V" if "V" in variables.entries else find(variables.entries, "potential")
    if name is None or field.x is None:
        return None, ""
    values = points_of(variables, name, "potential")
    if variables.are_columns:
        each = read_field(variables, POTENTIAL).values.reshape(-1, len(field.x)).real
        if (each != each[0]).any():
            raise ValueError(f"Its {name} changes with time or sample, but must be V(x).")
        values = each[0]
    elif values.shape != field.x.shape:
        raise ValueError(f"Its {name} has {values.size} values, but x has {len(field.x)}.")
    return values if field.order is None else values[field.order], f"V = {variables.label(name)}"


def _from_file(source: Source, length: float | None) -> tuple[Trajectories, list[str]]:
    with open_variables(source) as variables:
        field = _field(variables)
        values, fact = _potential(variables, field)
        lam, length = variables.number("lam", "lambda"), length or variables.number("length")
    n, length = fit_torus(np.nan_to_num(field.values, posinf=0, neginf=0), field.x, length=length)
    assert length is not None
    assert field.x is not None
    grid, u = (
        Grid(n, length, origin_of(field.x, n, length)),
        torch.from_numpy(np.array(field.values[..., :n], order="C")),
    )
    potential = None if values is None else torch.tensor(values[:n], device="cpu")
    facts = [f"u = {field.facts[0]}", *field.facts[1:], fact]
    return Trajectories(u, torch.tensor(field.t, device="cpu"), grid, lam, potential), facts


def read_trajectories(source: Path | str, length: float | None = None) -> Trajectories:
    """`u`, `t` and `x`, with `lam` and `potential` if they are there, from a run or any file that `read_state` takes.

    The axes may be in any order and the times unsorted or uneven. A repeated end point is dropped.
    """
    with blame(source):
        parsed = parse_source(source)
        is_stored = not parsed.options and is_run(parsed.path)
        found, facts = (_from_run(parsed), ["the run's states"]) if is_stored else _from_file(parsed, length)
    grid, lam = found.grid, "" if found.lam is None else f"lam = {found.lam:g}"
    report(
        parsed.path, *facts, lam, f"{len(found.t)} times", torus_facts(grid.n, grid.length, grid.origin, len(found.u))
    )
    return found
