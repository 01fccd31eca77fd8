"""From the settings that a user gives to complete ones, with the arrays that their files hold."""

import hashlib
import math
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..io.base.limits import require_memory
from ..io.reading.coefficients import read_matrix, read_potential, read_spectrum
from ..io.reading.states import read_state
from ..io.stored.layout import CONSTANTS
from ..io.stored.run import Run
from ..io.stored.settings import MAX_STEPS, Settings
from ..model import initial, spectra
from ..model.grid import Grid
from ..model.noise import BasisNoise, RealNoise
from ..solver.schedule import count_steps

NAMED_DATA = ("rough", "smooth", "soliton", "plane-wave")
NAMED_SPECTRA = {"power-law": spectra.PowerLaw, "gaussian": spectra.Gaussian, "white": spectra.White}
SOURCES = {"phi": ("spectrum",), "basis": ("basis", "covariance"), "potential": ("potential",)}


class Resolved(NamedTuple):
    settings: Settings  # with n, length, samples, save_every and chunk filled in
    constants: dict[str, np.ndarray]  # phi or basis, and the potential
    states: Tensor | None  # (1 or samples, n), if the initial data come from a file
    digest: str  # of those states

    @property
    def grid(self) -> Grid:
        return Grid(self.settings.n or 0, self.settings.length or 0)

    def initial(self, first: int, count: int) -> Tensor:
        given, grid = self.settings, self.grid
        if self.states is not None:
            u = self.states if len(self.states) == 1 else self.states[first : first + count]
        elif given.initial == "soliton":
            u = initial.soliton(grid, given.amplitude, given.lam)
        elif given.initial == "plane-wave":
            u = initial.plane_wave(grid, given.mode, given.amplitude)
        else:
            make, shape = (initial.rough, given.theta) if given.initial == "rough" else (initial.smooth, given.width)
            u = given.amplitude * make(grid, shape, count, given.seed, first_sample=first)
        return u.expand(count, -1).to(getattr(torch, given.dtype))


def _spectrum(source: str | None, grid: Grid) -> Tensor:
    name, _, value = (source or "").replace("_", "-").partition(":")
    if source is None or name not in NAMED_SPECTRA:
        phi: Any = source and read_spectrum(source, grid)
    else:
        try:
            phi = spectra.PowerLaw() if name == "power-law" and not value else NAMED_SPECTRA[name](float(value))
        except ValueError as error:
            raise ValueError(f"spectrum {source!r} needs a valid number, as in {name}:2 ({error})") from None
    return RealNoise(phi).amplitude(grid, grid.x)


def _constant(name: str, settings: Settings, grid: Grid) -> Tensor:
    if name == "phi":
        return _spectrum(settings.spectrum, grid)
    if name == "potential":
        assert settings.potential is not None
        try:
            return torch.full((grid.n,), float(settings.potential), dtype=torch.float64)
        except ValueError:
            return read_potential(settings.potential, grid)
    if settings.covariance is not None and settings.basis is None:
        return BasisNoise.from_kernel(read_matrix(settings.covariance, grid), grid).basis
    if settings.basis is None or settings.covariance is not None:
        raise ValueError("Basis noise needs either a basis or a covariance file, and not both.")
    return read_matrix(settings.basis, grid)


def _check_combinations(settings: Settings) -> None:
    has_basis = settings.basis is not None or settings.covariance is not None
    for conflict, message in [
        (has_basis and settings.noise != "basis", f"A basis or covariance does not go with {settings.noise} noise."),
        (
            settings.spectrum and settings.noise in ("basis", "none"),
            f"A spectrum does not go with noise {settings.noise}.",
        ),
        ((settings.scheme == "rk") != (settings.tableau is not None), "The scheme rk and a tableau need each other."),
        (settings.record_noise and settings.noise == "none", "There is no noise to record. Use kappa 0 for none."),
        (settings.record_noise and settings.stats_only, "Recorded noise is of no use with stats_only."),
        (
            settings.t_end / (settings.resolution or settings.dt) > MAX_STEPS,
            f"A run may have at most {MAX_STEPS:.0e} steps.",
        ),
    ]:
        if conflict:
            raise ValueError(message)


def resolve(given: dict[str, Any], earlier: Run | None = None, fresh_start: bool = True) -> Resolved:
    """Whatever is not given comes from the `earlier` run, or is the default.

    Without `fresh_start` the earlier run's initial states are not read, because it will go on from its last.
    """
    values = {**(earlier.settings.model_dump() if earlier else {}), **given}
    if "noise" not in given and (given.get("basis") or given.get("covariance")):
        values["noise"] = "basis"
    if "scheme" not in given and given.get("tableau"):
        values["scheme"] = "rk"
    if (name := str(values.get("initial")).replace("_", "-")) in NAMED_DATA:
        values["initial"] = name
    settings = Settings.parse(values)
    _check_combinations(settings)
    steps = count_steps(0.0, settings.t_end, settings.dt)
    n, length, samples, states, digest = settings.n, settings.length, settings.samples, None, ""
    if settings.initial not in NAMED_DATA and earlier and "initial" not in given:
        digest = earlier.attributes["initial_digest"]
        if fresh_start:
            require_memory(32 * earlier.samples * earlier.grid.n, "Reading the initial states")
            first = earlier.read("initial") if earlier.settings.stats_only else earlier.read("u", (slice(None), 0))
            states = torch.from_numpy(first)
    elif settings.initial not in NAMED_DATA:
        if not any(mark in settings.initial for mark in "./\\") and not Path(settings.initial).exists():
            raise ValueError(f"initial must be {', '.join(NAMED_DATA)} or a file, not {settings.initial!r}.")
        u, length = read_state(settings.initial, n, length)
        states, n = torch.atleast_2d(u), u.shape[-1]
        digest = hashlib.sha256(states.numpy().data).hexdigest()
    if states is not None and len(states) not in (1, samples := samples or len(states)):
        raise ValueError(f"{settings.initial} holds {len(states)} states, but samples = {samples}.")
    grid = Grid(n or 256, length or 2 * math.pi)
    filled = {
        "n": grid.n,
        "length": grid.length,
        "samples": samples or 1,
        "save_every": settings.save_every or max(1, steps // 100),
        "chunk": settings.chunk or max(1, 2**19 // grid.n, min(64, 2**22 // grid.n)),
    }
    settings, constants = Settings.parse({**settings.model_dump(), **filled}), {}
    needed = {
        "phi": settings.noise not in ("basis", "none"),
        "basis": settings.noise == "basis",
        "potential": settings.potential,
    }
    for name in (name for name in CONSTANTS if needed[name]):
        kept = earlier and earlier.grid == grid and name in earlier.file and not given.keys() & SOURCES[name]
        constants[name] = earlier.read(name) if earlier and kept else _constant(name, settings, grid).numpy()
    return Resolved(settings, constants, states, digest)


def refuse_changes(new: Resolved, earlier: Run) -> None:
    """A resumed run may change nothing but its end time, and the places of its files."""
    before, after = earlier.settings.model_dump(), new.settings.model_dump()
    movable = {"t_end", *(key for keys in SOURCES.values() for key in keys), *(["initial"] if new.digest else [])}
    changes = [
        f"{key} was {before[key]}, now {after[key]}"
        for key in before
        if key not in movable and before[key] != after[key]
    ]
    if not changes:
        if new.digest != earlier.attributes["initial_digest"]:
            changes.append("initial gives other states")
        for name, keys in SOURCES.items():
            stored = earlier.read(name) if name in earlier.file else np.empty(0)
            if not np.array_equal(stored, new.constants.get(name, np.empty(0))):
                changes.append(f"{' or '.join(keys)} gives other values")
    if changes:
        raise ValueError(f"Cannot resume with other settings: {'; '.join(changes)}. Only t_end may change.")
    if count_steps(0.0, new.settings.t_end, new.settings.dt) < count_steps(0.0, before["t_end"], before["dt"]):
        raise ValueError(f"Cannot resume with an earlier end: t_end was {before['t_end']:g}, now {after['t_end']:g}.")
