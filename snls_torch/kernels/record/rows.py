"""The last axis of a tensor as nodes, whose positions need not be in its order.

A layout labels each position of a node with the index that it holds, or -1. Slicing, padding and joining only change
labels, and a table is made in whatever layout it is asked for. Points are moved only where two layouts disagree.
Unused positions hold finite numbers of no meaning.
"""

import functools
import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from ..errors import Untraceable
from ..graph import barriers
from ..graph.nodes import Node, current
from ..graph.values import ZERO, Complex, Value, select, table


class Points(int):
    """The length of a row that is a whole grid of several axes."""

    shape: tuple[int, ...]

    def __new__(cls, shape: tuple[int, ...]) -> "Points":
        (self := super().__new__(cls, math.prod(shape))).shape = shape
        return self


def shape_of(length: int) -> tuple[int, ...]:
    """The axes of a tensor that a row takes up."""
    return length.shape if isinstance(length, Points) else (length,)


class Geometry(NamedTuple):
    n: int  # the points of a state
    size: int  # and the positions of its node
    tile: int  # the shortest transform
    granule: int  # every size is a multiple of this
    order: Callable[[int], np.ndarray]  # the modes at the positions of a transformed node

    @property
    def axes(self) -> tuple[int, ...]:
        """The shape of a grid of several axes, and otherwise none."""
        return getattr(self.n, "shape", ())


def several_axes(shape: tuple[int, ...], granule: int) -> Geometry:
    return Geometry(Points(shape), math.prod(shape), 0, granule, np.arange)


class Layout:
    """Made by `layout`, so that equal ones are the same object."""

    def __init__(self, labels: np.ndarray) -> None:
        self.labels, self.size, self.used = labels, len(labels), labels >= 0
        self.count, self.cleaned = int(np.count_nonzero(self.used)), set[Node]()

    @functools.cached_property
    def mask(self) -> Node:
        return (Value.of(1) if self.count == self.size else table(self.used)).whole()

    def clean(self, z: Complex) -> Complex:
        """With zeros in the unused positions."""
        if self.count == self.size:
            return z
        return z.map(lambda x: x if x.node in self.cleaned else select(Value(self.mask), x, 0))

    def through(self, index: np.ndarray) -> "Layout":
        return layout(np.append(index, -1)[self.labels])


class Whole(Layout):
    """The only layout of `Points`, which needs no labels."""

    def __init__(self, size: int) -> None:
        self.size = self.count = size


def remembered(key: Any, make: Callable[[], Any]) -> Any:
    """Once for each graph."""
    notes = current().notes
    return notes[key] if key in notes else notes.setdefault(key, make())


def layout(labels: np.ndarray) -> Layout:
    labels = labels.astype(np.int32, copy=False)
    return remembered(labels.tobytes(), lambda: Layout(labels))


def geometry() -> Geometry:
    return current().notes[Geometry]


def natural(length: int, size: int = 0) -> Layout:
    shape = geometry()
    if isinstance(length, Points):
        return remembered(Whole, lambda: Whole(shape.size))
    size = size or (shape.size if length == shape.n else -(-length // shape.granule) * shape.granule)
    labels = np.arange(size + shape.granule * bool(shape.axes and size == shape.size))  # the size tells a field
    return layout(np.where(labels < length, labels, -1))


def split(shape: Sequence[int]) -> tuple[tuple[int, ...], int]:
    """For a tensor of this shape, that of its cells and the length of its rows."""
    if (axes := geometry().axes) and tuple(shape[-len(axes) :]) == axes:
        return (*shape[: -len(axes)], *[1] * len(axes)), geometry().n
    return ((*shape[:-1], 1), shape[-1]) if shape else ((), 1)


def require_no_series(what: str) -> None:
    if current().notes.get("in a series"):
        raise Untraceable(f"{what} on several axes within a series")


class Row:
    """`length` complex numbers. Its `home` is the layouts, if any, that together hold it without moving a point."""

    pieces: list[tuple["Row", np.ndarray]] | None = None  # of a row that only rearranges others
    sample: int | None = None  # the entry of the batch that it depends on

    def __init__(self, length: int, compute: Callable[[Layout], Complex], home: Sequence[Layout] = ()) -> None:
        self.length, self.home, self.at = length, tuple(home), functools.cache(compute)

    @property
    def layouts(self) -> Sequence[Layout]:
        return self.home or [natural(self.length)]

    @property
    def value(self) -> Complex:
        """Of a row of length 1."""
        return self.at(None)

    def of(self, sources: Sequence["Row"]) -> "Row":
        self.sample = common_sample(sources)
        return self


def common_sample(rows: Sequence[Row]) -> int | None:
    if len(samples := {row.sample for row in rows} - {None}) > 1:
        raise Untraceable("an operation across the samples of a batch")
    return next(iter(samples), None)


def uniform(z: Complex) -> Row:
    return Row(1, lambda _: z)


def constant(values: np.ndarray, series: int = 0) -> Row:
    """A table along the last axis of `values`."""

    def compute(where: Layout | None) -> Complex:
        picked = values[..., 0] if where is None else np.where(where.used, values[..., where.labels], 0)
        parts = (picked.real, picked.imag)[: 1 + np.iscomplexobj(values)]
        return Complex(*[table(part, where is not None, series) for part in parts])

    return Row(values.shape[-1], compute) if values.shape[-1] > 1 else uniform(compute(None))


def constant_field(values: np.ndarray) -> Row:
    """A table that broadcasts to a grid of several axes."""
    parts = (values.real, values.imag)[: 1 + np.iscomplexobj(values)]
    return Row(geometry().n, lambda where: Complex(*[table(part, size=where.size) for part in parts]))


def placed(length: int, layouts: Sequence[Layout], values: Sequence[Complex], at_home: bool = True) -> Row:
    def share(own: Layout, z: Complex, where: Layout) -> Complex:
        positions = np.full(length + 1, -1)
        positions[own.labels] = np.arange(own.size)
        sources = where.through(positions[:-1])
        if not sources.count:
            return Complex(ZERO)
        if own.size == where.size and np.array_equal(sources.labels[sources.used], np.flatnonzero(sources.used)):
            return z if sources.count == where.count else sources.clean(z)
        pairs = remembered(("pairs", sources), lambda: barriers.indices(sources.labels))
        z = z.map(lambda x: barriers.gather(x, pairs, (own.size, where.size)))
        where.cleaned |= {x.node for x in z if x.node}
        return z

    def compute(where: Layout) -> Complex:
        if where in layouts:
            return values[layouts.index(where)]
        return sum((share(own, z, where) for own, z in zip(layouts, values, strict=True)), Complex(ZERO))

    return Row(length, compute, layouts if at_home else ())


def pointwise(function: Callable[..., Complex], *rows: Row, singular: bool = False) -> Row:
    """A `singular` function is kept away from the unused positions, in its value and in its derivative."""

    def compute(where: Layout) -> Complex:
        if singular:
            return where.clean(function(*[where.clean(row.at(where)) for row in rows]))
        return function(*[row.at(where) for row in rows])

    length = next((row.length for row in rows if row.length != 1), 1)
    home = next((row.home for row in rows if row.home), ())
    if len({isinstance(row.length, Points) for row in rows if row.length != 1}) > 1:
        raise Untraceable("values that lack an axis of the grid")
    if length == 1:
        return uniform(function(*[row.value for row in rows])).of(rows)
    return (placed(length, home, [compute(where) for where in home]) if home else Row(length, compute)).of(rows)


def total(row: Row, only: int | None = None) -> Row:
    """The sum of a row, or `only` one of its entries."""
    if row.length == 1:
        return row
    if isinstance(row.length, Points):
        require_no_series("a sum")
    result = Complex(ZERO)
    for where in row.layouts:
        kept = where if only is None else layout(np.where(where.labels == only, 0, -1))
        if kept.count:
            result += kept.clean(row.at(where)).map(functools.partial(barriers.total, size=where.size))
    return uniform(result).of([row])


def rearranged(length: int, pieces: Sequence[tuple[Row, np.ndarray]]) -> Row:
    """The sum over the pieces of `row[index]`, where an index of -1 gives zero."""
    merged: list[tuple[Row, np.ndarray]] = []
    for row, index in pieces:
        for source, own in [(row, np.arange(row.length))] if row.pieces is None else row.pieces:
            composed = np.append(own, -1)[index]
            for earlier, known in merged:
                if earlier is source and not ((known >= 0) & (composed >= 0)).any():
                    np.maximum(known, composed, out=known)
                    break
            else:
                merged += [(source, composed)] * bool((composed >= 0).any())
    sources = [row for row, _ in merged]
    if length == 1:
        return pointwise(lambda *z: sum(z[1:], z[0]), uniform(Complex(ZERO)), *[total(r, i[0]) for r, i in merged])

    def compute(where: Layout) -> Complex:
        shares = [(row, own) for row, index in merged if (own := where.through(index)).count]
        return sum(
            (row.at(own) if own.count == where.count else own.clean(row.at(own)) for row, own in shares), Complex(ZERO)
        )

    home: list[Layout] = []
    if len(merged) == 1 and sources[0].home:
        inverse = np.full(sources[0].length + 1, -1)
        inverse[merged[0][1]] = np.arange(length)
        home = [where for own in sources[0].home if (where := own.through(inverse[:-1])).count]
    fits = sum(where.count for where in home) == length and 2 * length > sum(where.size for where in home)
    result = Row(length, compute, home if fits else ()).of(sources)
    result.pieces = merged
    return result


def values(row: Row) -> list[Complex]:
    """The nodes of a row, in its own layouts."""
    return [row.at(where) for where in row.layouts] if row.length > 1 else [row.value]


def like(row: Row, parts: Iterator[Value]) -> Row:
    """A row in the same layouts, with the next real and imaginary parts."""
    taken = [Complex(next(parts), next(parts)) for _ in values(row)]
    return (placed(row.length, row.layouts, taken) if row.length > 1 else uniform(*taken)).of([row])
