"""The fixed-point iteration of `schemes.iteration`, and the passes that implicit schemes share."""

import math
from typing import Any

from ..schemes.iteration import SAFETY
from .compile import inline, routine
from .layout import STAGE, STATE, Space
from .rows import with_tangents
from .transforms import squared_norm
from .vectors import abs2, dot, reciprocal, times_i, total, unknown

Outcome = tuple[int, float]  # iterations and residual
ROUNDING = 3e-8  # the relative error that an iteration in single precision can leave
LOOSE = 1e-7  # a tolerance that single precision can meet
LEAST_RATE = 5e-5  # a step that contracts faster takes two iterations, and needs both in full precision


def fixed_point(prepare: Any, update: Any, rounded: Any = None, on_grid: bool = True) -> Any:
    """Iterate STAGE, which holds a first guess. On dual rows this solves for its tangent.

    `prepare(space)` does the transforms of an iteration, and `update(space, strength, j)` gives a block's new value.
    `rounded(space, single)` is `prepare` in single precision. `on_grid` tells values from modes.
    """

    @inline
    def sweep(space: Space, strength: float) -> float:
        work = space.work
        squares = 0.0 * abs2(unknown(work[STAGE, 0]))
        for j in range(space.shape.blocks):
            new = update(space, strength, j)
            squares += abs2(unknown(new - work[STAGE, j]))
            work[STAGE, j] = new
        return total(squares)

    @inline
    def early_iterations(space: Space, single: Any, strength: float, size: float) -> tuple[int, float]:
        """Returns their number and the last change. A loose tolerance needs no others."""
        if single is None:
            return 0, math.inf
        tol, power = space.shape.tol, size / space.shape.n if on_grid else size
        rate, loose = abs(strength) * power, tol >= LOOSE  # about the rate of contraction
        iterations, change = 0, math.inf
        wanted = single.shape.blocks > 0 and 1e-6 < power < 1e6 and (loose or rate > LEAST_RATE)
        while wanted and iterations < space.shape.limit // 2:
            rounded(space, single)
            iterations, change = iterations + 1, math.sqrt(sweep(space, strength) / size)
            wanted = tol < change < 1 if loose else ROUNDING < rate * change < 1
        return iterations, change

    @routine
    def solve(space: Space, strength: float) -> Outcome:
        size = max(squared_norm(space, STAGE), 1e-300)
        iterations, change = early_iterations(space, space.single, strength, size)
        residual, previous = change if space.shape.tol >= LOOSE else math.inf, change if iterations else 0.0
        while iterations < space.shape.limit and residual > space.shape.tol:
            prepare(space)
            change = math.sqrt(sweep(space, strength) / size)
            residual = SAFETY * change * change / previous if SAFETY * change < previous else change
            iterations, previous = iterations + 1, change
        return iterations, residual

    return solve


@inline
def worse(first: Outcome, second: Outcome) -> Outcome:
    return max(first[0], second[0]), second[1] if first[1] <= second[1] or second[1] != second[1] else first[1]


@inline
def cayley(u: Any, w: Any) -> Any:
    """u / (1 + i w/2) for real w."""
    half = 0.5 * w
    return (u - times_i(u) * half) * reciprocal(1.0 + half * half)


@inline
def differentiated(space: Space, tangents: Space) -> Space:
    return Space(with_tangents(space.work, tangents.work), space.table, space.slots, space.shape, space.products, None)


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
