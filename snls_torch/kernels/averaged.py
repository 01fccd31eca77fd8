"""The averaged resonance scheme, forwards and backwards. Between its two kicks STATE holds modes."""

from typing import Any

from .compile import inline, routine
from .iteration import Outcome, cayley, differentiated, fixed_point, overlap, reflect, worse
from .layout import FLOWS, FORCING, MODES, RESULT, STAGE, STATE, Space
from .resonance import averaged_integral
from .rotation import half_rotation, undo_half_rotation
from .splitting import kick, unkick
from .transforms import clear, flow, multiply, to_grid, to_modes
from .vectors import abs2, times_i

EARLY, LATE = FLOWS, FLOWS + 1  # the free flows to the two Gauss nodes


@inline
def _update(space: Space, strength: float, j: int) -> Any:
    return space.work[STATE, j] - 0.5 * strength * times_i(space.work[RESULT, j])


_solve, _solve_tangent = fixed_point(averaged_integral, _update, on_grid=False)


@inline
def _guess(space: Space, strength: float) -> None:
    work = space.work
    for j in range(space.shape.blocks):
        work[MODES, j] = work[STATE, j]
    to_grid(space, MODES)
    for j in range(space.shape.blocks):
        work[STAGE, j] = cayley(work[MODES, j], strength * abs2(work[MODES, j]))
    to_modes(space, STAGE, STAGE)


@routine
def _from_node(space: Space, node: int) -> None:
    to_modes(space, STATE, STATE)
    multiply(space, STATE, STATE, node, -1.0)


@routine
def _to_node(space: Space, node: int) -> None:
    multiply(space, STATE, STATE, node, 1.0)
    to_grid(space, STATE)


@routine
def step(space: Space, strength: float) -> Outcome:
    flow(space, STATE, EARLY, 1.0)
    kick(space, 0.5, -0.5, 0.0)
    _from_node(space, EARLY)
    half_rotation(space, strength)
    _guess(space, strength)
    outcome = _solve(space, strength)
    reflect(space)
    half_rotation(space, strength)
    _to_node(space, LATE)
    kick(space, 0.5, 0.5, 0.0)
    flow(space, STATE, EARLY, 1.0)
    return outcome


@routine
def unstep(space: Space, tangents: Space, strength: float) -> tuple[Outcome, float]:
    both = (space, tangents)
    clear(tangents.work, FORCING, 0, space.shape.blocks)
    for part in both:
        flow(part, STATE, EARLY, -1.0)
    unkick(space, tangents, 0.5, 0.5, 0.0)
    for part in both:
        _from_node(part, LATE)
    gradient = undo_half_rotation(space, tangents, strength)
    dual = differentiated(space, tangents)
    _guess(space, -strength)
    _guess(dual, -strength)
    outcome = worse(_solve(space, -strength), _solve_tangent(space, dual, -strength))
    gradient += overlap(tangents, STAGE, space, RESULT)
    for part in both:
        reflect(part)
    gradient += undo_half_rotation(space, tangents, strength)
    for part in both:
        _to_node(part, EARLY)
    unkick(space, tangents, 0.5, -0.5, 0.0)
    for part in both:
        flow(part, STATE, EARLY, -1.0)
    return outcome, space.shape.n * gradient  # Parseval
