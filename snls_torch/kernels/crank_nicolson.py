"""Crank-Nicolson, forwards only: it is not symplectic, so its gradients come from the torch back end."""

from typing import Any

from .compile import inline, routine
from .iteration import Outcome, fixed_point, reflect
from .layout import FIELDS, FLOWS, FORCING, RESULT, SQUARES, STAGE, STATE, Space
from .rows import width
from .transforms import gather, multiply, spread, to_grid, to_modes, transform, transform_back
from .vectors import abs2, times_i

SOLVED, ITERATED = FLOWS, FLOWS + 1  # `CrankNicolson.multipliers`


@inline
def _refine(space: Space, target: int, source: int) -> None:
    for j in range(space.shape.blocks):
        spread(space, target, j, space.work[source, j])
    transform_back(space, target, 2)


@inline
def _prepare(space: Space) -> None:
    """The transformed cubic term goes to SQUARES and the noise term to RESULT."""
    work, blocks = space.work, space.shape.blocks
    _refine(space, SQUARES, STAGE)
    on_even_points = space.shape.n == blocks * width(work)
    if not on_even_points:
        for j in range(blocks):
            work[RESULT, j] = work[STAGE, j]
        to_grid(space, RESULT)
    for j in range(blocks):
        work[RESULT, j] = work[FORCING, j].real * work[SQUARES if on_even_points else RESULT, j]
    to_modes(space, RESULT, RESULT)
    for side in range(2):
        for j in range(blocks):
            x, middle = work[FIELDS + side, j], work[SQUARES + side, j]
            work[SQUARES + side, j] = 0.5 * (abs2(x) + abs2(2.0 * middle - x)) * middle
    transform(space, SQUARES, 2)


@inline
def _update(space: Space, strength: float, j: int) -> Any:
    work, table = space.work, space.table
    forcing = strength * gather(space, SQUARES, j) + work[RESULT, j]
    return table[SOLVED, j] * (work[STATE, j] - 0.5 * times_i(forcing)) + table[ITERATED, j] * work[STAGE, j]


_iterate, _ = fixed_point(_prepare, _update)


@routine
def step(space: Space, strength: float) -> Outcome:
    to_modes(space, STATE, STATE)
    _refine(space, FIELDS, STATE)
    multiply(space, STAGE, STATE, SOLVED, 1.0)
    outcome = _iterate(space, strength)
    reflect(space)
    to_grid(space, STATE)
    return outcome
