"""The resonance integrals of `maps.resonance`, from STAGE to RESULT. On dual rows they are tangent maps."""

from typing import Any

from .compile import inline, routine
from .layout import (
    DEFECT,
    FIELDS,
    HIGH_SLOPE,
    INVERSE_K,
    IS_MEAN,
    KEEP,
    LOW_SLOPE,
    MODES,
    PAIR,
    RESULT,
    SHIFT,
    SLOPE,
    SQUARES,
    STAGE,
    Space,
)
from .rows import width
from .transforms import gather, halves, spread, spread_halves, to_grid, to_modes, transform, transform_back
from .vectors import conj, lane_sum, times_i, zero_like

AX, DX, X = FIELDS, FIELDS + 2, FIELDS + 4  # the fields of v / k, v (E - 1) / (t k) and v


@inline
def _mean(space: Space, source: int) -> Any:
    """v_0 in every lane."""
    return lane_sum(space.work[source, 0] * space.table[IS_MEAN, 0].real)


@inline
def _spread_antiderivatives(space: Space, j: int, v: Any) -> None:
    spread(space, AX, j, v * space.table[INVERSE_K, j].real)
    spread(space, DX, j, v * space.table[SLOPE, j])


@inline
def _outer_products(space: Space, side: int, j: int, ax: Any, dx: Any, pair: Any, pair_slope: Any) -> None:
    flowed = pair + space.shape.dt * pair_slope
    space.work[space.products + side, j] = conj(ax + space.shape.dt * dx) * flowed
    space.work[space.products + 2 + side, j] = conj(dx) * flowed + conj(ax) * pair_slope


@inline
def _outer(space: Space, source: int, local: int) -> None:
    """Finish the sum over k1 from the transformed products. The weight is 1 where k or k1 is 0.

    `local` counts the transformed rows of a further term: none, its odd points, or its odd and its even points.
    """
    work, table, v0 = space.work, space.table, _mean(space, source)
    overlap = zero_like(v0)
    for j in range(space.shape.blocks):
        flowed, difference, pair = gather(space, space.products, j), gather(space, space.products + 2, j), work[PAIR, j]
        overlap += conj(work[source, j]) * pair
        result = 0.5 * times_i(conj(table[SLOPE, j]) * flowed + table[INVERSE_K, j].real * difference) + conj(v0) * pair
        if local == 1:
            result += work[space.products + 5, j] * conj(table[SHIFT, j]) * table[KEEP, j].real
        work[RESULT, j] = result + gather(space, space.products + 4, j) if local == 2 else result
    work[RESULT, 0] = work[RESULT, 0] + table[IS_MEAN, 0].real * (lane_sum(overlap) - conj(v0) * work[PAIR, 0])


@routine
def midpoint_integral(space: Space) -> None:
    """From values to values. Where the n points are the even points of the padded grid, two transforms drop out."""
    to_modes(space, MODES, STAGE)
    work, table, blocks, dt, v0 = space.work, space.table, space.shape.blocks, space.shape.dt, _mean(space, MODES)
    skipped = int(space.shape.n == blocks * width(work))
    for j in range(blocks):
        v = work[MODES, j]
        _spread_antiderivatives(space, j, v)
        work[X, j], work[X + 1, j] = work[STAGE, j] if skipped else v, v * table[SHIFT, j]
    transform_back(space, FIELDS, 4)
    transform_back(space, X + skipped, 2 - skipped)
    for side in range(2):
        for j in range(blocks):
            x, bx = work[X + side, j], work[AX + side, j] + dt * work[DX + side, j]
            work[SQUARES + side, j], work[SQUARES + 2 + side, j] = x * x, bx * bx
    transform(space, SQUARES, 4)
    for j in range(blocks):
        low_slope, high_slope = table[LOW_SLOPE, j], table[HIGH_SLOPE, j]
        low, high = halves(space, SQUARES, j)
        work[PAIR, j] = low * table[KEEP, j].real
        spread_halves(space, SQUARES, j, low * low_slope, high * high_slope)
        low, high = halves(space, SQUARES + 2, j)
        spread_halves(space, SQUARES + 2, j, low * conj(low_slope), high * conj(high_slope))
    transform_back(space, SQUARES, 4)
    for side in range(2):
        for j in range(blocks):
            x, ax, dx = work[X + side, j], work[AX + side, j], work[DX + side, j]
            inner = work[SQUARES + 2 + side, j] + dx * (ax + ax + dt * dx)
            varying = x - v0  # 2 v0 x - v0^2 - x^2 = -(x - v0)^2
            work[space.products + 4 + side, j] = conj(x) * (-0.5 * times_i(inner) - varying * varying)
            _outer_products(space, side, j, ax, dx, x * x, work[SQUARES + side, j])
    transform(space, space.products, 4)
    transform(space, space.products + 4 + skipped, 2 - skipped)
    _outer(space, MODES, 2 - skipped)
    if not space.shape.padded:  # modes n/2 apart lie in neighbouring blocks
        nyquist = lane_sum(work[MODES, 1] * table[IS_MEAN, 0].real)
        for j in range(blocks):
            work[RESULT, j] += table[DEFECT, j] * conj(nyquist) * work[PAIR, j ^ 1]
    to_grid(space, RESULT)
    for j in range(blocks * skipped):
        work[RESULT, j] += 0.5 * work[space.products + 4, j]


@routine
def averaged_integral(space: Space) -> None:
    """From modes to modes."""
    work, table, blocks, dt, v0 = space.work, space.table, space.shape.blocks, space.shape.dt, _mean(space, STAGE)
    for j in range(blocks):
        _spread_antiderivatives(space, j, work[STAGE, j])
    transform_back(space, FIELDS, 4)
    for side in range(2):
        for j in range(blocks):
            ax, dx = work[AX + side, j], work[DX + side, j]
            bx = ax + dt * dx
            work[SQUARES + side, j], work[SQUARES + 2 + side, j] = bx * bx, dx * (ax + bx)
    transform(space, SQUARES, 4)
    points = 2.0 * blocks * width(work)
    scale = 1 / points
    for j in range(blocks):
        low_slope, high_slope = table[LOW_SLOPE, j], table[HIGH_SLOPE, j]
        (q_low, q_high), (r_low, r_high) = halves(space, SQUARES, j), halves(space, SQUARES + 2, j)
        with_mean = v0 * work[STAGE, j] * (2.0 - table[IS_MEAN, j].real)
        low = -0.5 * times_i(q_low * conj(low_slope) + scale * r_low) + with_mean
        high = -0.5 * times_i(q_high * conj(high_slope) + scale * r_high)
        work[PAIR, j] = low * (points * table[KEEP, j].real)
        spread_halves(space, SQUARES, j, low, high)
        spread_halves(space, SQUARES + 2, j, points * low * low_slope, points * high * high_slope)
    transform_back(space, SQUARES, 4)
    for side in range(2):
        for j in range(blocks):
            ax, dx = work[AX + side, j], work[DX + side, j]
            _outer_products(space, side, j, ax, dx, work[SQUARES + side, j], work[SQUARES + 2 + side, j])
    transform(space, space.products, 4)
    _outer(space, STAGE, 0)
