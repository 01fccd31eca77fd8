"""How a pass cuts a grid into tiles, and where a tile's points lie."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..memory import LINE, aligned


class Tiling(NamedTuple):
    """A tile is `width` neighbouring lines along one axis, whole. Its points lie as (group, point of the line, lane).

    So a vector holds one point of several lines, and no transform moves anything between lanes. In a last tile with
    too few lines, the other lanes hold anything, and are neither stored nor summed.
    """

    shape: tuple[int, ...]
    axis: int
    lanes: int

    @property
    def width(self) -> int:
        """At least a line of the cache in double precision."""
        return max(self.lanes, LINE // 8)

    @property
    def length(self) -> int:
        return self.shape[self.axis]

    @property
    def size(self) -> int:
        return self.length * self.width

    @property
    def across(self) -> int:
        """The axis along which its lines are neighbours."""
        return len(self.shape) - 1 - (self.axis == len(self.shape) - 1)

    @property
    def outer(self) -> int | None:
        """The third axis."""
        return next(iter({*range(len(self.shape))} - {self.axis, self.across}), None)

    @property
    def in_a_plane(self) -> int:
        """How many tiles share an index of the third axis."""
        return -(-self.shape[self.across] // self.width)

    @property
    def tiles(self) -> int:
        return self.in_a_plane * (1 if self.outer is None else self.shape[self.outer])

    @property
    def left_over(self) -> int:
        """The lines in the last tile of a plane, or 0 if that is full."""
        return self.shape[self.across] % self.width

    def laid_out(self, values: np.ndarray, dtype: str) -> np.ndarray:
        """Values that broadcast to the grid, as (tiles, positions). If all lines are alike, one tile serves."""
        if values.size == values.shape[self.axis] and self.tiles > 1:
            alone = [
                self.length if axis == self.axis else self.width if axis == self.across else 1
                for axis in range(len(self.shape))
            ]
            return self._replace(shape=tuple(alone)).laid_out(values, dtype)
        order = [axis for axis in (self.outer, self.across, self.axis) if axis is not None]
        lines = np.broadcast_to(values, self.shape).transpose(order).reshape(-1, *(self.shape[i] for i in order[-2:]))
        memory = aligned(self.tiles * self.size * np.dtype(dtype).itemsize).view(dtype)
        groups = memory.reshape(len(lines), -1, self.length, self.lanes)
        for lane in range(self.lanes):
            groups[:, : len(range(lane, lines.shape[1], self.lanes)), :, lane] = lines[:, lane :: self.lanes]
        return memory.reshape(self.tiles, self.size)

    def in_use(self) -> np.ndarray:
        """1 at the positions that hold a point: for a full tile, and for the last."""
        lines = np.arange(self.width).reshape(-1, 1, self.lanes).repeat(self.length, 1)
        return np.stack([lines < self.width, lines < self.left_over])


def dense(shape: Sequence[int]) -> list[int]:
    """The strides of a contiguous array, in entries, after its size."""
    return [math.prod(shape[axis:]) for axis in range(len(shape) + 1)]


def skewed(shape: Sequence[int], bits: int) -> list[int]:
    """The same for one whose strides are odd numbers of cache lines, so that its columns spread over the cache."""
    strides, line = [1], 8 * LINE // bits
    for size in reversed(shape):
        strides.insert(0, (-(-size * strides[0] // line) | 1) * line)
    return strides
