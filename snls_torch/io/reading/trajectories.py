"""Snapshots of a field, as another solver or an instrument may have stored them."""

import itertools
import math
from pathlib import Path
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ...model.grid import Grid
from ..base.errors import blame
from ..stored.run import Run, is_run
from .containers import Entry, open_arrays
from .coordinates import fit_torus
from .naming import choose, find, number, split_variable


class Trajectories(NamedTuple):
    u: Tensor  # (sample, time, x), complex128; a snapshot may hold NaN
    t: Tensor  # ascending
    grid: Grid
    lam: float | None = None  # if the file gives it
    potential: Tensor | None = None


def _axis(entries: dict[str, Entry], *names: str) -> np.ndarray:
    if (name := find(entries, *names)) is None:
        raise ValueError(
            f"It has no array {names[0]!r}, only {', '.join(entries)}. It needs u (sample, time, x), t and x."
        )
    values = entries[name].read()
    if values.size != max(values.shape, default=1) or np.iscomplex(values).any() or not np.isfinite(values).all():
        raise ValueError(f"Its {names[0]} must be a list of finite real numbers.")
    return values.real.ravel()


def _roughness_in_time(u: np.ndarray, t: np.ndarray, x: np.ndarray) -> float:
    """How far snapshots are from the free flow of those before. With the axes in the right order it is least."""
    order = np.argsort(t)[:32]
    v, k = np.fft.fft(u[:32, order][..., np.argsort(x)]), 2 * np.pi * np.fft.fftfreq(len(x), np.ptp(x) / (len(x) - 1))
    flowed = v[:, :-1] * np.exp(-1j * np.diff(t[order])[:, None] * k**2)
    return float(1 - np.nanmean(abs((v[:, 1:] * flowed.conj()).sum(-1))) / np.nanmean((abs(v) ** 2).sum(-1)))


def _arranged(u: np.ndarray, t: np.ndarray, x: np.ndarray) -> np.ndarray:
    if u.ndim == 4 and u.shape[-1] == 2 and not np.iscomplexobj(u):
        u = u[..., 0] + 1j * u[..., 1]
    cube = u[None] if u.ndim == 2 else u
    views = [cube.transpose(axes) for axes in itertools.permutations(range(3))] if cube.ndim == 3 else []
    views = [view for view in views if view.shape[1:] == (len(t), len(x))]
    if not views:
        raise ValueError(f"Its u has shape {u.shape}, which does not match {len(t)} times and {len(x)} points.")
    if not np.iscomplex(u).any():
        raise ValueError("Its u is real. The complex field is needed, not its modulus or real part.")
    return views[0] if len(views) == 1 else min(views, key=lambda view: _roughness_in_time(view, t, x))


def read_trajectories(source: Path | str, length: float | None = None) -> Trajectories:
    """`u`, `t` and `x`, with `lam` and `potential` if they are there, from .npz, HDF5, .mat, .pt or a run.

    The axes may be in any order and the times unsorted or uneven. A repeated end point is dropped.
    """
    with blame(source):
        if is_run(Path(source)):
            with Run(source) as run:
                if run.settings.noise not in ("real", "basis", "none"):
                    raise ValueError(
                        f"That run has {run.settings.noise} noise. Only real multiplicative noise can be learned."
                    )
                if run.settings.quintic:
                    raise ValueError("That run has a quintic term, which the noise fit does not model.")
                potential = torch.from_numpy(run.read("potential")) if "potential" in run.file else None
                states, times = torch.from_numpy(run.read("u")).to(torch.complex128), torch.from_numpy(run.read("t"))
                return Trajectories(states, times, run.grid, run.settings.lam, potential)
        path, variable = split_variable(source)
        with open_arrays(path) as entries:
            if entries is None:
                raise ValueError("Trajectories come in a .npz, HDF5, .mat or .pt file with u, t and x, not as text.")
            t, x = _axis(entries, "t", "time", "times"), _axis(entries, "x")
            if len(t) < 2 or len(np.unique(t)) < len(t):
                raise ValueError("Its t must hold at least two times, and none twice.")
            if not any(math.prod(entry.shape) >= len(t) * len(x) for entry in entries.values()):
                raise ValueError(f"It has no array 'u' for its {len(t)} times and {len(x)} points.")
            u = _arranged(choose(entries, variable, ("u", "psi")).read(), t, x)[:, np.argsort(t)][..., np.argsort(x)]
            lam, length = number(entries, "lam", "lambda"), length or number(entries, "length")
            name = "V" if "V" in entries else find(entries, "potential")
            values = None if name is None else _axis(entries, name)
            if values is not None and len(values) != len(x):
                raise ValueError(f"Its {name} has {len(values)} values, but x has {len(x)}.")
        n, length = fit_torus(np.nan_to_num(u, posinf=0, neginf=0), np.sort(x), length=length)
        assert length is not None
        potential = None if values is None else torch.from_numpy(values[np.argsort(x)][:n])
        return Trajectories(
            torch.from_numpy(u[..., :n].copy()), torch.from_numpy(np.sort(t)), Grid(n, length), lam, potential
        )
