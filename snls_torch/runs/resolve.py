"""From the settings that a user gives to complete ones, with the arrays that their files hold."""

import hashlib
import math
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..equations.base import Equation
from ..equations.catalogue import EQUATIONS, equation_name
from ..equations.observables import energy
from ..equations.schrodinger import Schrodinger
from ..io.base.facts import log, written
from ..io.base.sources import split_variable
from ..io.reading.states import read_state
from ..io.stored.run import Choice, Run, is_run
from ..io.stored.settings import MAX_STEPS, NAMED_DATA, Settings
from ..io.stored.setup import equation_of, fields_of, grid_of, has_bath, kind_of, scheme_of, state_dtype
from ..model import initial
from ..model.grid import Grid
from ..model.memory import require_memory
from ..model.times import count_steps
from ..schemes.choice import name_of, scheme_for
from ..solver.ground import ground_state
from .choosing import choose
from .constants import SOURCES, constants_of, origin_of_potential
from .threads import one_thread_each

STATES_HELD = {1: (20, 100), 2: (12, 4), 3: (12, 4)}  # by the grid's axes: for each sample of a chunk, and each thread


class Resolved(NamedTuple):
    settings: Settings  # with every default filled in
    constants: dict[str, np.ndarray]  # phi or basis, the potential and the source
    states: Tensor | None  # (1 or samples, *shape), if the initial data come from a file or are a ground state
    digest: str  # of those states
    ancestors: dict[int, int] = {}  # noqa: RUF012  `Run.ancestors`
    choice: Choice | None = None  # if an error was asked for

    @property
    def grid(self) -> Grid:
        return grid_of(self.settings)

    @property
    def bare(self) -> Equation:
        """The equation, for the sake of its kind of state."""
        return equation_of(self.settings, {}, self.grid)

    def initial(self, first: int, count: int) -> Tensor:
        given, equation = self.settings, self.bare
        if self.states is not None:
            u = self.states if len(self.states) == 1 else self.states[first : first + count]
        elif given.initial == "soliton":
            u = initial.soliton(
                equation if given.lam_profile is None else equation.replaced("lam", given.lam), given.amplitude
            )
        elif given.initial == "plane-wave":
            u = initial.plane_wave(equation, given.mode, given.amplitude)
        elif given.initial not in ("rough", "smooth"):  # or the run goes on from what it has stored
            u = torch.zeros(equation.shape, device="cpu")
        else:
            make, shape = (initial.rough, given.theta) if given.initial == "rough" else (initial.smooth, given.width)
            u = given.amplitude * make(equation, shape, count, given.seed, first_sample=first)
        return equation.as_state(u, "initial").expand(count, *equation.shape).to(getattr(torch, state_dtype(given)))


def _refuse_foreign_settings(settings: Settings) -> None:
    shared = {"gamma", *["mass"] * (settings.initial == "ground-state")}
    for key in sorted(
        settings.model_dump(exclude_defaults=True).keys() - {*EQUATIONS[settings.equation].keys, *shared}
    ):
        if owners := [name for name, entry in EQUATIONS.items() if key in entry.keys]:
            raise ValueError(f"The equation {settings.equation} has no {key}. That is for {' or '.join(owners)}.")


def _check_combinations(settings: Settings) -> None:
    has_basis = settings.basis is not None or settings.covariance is not None
    is_quiet = settings.noise == "none" and not (settings.further_noises or settings.dispersion_noise)
    bath = has_bath(settings.equation)
    for conflict, message in [
        (
            bath and not (is_quiet and settings.kappa == 1),
            f"The noise of {settings.equation} follows from its temperature and gamma. Leave out noise and kappa.",
        ),
        (has_basis and settings.noise != "basis", f"A basis or covariance does not go with {settings.noise} noise."),
        (
            settings.spectrum and settings.noise in ("basis", "polarization", "none"),
            f"A spectrum does not go with noise {settings.noise}.",
        ),
        (
            not bath and (settings.noise == "polarization") != (settings.gamma is not None),
            "Polarization noise and gamma need each other.",
        ),
        ((settings.scheme == "rk") != (settings.tableau is not None), "The scheme rk and a tableau need each other."),
        (
            settings.calculus == "ito" and settings.noise in ("polarization", "none"),
            f"Ito calculus is for the main noise, which is {settings.noise}. Give a further noise its own.",
        ),
        (
            settings.record_noise and is_quiet and not (settings.temperature and settings.gamma),
            "There is no noise to record. Use kappa 0 for none.",
        ),
        (settings.max_cost and not settings.error, "max_cost limits the search for an error. Leave it out with dt."),
        (settings.error and not settings.t_end, "An error needs a t_end above 0."),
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
    if earlier:
        log.info("read %s: the settings of %s", earlier.path, earlier.description)
    values = {**(earlier.settings.model_dump() if earlier else {}), **given}
    if "error" in given and "dt" in given:
        raise ValueError("Give either dt or error, which chooses dt: both were given.")
    if fresh_start and "dt" in given:
        values |= {key: given.get(key) for key in ("error", "max_cost")}
    if earlier and (asked := equation_name(values["equation"])) != earlier.settings.equation:
        raise ValueError(f"That run is of the equation {earlier.settings.equation}, and cannot become one of {asked}.")
    if "noise" not in given and (given.get("basis") or given.get("covariance")):
        values["noise"] = "basis"
    if not has_bath(equation_name(values.get("equation"))):  # whose gamma is its damping
        if "noise" not in given and given.get("gamma") is not None:
            values["noise"] = "polarization"
        if "noise" in given and "gamma" not in given and not str(given["noise"]).lower().startswith("pol"):
            values.pop("gamma", None)
    if "scheme" not in given and given.get("tableau"):
        values["scheme"] = "rk"
    if (name := str(values.get("initial")).replace("_", "-")) in NAMED_DATA:
        values["initial"] = name
    settings = Settings.parse(values)
    _refuse_foreign_settings(settings)
    _check_combinations(settings)
    kind = kind_of(settings)
    if not (chooses := fresh_start and settings.error is not None):
        _check_steps(settings)
    start = _Start(settings.n, settings.length)
    if settings.initial not in NAMED_DATA:
        is_stored = earlier and "initial" not in given
        start = _stored_start(earlier, fresh_start) if earlier and is_stored else _read_start(settings, kind)
        start = start._replace(n=settings.n or start.n, length=settings.length or start.length)
    samples = settings.samples or (1 if start.states is None else len(start.states))
    if start.states is not None and len(start.states) not in (1, samples):
        raise ValueError(f"{settings.initial} holds {len(start.states)} states, but samples = {samples}.")
    grid = Grid(start.n or 256, start.length or 2 * math.pi)
    points = grid.size * (len(kind.components) or 1)
    inherits = earlier is not None and not (fresh_start and "initial" in given)
    filled = {
        "n": grid.n,
        "length": grid.length,
        "origin": settings.origin if inherits else _origin(settings, start, grid, "origin" in given),
        "first_step": settings.first_step if inherits or "first_step" in given else _first_step(settings, start),
        "samples": samples,
        "fields": fields_of(settings) if "fields" in EQUATIONS[settings.equation].keys else None,
        "chunk": settings.chunk or max(1, 2**19 // points, min(64, 2**22 // points)),
    }
    settings = Settings.parse({**settings.model_dump(), **filled})
    settings = settings.model_copy(update={"origin": grid_of(settings).origin})  # with an entry for each axis
    _require_room(settings, points)
    if "scheme" not in given and "tableau" not in given and fresh_start:
        settings = _with_a_scheme_that_applies(settings)
    constants = constants_of(settings, grid_of(settings), set(given), earlier, resumes=not fresh_start)
    if settings.initial == "ground-state" and fresh_start:
        with one_thread_each() as pool:
            equation = equation_of(settings, constants, grid_of(settings))
            start = start._replace(states=pool.submit(_ground_state, equation, settings).result()[None])
    ancestors = earlier.ancestors if earlier and inherits else start.ancestors
    resolved = Resolved(settings, constants, start.states, start.digest, ancestors)
    choice = earlier.choice if earlier else None
    if chooses:
        is_named = bool(given.keys() & {"scheme", "tableau"} or (earlier and (not choice or choice.named)))
        settings, choice = choose(settings, constants, resolved.initial, is_named)
    save_every = settings.save_every or max(1, count_steps(0.0, settings.t_end, settings.dt) // 100)
    settings = settings.model_copy(update={"save_every": save_every})
    return resolved._replace(settings=settings, choice=choice if settings.error else None)


def _check_steps(settings: Settings) -> None:
    if (steps := count_steps(0.0, settings.t_end, settings.dt)) % 2 and settings.error:
        raise ValueError(
            f"A run at twice the step checks the error, so t_end must be an even number of steps dt = "
            f"{settings.dt:.15g}. Use t_end = {(steps + 1) * settings.dt:.15g}."
        )


def _require_room(settings: Settings, points: int) -> None:
    grid, chunk = grid_of(settings), min(settings.chunk or 1, settings.samples or 1)
    for_a_sample, for_a_thread = STATES_HELD[grid.ndim]
    states = for_a_sample * chunk + for_a_thread * min(chunk, torch.get_num_threads())
    what, advice = f"A chunk of {chunk} samples at n = {grid.n}", "Lower chunk." if chunk > 1 else "Use fewer points."
    require_memory(16 * points * (1 + 2**grid.ndim * settings.estimate_space_error) * states, what, advice)


def _ground_state(equation: Equation, settings: Settings) -> Tensor:
    if not isinstance(equation, Schrodinger):
        raise ValueError(f"The equation {settings.equation} has no ground state. Choose other initial data.")
    u = ground_state(equation, settings.mass or 1.0, device="cpu")
    log.info("the ground state of mass %g has the energy %.10g", settings.mass or 1.0, energy(u, equation))
    return u


def _with_a_scheme_that_applies(settings: Settings) -> Settings:
    if scheme_of(settings).solves(equation := equation_of(settings, {}, grid_of(settings))):
        return settings
    return Settings.parse({**settings.model_dump(), "scheme": name_of(scheme_for(equation, None)), "tableau": None})


class _Start(NamedTuple):
    n: Any
    length: Any
    origin: Any = None
    states: Tensor | None = None
    digest: str = ""
    ancestors: dict[int, int] = {}  # noqa: RUF012


def _stored_start(earlier: Run, with_states: bool) -> _Start:
    grid, states = earlier.grid, None
    if with_states:
        require_memory(32 * earlier.samples * math.prod(earlier.equation.shape), "Reading the initial states")
        states = torch.from_numpy(earlier.initial(slice(None)))
    return _Start(grid.n, grid.length, grid.origin, states, earlier.attributes["initial_digest"])


def _read_start(settings: Settings, kind: Equation) -> _Start:
    if not any(mark in settings.initial for mark in "./\\:") and not Path(settings.initial).exists():
        raise ValueError(f"initial must be {', '.join(NAMED_DATA)} or a file, not {settings.initial!r}.")
    state = read_state(settings.initial, settings.n, settings.length, fields=kind.components, real=not kind.is_complex)
    states = state.u.reshape(-1, *state.u.shape[-state.ndim - bool(kind.components) :])
    start = _Start(state.grid.n, state.length, state.origin, states, hashlib.sha256(states.numpy().data).hexdigest())
    path = split_variable(settings.initial)[0]
    if not is_run(path):
        return start
    with Run(path) as run:
        return start._replace(ancestors=run.noise_used())


def _origin(settings: Settings, start: _Start, grid: Grid, is_given: bool) -> Any:
    if is_given and settings.origin is not None:
        given = Grid(grid.n, grid.length, settings.origin).origin
        if start.origin is not None and np.any(abs(np.subtract(start.origin, given)) > 1e-3 * np.array(grid.dx)):
            raise ValueError(
                f"{settings.initial} starts at x = {written(start.origin)}, but origin = {written(given)}. "
                "Leave origin out, or move the state there with FILE:x=none and a length."
            )
        return settings.origin
    if start.origin is not None:
        return start.origin
    return origin_of_potential(settings.potential, grid) or settings.origin or 0.0


def _first_step(settings: Settings, start: _Start) -> int:
    """A run that starts from an earlier one takes up the seed's noise where that one left it."""
    if first := start.ancestors.get(settings.seed, 0):
        log.info("the noise of seed %d goes on from its step %d, where that run left it", settings.seed, first)
    return first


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
