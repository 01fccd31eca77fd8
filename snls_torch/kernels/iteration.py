"""The fixed-point iteration of `schemes.iteration`, and the passes that implicit schemes share.

A run in double precision does most iterations in single, and loses nothing by it. The early ones round the cubic
integral, while their own error is still larger. Then it is evaluated in full precision, once or twice. The late ones
add its derivative along their tiny changes, so that only a correction is rounded.
"""

import math
from typing import Any

from ..schemes.iteration import SAFETY
from .compile import inline, routine
from .layout import CHANGE, STAGE, STATE, Single, Space
from .precision import in_single
from .rows import with_tangents
from .transforms import squared_norm
from .vectors import abs2, dot, reciprocal, times_i, total, unknown

Outcome = tuple[int, float]  # iterations and residual
ROUNDING = 3e-8  # the relative error that an iteration in single precision can leave
MARGIN = 2000.0  # a correction's error is biased, and adds up in the mass unless it is this far below the tolerance
LOOSE = 1e-7  # a tolerance that early iterations can meet
LEAST_RATE = 5e-5  # a step that contracts faster takes two iterations, and needs both in full precision


def fixed_point(prepare: Any, update: Any, on_grid: bool = True) -> tuple[Any, Any]:
    """The routines that iterate STAGE from a first guess, and then its tangent.

    `prepare(space)` does the transforms of an iteration, and `update(space, strength, j)` gives a block's new value.
    `on_grid` tells values from modes.
    """
    rounded = in_single(prepare, on_grid)

    @inline
    def sweep(space: Space, strength: float, norm: float) -> float:
        """Returns the relative change."""
        work = space.work
        squares = 0.0 * abs2(unknown(work[STAGE, 0]))
        for j in range(space.shape.blocks):
            new = update(space, strength, j)
            change = new - work[STAGE, j]
            squares += abs2(unknown(change))
            work[CHANGE, j], work[STAGE, j] = change, new
        return math.sqrt(total(squares)) / norm

    @inline
    def early(space: Space, single: Any, strength: float, norm: float, state_norm: float) -> tuple[int, float]:
        """Returns the number of early iterations and their last change."""
        if single is None:
            return 0, math.inf
        tol, power = space.shape.tol, state_norm**2 / (space.shape.n if on_grid else 1)
        rate, loose = abs(strength) * power, tol >= LOOSE  # about the rate of contraction
        iterations, change = 0, math.inf
        wanted = single.space.shape.blocks > 0 and 1e-6 < power < 1e6 and (loose or rate > LEAST_RATE)
        while wanted and iterations < space.shape.limit // 2:
            rounded(space, single.space, STAGE, state_norm / norm, 0.0)
            iterations, change = iterations + 1, sweep(space, strength, norm)
            wanted = tol < change < 1 if loose else ROUNDING < rate * change < 1
        return iterations, change

    @inline
    def correct(space: Space, single: Any, scale: float) -> None:
        if single is not None:
            rounded(space, single.dual, CHANGE, scale, 1.0)

    @inline
    def iterate(space: Space, strength: float, norm: float, state_norm: float, margin: float) -> Outcome:
        tol = space.shape.tol
        rough, change = early(space, space.single, strength, norm, state_norm)
        iterations, previous, residual = rough, change if rough else 0.0, change if tol >= LOOSE else math.inf
        # The derivative is that of the last early iteration. Its error is about the change that comes after it.
        slope_error = math.inf
        while iterations < space.shape.limit and residual > tol:
            if margin * slope_error * change < tol:
                correct(space, space.single, state_norm / norm / change)
            else:
                prepare(space)
            change = sweep(space, strength, norm)
            if rough and iterations == rough:
                slope_error = max(change, ROUNDING)
            residual = SAFETY * change * change / previous if SAFETY * change < previous else change
            iterations, previous = iterations + 1, change
        return iterations, residual

    @routine
    def solve(space: Space, strength: float) -> Outcome:
        norm = _stage_norm(space)
        return iterate(space, strength, norm, norm, MARGIN)

    @inline
    def linearise(space: Space, single: Any) -> None:
        """Leave the fields of the solved stage in both precisions."""
        if single is not None:
            if single.space.shape.blocks:
                rounded(space, single.space, STAGE, 1.0, 0.0)
            prepare(space)

    @routine
    def solve_tangent(space: Space, dual: Space, strength: float) -> Outcome:
        linearise(space, space.single)
        return iterate(dual, strength, _stage_norm(dual), _stage_norm(space), SAFETY)

    return solve, solve_tangent


@inline
def _stage_norm(space: Space) -> float:
    return math.sqrt(max(squared_norm(space, STAGE), 1e-300))


@inline
def worse(first: Outcome, second: Outcome) -> Outcome:
    return max(first[0], second[0]), second[1] if first[1] <= second[1] or second[1] != second[1] else first[1]


@inline
def cayley(u: Any, w: Any) -> Any:
    """u / (1 + i w/2) for real w."""
    half = 0.5 * w
    return (u - times_i(u) * half) * reciprocal(1.0 + half * half)


@inline
def _only_dual(single: Any) -> Any:
    return None if single is None else Single(single.dual, single.dual)


@inline
def differentiated(space: Space, tangents: Space) -> Space:
    work = with_tangents(space.work, tangents.work)
    return Space(work, space.table, space.slots, space.shape, space.products, _only_dual(space.single))


@inline
def reflect(space: Space) -> None:
    """STATE becomes 2 STAGE - STATE."""
    for j in range(space.shape.blocks):
        space.work[STATE, j] = 2.0 * space.work[STAGE, j] - space.work[STATE, j]


@inline
def overlap(space: Space, row: int, other: Space, other_row: int) -> float:
    """Re sum conj(a) b of two rows."""
    products = dot(space.work[row, 0], other.work[other_row, 0])
    for j in range(1, space.shape.blocks):
        products += dot(space.work[row, j], other.work[other_row, j])
    return total(products)
