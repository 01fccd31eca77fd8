"""Snapshots of a field, as another solver or an instrument may have stored them."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ...equations.snls import beyond_plain
from ...model.checks import whole_number
from ...model.grid import AXES, Grid
from ...model.messages import AmbiguityWarning, warn
from ..base.errors import blame
from ..base.facts import report, torus_facts
from ..base.naming import find, without_unit
from ..base.sources import Source, parse_source, split_variable
from ..stored.run import Run, is_run
from ..stored.setup import physics_of
from .axes import coordinates
from .coordinates import fit_torus, origin_of
from .fields import Field, points_of, read_field
from .meshes import read_mesh
from .spectra import real as real_values
from .states import labels_of, read_fields, read_state
from .values import FRAMES, HISTORY, PARTS, POTENTIAL, Wanted, choose_values
from .variables import Variables, open_variables

NOT_COMPLEX = (
    "Its u is real. The complex field is needed, not its modulus or real part. If it is abs(u)^2, add --intensity; "
    "if the equation is real, name that."
)
BAD_TIMES = "Its t must hold at least two times, and none twice."


@dataclass(frozen=True, eq=False)
class Trajectories:
    """Snapshots of several samples of a field, at the same times.

    Attributes:
        u: (sample, time, *equation.shape). A snapshot may hold NaN.
        t: (time,), ascending.
        lam: the cubic coefficient, if it is known.
        potential: its values on the grid, if there is one.
        physics: the settings and arrays of a run, if `lam` and `potential` do not tell its equation.
        initial: the states at t = 0, one or one for each sample. If they are given, `u` holds only the intensities
            abs(u)^2, (sample, time, *grid.shape), summed over any fields.
    """

    u: Tensor
    t: Tensor
    grid: Grid
    lam: float | None = None
    potential: Tensor | None = None
    physics: dict[str, Any] | None = None
    initial: Tensor | None = None


def _parse(source: Path | str) -> Source:
    """In a file of one thing `V=` names the values. Here it names the potential beside them."""
    path, text = split_variable(source)
    parts = (text or "").split(",")
    potentials = [part for part in parts if part.replace(" ", "").startswith("V=")]
    if not potentials:
        return parse_source(source)
    others = ",".join(part for part in parts if part not in potentials)
    options = parse_source(f"{path}:{others}").options if others else {}
    return Source(path, options | {"V": parse_source(f"{path}:{','.join(potentials)}").options["u"]})


def _roughness_in_time(u: np.ndarray, t: np.ndarray, x: np.ndarray) -> float:
    """How far snapshots are from the free flow of those before, times how much their mass changes."""
    order = np.argsort(t)[:32]
    v, k = np.fft.fft(u[:32, order][..., np.argsort(x)]), 2 * np.pi * np.fft.fftfreq(len(x), np.ptp(x) / (len(x) - 1))
    flowed = v[:, :-1] * np.exp(-1j * np.diff(t[order])[:, None] * k**2)
    mass = (abs(v) ** 2).sum(-1)
    distance = 1 - np.nanmean(abs((v[:, 1:] * flowed.conj()).sum(-1))) / np.nanmean(mass)
    return float((abs(distance) + 1e-3) * (np.nanmean(abs(np.diff(mass))) / np.nanmean(mass) + 0.01))


def _from_run(source: Source, intensity: bool) -> Trajectories:
    with Run(source.path) as run:
        settings, equation, constants = run.settings, run.equation, run.constants
        u, t = equation.as_state(run.read("u")), torch.from_numpy(run.read("t"))
    u, grid = u.to(torch.complex128 if equation.is_complex else torch.float64), equation.grid
    is_plain = settings.equation == "nls" and grid.ndim == 1 and not (equation.terms or beyond_plain(equation))
    physics = None if is_plain and settings.noise in ("real", "basis", "none") else physics_of(settings, constants)
    potential = torch.from_numpy(constants["potential"]) if "potential" in constants else None
    found = Trajectories(u, t, grid, settings.lam if hasattr(equation, "lam") else None, potential, physics=physics)
    return replace(found, u=equation.density(u), initial=u[:, 0]) if intensity else found


def _field(variables: Variables, wanted: Wanted, real: bool) -> Field:
    """Where two axes of a complex field have one length, the free flow tells them apart."""
    needs = f"only {variables.listing()}. It needs u (sample, time, x), t and x; name others as in FILE:u=A,x=T,t=Z."
    if not (variables.having(None, "state", *PARTS) or variables.options.keys() & {"u", *PARTS}):
        raise ValueError(f"It has no array 'u', {needs}")
    values = choose_values(variables, wanted)
    x, t = coordinates(variables, values)
    if t is None and x is not None and (unused := [name for name in variables.having("t") if name != x]):
        sizes = f"{variables[unused[0]].size} times and {variables[x].size} points"
        raise ValueError(f"Its u has shape {values.array.shape}, which does not match {sizes}.")
    if x is None or t is None:
        raise ValueError(f"It has no array {'t' if t is None else 'x'!r}, {needs}")
    times, points = points_of(variables, t, "t"), points_of(variables, x, "x")
    if times.size < values.array.size and len(np.unique(times)) < times.size:
        raise ValueError(BAD_TIMES)
    if not (real or np.iscomplex(values.array).any() or 2 in values.array.shape):
        raise ValueError(NOT_COMPLEX)
    return read_field(variables, wanted, judge=None if real else lambda u: _roughness_in_time(u, times, points))


def _name_of_the_potential(variables: Variables, labels: Sequence[str]) -> str | None:
    """Only a sure name is read: `potential_energy` is none, and beside labelled fields `v` is one of them."""
    if "V" in variables.options:
        return variables.chosen("V")
    bare = {without_unit(name): name for name in variables.entries} | {name: name for name in variables.entries}
    if (name := "V" if "V" in bare else find(bare, "potential")) is not None:
        return bare[name]
    small = [name for name in variables.having(None) if without_unit(name) == "v" and not labels]
    if doubtful := variables.having("potential") + small:
        warn(f"Its {doubtful[0]} is not read. If that is the potential, name it V.", AmbiguityWarning)
    return None


def _potential(variables: Variables, field: Field, labels: Sequence[str]) -> tuple[np.ndarray | None, str]:
    """At the points of the field. A long table repeats it at each time."""
    if (name := _name_of_the_potential(variables, labels)) is None or field.x is None:
        return None, ""
    values = points_of(variables, name, "potential")
    if variables.are_columns:
        named = variables.with_entries(variables.entries, variables.options | {"u": name})
        each = read_field(named, POTENTIAL).values.reshape(-1, len(field.x)).real
        if (each != each[0]).any():
            raise ValueError(f"Its {name} changes with time or sample, but must be V(x).")
        values = each[0]
    elif values.shape != field.x.shape:
        raise ValueError(f"Its {name} has {values.size} values, but x has {len(field.x)}.")
    return values if field.order is None else values[field.order], f"V = {variables.label(name)}"


def _on_a_line(
    source: Source, length: float | None, wanted: Wanted, labels: Sequence[str], real: bool
) -> tuple[Trajectories, list[str]]:
    with open_variables(source) as variables:
        length = length or variables.number("length")
        field = (
            read_fields(variables, wanted, labels, None, bool(length)) if labels else _field(variables, wanted, real)
        )
        if field.x is None or field.t is None:
            raise ValueError("It needs t and x beside its values. Name others as in FILE:x=T,t=Z.")
        values, fact = _potential(variables, field, labels)
        lam = variables.number("lam", "lambda")
    n, length = fit_torus(np.nan_to_num(field.values, posinf=0, neginf=0), field.x, length=length)
    assert length is not None
    grid, u = Grid(n, length, origin_of(field.x, n, length)), np.array(field.values[..., :n], order="C")
    potential = None if values is None else torch.tensor(values[:n], device="cpu")
    return Trajectories(torch.from_numpy(u), torch.tensor(field.t, device="cpu"), grid, lam, potential), [
        *field.facts,
        fact,
    ]


def _potential_on_a_mesh(source: Source, grid: Grid, labels: Sequence[str]) -> tuple[Tensor | None, str]:
    """It has the field's coordinates, and the order of its axes."""
    space = AXES[: grid.ndim]
    with open_variables(source) as variables:
        if (name := _name_of_the_potential(variables, labels)) is None:
            return None, ""
        if len(variables.shape(name)) != grid.ndim:
            raise ValueError(f"Its {variables.label(name)} must be V({', '.join(space)}), for a grid of {grid.shape}.")
    options = {"u": name} | {key: text for key, text in source.options.items() if key in space}
    if layout := source.options.get("axes"):
        options["axes"] = "".join(letter for letter in layout if letter in space)
    values, *_, (formula, *_) = read_mesh(source._replace(options=options), grid.n, grid.length, POTENTIAL)
    return torch.from_numpy(np.ascontiguousarray(real_values(values[0], "A potential"))), f"V = {formula}"


def _on_a_mesh(
    source: Source, length: Any, wanted: Wanted, labels: Sequence[str], ndim: int
) -> tuple[Trajectories, list[str]]:
    with open_variables(source) as variables:
        if (name := variables.chosen("t") or next(iter(variables.having("t")), None)) is None:
            raise ValueError(f"It has no array 't', only {variables.listing()}. Name it as in FILE:t=NAME.")
        t, lam = points_of(variables, name, "t").ravel(), variables.number("lam", "lambda")
    values, length, origin, _, facts = read_mesh(source, [None] * ndim, length, wanted, labels)
    if length is None:
        raise ValueError("It has no coordinates, so the length of the torus is not known. Give that.")
    if len(values) % len(t):
        raise ValueError(f"Its {len(values)} snapshots do not match {len(t)} times.")
    order, grid = np.argsort(t), Grid(values.shape[-ndim:], length, origin or 0.0)
    u = np.ascontiguousarray(values.reshape(-1, len(t), *values.shape[1:])[:, order])
    times, (potential, fact) = torch.from_numpy(t[order].astype(float)), _potential_on_a_mesh(source, grid, labels)
    return Trajectories(torch.from_numpy(u), times, grid, lam, potential), [*facts, fact]


def _from_file(
    source: Source, length: Any, wanted: Wanted, labels: Sequence[str], real: bool, ndim: int
) -> tuple[Trajectories, list[str]]:
    if wanted is FRAMES:  # as it stands: an error of measurement may have made it negative
        source = source._replace(options={"u" if key == "intensity" else key: x for key, x in source.options.items()})
    if ndim > 1:
        found, (formula, *facts) = _on_a_mesh(source, length, wanted, labels, ndim)
    else:
        found, (formula, *facts) = _on_a_line(source, length, wanted, labels, real)
    if len(found.t.unique()) < max(len(found.t), 1 if wanted is FRAMES else 2):
        raise ValueError(BAD_TIMES)
    if real == (found.u.is_complex() and bool(found.u.imag.nan_to_num().any())):
        what = "an intensity" if wanted is FRAMES else "the equation"
        raise ValueError(f"Its values are complex, but {what} is real." if real else NOT_COMPLEX)
    u = found.u.real.double() if real else found.u.to(torch.complex128)
    if wanted is FRAMES and "abs" in source.options:
        u = u.square()
    return replace(found, u=u), [f"{'abs(u)^2' if wanted is FRAMES else 'u'} = {formula}", *facts]


def read_trajectories(
    source: Path | str,
    length: Any = None,
    *,
    fields: int | Sequence[str] = (),
    real: bool = False,
    dimensions: int = 1,
    intensity: bool = False,
    initial: Path | str | None = None,
) -> Trajectories:
    """`u`, `t` and `x`, with `lam` and `potential` if they are there, from a run or any file that `read_state` takes.

    The axes may be in any order and the times unsorted or uneven. A repeated end point is dropped.

    Args:
        fields, real: as for `read_state`. A run needs neither, nor `dimensions`.
        dimensions: the axes of the grid.
        intensity: the file holds abs(u)^2. Of a run, only that is kept.
        initial: for intensities, the file of the states at t = 0. By default they are the same file's `u0`.
    """
    labels, ndim, intensity = labels_of(fields), whole_number(dimensions, "dimensions", 1), intensity or bool(initial)
    with blame(source):
        parsed = _parse(source)
        if not parsed.options and is_run(parsed.path):
            found, facts = _from_run(parsed, intensity), ["the run's intensities" if intensity else "the run's states"]
        elif intensity:
            found, facts = _from_file(parsed, length, FRAMES, (), True, ndim)
        else:
            found, facts = _from_file(parsed, length, HISTORY, labels, real, ndim)
        if intensity and not initial and found.initial is None:
            with open_variables(parsed) as variables:
                if (name := find(variables.entries, "u0", "psi0", "initial")) is None:
                    raise ValueError("Intensities need the state at t = 0. Store it as u0, or give it by --initial.")
            initial = f"{parsed.path}:{name}"
    grid, lam = found.grid, "" if found.lam is None else f"lam = {found.lam:g}"
    report(
        parsed.path, *facts, lam, f"{len(found.t)} times", torus_facts(grid.n, grid.length, grid.origin, len(found.u))
    )
    if not initial:
        return found
    return replace(found, initial=read_state(initial, grid.n, grid.length, fields=labels, real=real).u)
