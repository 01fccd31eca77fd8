"""Noise spectra from users' files."""

import re
from pathlib import Path
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ...model.checks import axes_fault
from ...model.grid import Grid, mode_numbers
from ...model.messages import AmbiguityWarning, warn
from ...model.shells import SPACING, least_wavenumber, nearest, radius_of_modes
from ..base.errors import blame
from ..base.facts import report
from ..base.naming import last_part
from ..base.sources import Source, parse_source, question
from .coordinates import quantum
from .variables import UNNAMED, Variables, open_variables

_NAMES = {  # in the order in which they win
    "variance": r"var(iance)?s?|power|(phi|φ|sigma)(.?k)? ?(\^|\*\*|_)?(2|²|sq(uared)?)",
    "phi": r"phi|φ|amplitude|sigma|std",
    "mode": r"modes?|m|n|harmonic",
    "k": r"k|wave ?numbers?",
}


class _Column(NamedTuple):
    kind: str  # a key of `_NAMES`
    values: np.ndarray
    label: str


def real(values: np.ndarray, what: str) -> np.ndarray:
    if np.iscomplex(values).any():
        raise ValueError(f"{what} must be real, but this one has imaginary parts or an extra column.")
    if not np.isfinite(values).all():
        raise ValueError(f"{what} must be finite, but this one has NaN or infinity.")
    return np.array(values.real, order="C")


def _kind(name: str) -> str | None:
    words = last_part(name).lower().strip()
    return next((kind for kind, pattern in _NAMES.items() if re.fullmatch(rf"({pattern})([\W_].*)?", words)), None)


def _named(
    variables: Variables, kinds: tuple[str, str], shape: tuple[int, ...] | None = None
) -> tuple[str, str] | None:
    """The kind and name of the variable that an option gives, or else of the one that is so called."""
    for kind in kinds:
        if (name := variables.chosen(kind)) is not None:
            return kind, name
    for kind in (kind for kind in kinds if kind not in variables.options):
        names = [name for name in variables.entries if _kind(name) == kind and shape in (None, variables.shape(name))]
        names = [name for name in names if variables.shape(name) or variables.are_columns]
        names = [name for name in names if last_part(name).lower() == kind] or names
        if len(names) > 1:
            raise ValueError(
                question(f"Two variables may be {kind}.", *[(name, f"{kind}={name}") for name in names[:2]])
            )
        if names:
            return kind, names[0]
    return None


def _values(variables: Variables) -> tuple[str, str]:
    if (name := variables.chosen("u")) is not None:
        return "variance" if _kind(name) == "variance" else "phi", name
    if found := _named(variables, ("phi", "variance")):
        return found
    names = [name for name in variables.having(*variables.roles.values()) if not _kind(name)]
    names = [name for name in names if variables.roles[name] != "index"]
    names = [name for name in names if last_part(name).lower() == "spectrum"] or names
    if not names:
        raise ValueError(f"It has no phi and no variance, only {variables.listing()}.")
    plain = last_part(names[0]).lower() in (UNNAMED, "spectrum", "x") or not variables.are_columns
    if len(names) > 1 or not plain:
        readings = ("amplitudes", f"phi={names[0]}"), ("their squares", f"variance={names[0]}")
        raise ValueError(question(f"It holds {variables.listing()}, and none is called phi or variance.", *readings))
    return "phi", names[0]


def _columns(variables: Variables) -> tuple[_Column, _Column | None]:
    """The values, and the modes that they belong to."""
    kind, name = _values(variables)
    values, label = real(variables[name], "A spectrum"), variables.label(name)
    if values.ndim == 1:
        axis = _named(variables, ("mode", "k"), variables.shape(name))
        unknown = [other for other in variables.having(None) if other != name and not _kind(other)]
        if axis is None and unknown and variables.are_columns and "mode" not in variables.options:
            readings = [
                (what, f"{kind}={name},{key}")
                for what, key in (
                    ("modes", f"mode={unknown[0]}"),
                    ("wavenumbers", f"k={unknown[0]}"),
                    ("a list from mode 0", "mode=none"),
                )
            ]
            raise ValueError(question(f"The name {unknown[0]} is unknown.", *readings))
        modes = axis and _Column(axis[0], real(variables[axis[1]], "A mode"), variables.label(axis[1]))
        return _Column(kind, values, label), modes
    if values.ndim > 2 or values.shape[1] != 2:
        raise ValueError("A spectrum's table needs two columns, or a header that names mode and phi.")
    return _Column(kind, values[:, 1], f"column 2 of {label}"), _Column("mode", values[:, 0], "column 1")


def _mode_numbers(axis: _Column, grid: Grid) -> np.ndarray:
    given, whole = axis.values, (axis.values == np.rint(axis.values)).all()
    if axis.kind == "k":
        modes = np.rint(given / grid.dk)
        slack = np.clip(0 if whole else 0.51 * quantum(given) / grid.dk, 1e-3, 0.3)
        if (abs(given / grid.dk - modes) <= slack + 2e-7 * abs(modes)).all():
            return abs(modes)
        doubt = f"Its k are not multiples of 2 pi / length = {grid.dk:.6g}"
        if not whole:
            raise ValueError(f"{doubt}. Give the length that they belong to.")
        warn(f"{doubt}, and are read as mode numbers. FILE:mode=k says so.", AmbiguityWarning)
    if not whole:
        raise ValueError("Its mode numbers must be whole. If they are wavenumbers, call the column k.")
    return abs(given)


def _by_mode(phi: np.ndarray, axis: _Column, grid: Grid) -> np.ndarray:
    modes, spectrum = _mode_numbers(axis, grid), np.zeros(grid.n // 2 + 1)
    if len(np.unique(np.copysign(modes, axis.values) + 0.0)) < len(modes):
        raise ValueError("Its mode numbers must be distinct whole numbers.")
    kept = modes < len(spectrum)
    spectrum[modes[kept].astype(int)] = phi[kept]
    if (odd := ~np.isclose(spectrum[modes[kept].astype(int)], phi[kept], 1e-5, 1e-12 * abs(phi).max())).any():
        raise ValueError(f"Its values differ between the modes ±{modes[kept][odd][0]:.0f}, but phi must be even in k.")
    return spectrum


def _listed(phi: np.ndarray, grid: Grid) -> np.ndarray:
    count = grid.n // 2 + 1
    if len(phi) == grid.n and np.allclose(phi, phi[np.abs(mode_numbers(grid.n))], atol=0):
        return phi[:count]
    if len(phi) != count:
        raise ValueError(f"It has {len(phi)} values, but n = {grid.n} needs {count}: the modes 0..n//2.")
    return phi


def _on_several_axes(source: Source, grid: Grid) -> Tensor:
    with open_variables(source) as variables:
        kind, name = _values(variables)
        values, label = real(variables[name], "A spectrum"), variables.label(name)
        axis = _columns(variables)[1] if values.ndim == 1 else None
    if axis is not None:
        report(source.path, f"{kind} = {label}", f"on shells of {axis.kind} = {axis.label}")
        return torch.from_numpy(_by_shell(_phi(kind, values, label), axis, grid))
    if values.shape != grid.shape:
        raise ValueError(f"Its {kind} {axes_fault(values.shape, grid.shape)} It needs a value for each mode.")
    report(source.path, f"{kind} = {label}", "in FFT order")
    return torch.from_numpy(_phi(kind, values, label))


def _by_shell(phi: np.ndarray, axis: _Column, grid: Grid) -> np.ndarray:
    radii, order = np.unique(axis.values / (least_wavenumber(grid) if axis.kind == "k" else 1), return_index=True)
    if len(radii) < len(phi) or radii[0] < 0:
        raise ValueError(f"On several axes, its {axis.kind} is a modulus: none may be negative or come twice.")
    radius = radius_of_modes(grid)
    return phi[order][nearest(radii, radius)] * (radii[0] <= SPACING * radius) * (radius <= SPACING * radii[-1])


def _phi(kind: str, values: np.ndarray, label: str) -> np.ndarray:
    if kind == "variance" and (values < 0).any():
        raise ValueError(f"The variance, {label}, has negative values.")
    return np.sqrt(values) if kind == "variance" else values


def read_spectrum(source: Path | str, grid: Grid) -> Tensor:
    """phi for the modes 0..n//2, from `phi` or from its square, `variance`.

    The file lists those values, or all n in FFT order, or gives them by `mode` or `k`, of either sign or both. Then
    a mode that is not listed gets no noise, and one beyond the grid is left out.

    On a grid of several axes, the file has a value for each mode, in FFT order. Or it lists |k|, or its `mode` number
    on the longest axis, and each mode within that range takes the nearest value.
    """
    with blame(source):
        if grid.ndim > 1:
            return _on_several_axes(parse_source(source), grid)
        with open_variables(parsed := parse_source(source)) as variables:
            (kind, values, label), axis = _columns(variables)
        phi = _phi(kind, values, label)
        phi = _listed(phi, grid) if axis is None else _by_mode(phi, axis, grid)
    modes = "listed from mode 0" if axis is None else f"{axis.kind} = {axis.label}"
    report(parsed.path, f"{kind} = {label}", modes, f"{np.count_nonzero(phi)} of {len(phi)} modes have noise")
    return torch.from_numpy(np.array(phi))
