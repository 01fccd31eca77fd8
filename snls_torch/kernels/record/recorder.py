"""What the code being recorded is given and what it leaves: arrays, random numbers and fixed points."""

import contextlib
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np
import torch

from ..errors import Untraceable
from ..graph import barriers
from ..graph.barriers import Array, FixedPoint
from ..graph.nodes import Graph, Node
from ..graph.values import ZERO, Complex, Value, copy, select, table
from . import rows
from .dtypes import floating
from .fourier import mode_labels
from .rows import Geometry, Row
from .rules.sums import summed
from .tensor import DIFFERENTIATED, REFUSAL, Traced, each, lift, noting_refusals


class Matrix:
    """An array (batch, rows, length) that is only multiplied from the left, in a loop over its rows."""

    def __init__(self, recorder: "Recorder", array: Array, shape: Sequence[int]) -> None:
        self.shape, self.ndim = (recorder.batch, *shape), 1 + len(shape)
        self.row = lambda scope: recorder.read(array, (1, *shape[1:]), scope)


class Recorder(Graph):
    """A graph for one sample. Its tensors have a batch axis, and with two entries it notices code that mixes them."""

    def __init__(self, bits: int, shape: Geometry, batch: int, tol: float, limit: int) -> None:
        super().__init__(bits)
        self.notes[Geometry], self.shape, self.batch, self._iterating = shape, shape, batch, False
        with self:
            self.limits = [table(x, row=False).whole() for x in (tol, limit)]
        self.solved: list[tuple[Traced, list[Node], list[Node]]] = []  # each fixed point's variables and solution

    def __exit__(self, *raised: Any) -> None:
        super().__exit__(*raised)
        if REFUSAL in self.notes:
            raise self.notes[REFUSAL]

    @contextlib.contextmanager
    def differentiating(self) -> Iterator[None]:
        """What is recorded here has its adjoint taken, so it must not hide any of its work from autograd."""
        self.notes[DIFFERENTIATED] = True
        with torch.enable_grad():
            yield
        del self.notes[DIFFERENTIATED]

    def batched(self, cells: Any, is_complex: bool) -> Traced:
        def tagged(row: Row, sample: int) -> Row:
            (own := Row(row.length, row.at, row.home)).sample = sample
            return own

        cells = np.asarray(cells, object)
        given = Traced(each(tagged, cells, np.arange(self.batch).reshape(-1, *[1] * cells.ndim)), floating(is_complex))
        return Traced(given.cells, given.dtype, view_of=given)  # so that it is not changed in place

    def one_sample(self, x: Any, like: Traced) -> list[Complex]:
        """The nodes of a tensor that was computed for each sample alike, in the layouts of another."""
        if not isinstance(x, Traced) or x.shape != like.shape or len(x) != self.batch:
            raise Untraceable("a result that is not a function of the state, with its shape")
        found = []
        for sample in range(self.batch):
            pairs = list(zip(x.cells[sample : sample + 1].flat, like.cells[sample : sample + 1].flat, strict=True))
            rows.common_sample([row for pair in pairs for row in pair])
            found.append([row.at(where) for row, other in pairs for where in other.layouts])
        if len({tuple(y.whole() for z in sample for y in z) for sample in found}) > 1:
            raise Untraceable("a table with the axis of the batch")
        return found[0]

    def row(self, z: Complex, length: int) -> Row:
        return rows.placed(length, [rows.natural(length)], [z]) if length > 1 else rows.uniform(z)

    def read(self, array: Array, shape: Sequence[int], scope: int = 0) -> Traced:
        """Each sample's entries of an array, which has this shape apart from the pitch of its rows."""
        leading, length = rows.split(shape)
        size = rows.natural(length).size if length > 1 else 0
        cells = np.arange(np.prod(leading, dtype=int)).reshape(leading)
        cells = each(lambda index: self.row(barriers.read(array, index, length, size, scope), length), cells)
        return self.batched(cells, array.parts == 2)

    def read_modes(self, array: Array, shape: Sequence[int]) -> Traced:
        """`read`, for complex rows that lie as a transform's do: part by part, in the order of `mode_labels`."""
        (*leading, length), where = shape, rows.layout(mode_labels(self.shape, shape[-1]))

        def row(index: int) -> Row:
            parts = (barriers.read(array, 2 * index + part, where.size, where.size).real for part in range(2))
            return rows.placed(length, [where], [Complex(*parts)])

        return self.batched(each(row, np.arange(np.prod(leading, dtype=int)).reshape(*leading, 1)), True)

    def uniforms(
        self, use: Callable[..., Traced], weights: Any, streams: range, length: int, negative_from: int
    ) -> Any:
        """The sum of `use(weights[j], *philox.uniforms(...))` over a step's fine steps j."""
        where = rows.natural(length)

        def row(x: Value) -> Row:
            whole = x if length > 1 else barriers.total(select(Value(where.mask), x, 0), where.size)
            return self.row(Complex(whole), length)

        def term(scope: int) -> list[Traced]:
            drawn = [barriers.uniforms(scope, stream, where.size, negative_from, length) for stream in streams]
            cells = np.array([[*map(row, side)] for side in zip(*drawn, strict=True)])
            cells = cells[(..., *[None] * len(rows.shape_of(length)))]
            return [use(lift(weights, scope), *[self.batched(side, False) for side in cells])]

        return summed(len(weights), term)[0]

    @noting_refusals()
    def iterate(self, update: Callable[[Any], Any], guess: Any, linearised: bool = False) -> Traced:
        if self.shape.axes:
            raise Untraceable("an iteration on a grid of several axes")
        if self._iterating or not isinstance(guess, Traced) or guess.length == 1:
            raise Untraceable("a fixed point within another, or one that is not a field")
        self._iterating, like = True, guess
        if not all(row.home for row in guess.cells.flat):  # the layout that an iteration ends in saves moving points
            like = update(guess)
        nodes = self._nodes(guess, like)
        point = barriers.variables(self.new_scope(), nodes)
        equation = self._equation(update, variable := self._tensor(point, like), point)
        self._iterating, solution = False, equation.solve(nodes, linearised)
        self.solved.append((variable, point, solution))
        return self._tensor(equation.implicit(solution), like)

    @noting_refusals()
    def iterate_again(self, gaps: list[Value], update: Callable[[Any], Any], guess: Any) -> Traced:
        """A step's fixed points are usually those that its inverse has just solved, last first. `gaps` will tell."""
        if not self.solved or self.solved[-1][0].shape != guess.shape:
            raise Untraceable("other fixed points in its step than in the inverse")
        variable, point, solution = self.solved.pop()
        equation = self._equation(update, variable, point)
        errors = [Value(a) - Value(b) for a, b in zip(equation.image, solution, strict=True)]
        gaps.append(barriers.distance(errors, [Value(x) for x in solution], equation.masks))
        return self._tensor(equation.implicit(equation.image), variable)

    def _nodes(self, x: Any, like: Traced) -> list[Node]:
        sizes = [where.size for row in like.cells[0].flat for where in row.layouts]
        pairs = zip(self.one_sample(x, like), sizes, strict=True)
        return [copy(y.whole(), size, self.bits) for z, size in pairs for y in [*z][: 1 + like.complex]]

    def _tensor(self, nodes: Sequence[Node], like: Traced) -> Traced:
        parts = (y for x in nodes for y in (Value(x), ZERO)[: 2 - like.complex])
        return self.batched(each(lambda row: rows.like(row, parts), like.cells[0]), like.complex)

    def _equation(self, update: Callable[[Any], Any], variable: Traced, point: list[Node]) -> FixedPoint:
        if (image := update(variable)).complex and not variable.complex:
            raise Untraceable("a real guess of a complex fixed point")
        masks = [
            where.mask for row in variable.cells[0].flat for where in row.layouts for _ in range(1 + variable.complex)
        ]
        return FixedPoint(point, self._nodes(image, variable), masks, self.limits)
