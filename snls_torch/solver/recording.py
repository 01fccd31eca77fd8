"""A `Step` as the graphs of its kernels: forwards, and backwards with its adjoint."""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
import torch

from ..kernels.graph.adjoint import pull_back
from ..kernels.graph.barriers import Array, counter, distance, read, squares, stored, write
from ..kernels.graph.nodes import Node
from ..kernels.graph.values import ZERO, Complex, Value, maximum, select
from ..kernels.kernel import SMALLEST_MIXED
from ..kernels.record.recorder import Matrix, Recorder
from ..kernels.record.rows import Geometry, natural, split
from ..kernels.record.tensor import number
from ..model import philox
from ..model.fourier import powers_of_two
from ..model.legendre import merge_weights
from ..model.noise import Channels
from ..model.paths import scaled_moments
from . import report as reports
from .inputs import AMPLITUDE, DRAWS, TABLE, Inputs
from .step import Step

Roots = Callable[[], Sequence[Node]]  # finishes a graph. The last root says whether the step has failed.
State = list[Value]  # each row's real part, and then its imaginary part if it has one
REPORT = Array("report", 1, 1, 64)


class Recipe(NamedTuple):
    """All that decides a kernel and its tables, apart from the `Step`."""

    dtype: torch.dtype
    tol: float
    limit: int
    inputs: tuple[tuple[str, tuple[int, ...], torch.dtype], ...]  # `Problem.steady`, with one sample's shapes
    channels: tuple[Channels, ...]
    drawn: tuple[int, float] | None  # for a `BrownianPath`: the fine steps in a step, and the bound on its normals


class StepRecorder(Recorder):
    """Arrays are named as their `Inputs`, or as `FusedEngine` names them."""

    def __init__(self, step: Step, recipe: Recipe, shape: Geometry, batch: int, maps: Any = None) -> None:
        self.stored_bits = recipe.dtype.itemsize * 4
        super().__init__(64 if step.wide else self.stored_bits, shape, batch, recipe.tol, recipe.limit)
        self.step, self.recipe, self.arrays = step, recipe, dict[str, Array]()
        self.notes["narrows"] = self.stored_bits == 32 and shape.size >= SMALLEST_MIXED and not shape.axes
        self.parts = 1 + step.equation.is_complex
        with self, powers_of_two():
            number(step.dt, literals=[0])  # whatever its value, it is an argument
            self.maps = step.maps(torch.empty(0, dtype=recipe.dtype)) if maps is None else maps
            self.forcing = step.forcing(self._inputs(), self.maps)
            self.where = natural(shape.n)

    def _array(self, name: str, pitch: int, parts: int = 1) -> Array:
        return self.arrays.setdefault(name, Array(name, pitch, parts, self.stored_bits))

    def _inputs(self) -> Inputs:
        found = dict[str, Any]()
        for name, shape, dtype in self.recipe.inputs:
            bits = 8 * dtype.to_real().itemsize
            if name.startswith(TABLE) and not self.shape.axes:
                self.arrays[name] = Array(name, self.shape.size, 1, bits, as_nodes=True)
                found[name] = self.read_modes(self.arrays[name], shape)
                continue
            array = self.arrays[name] = Array(name, split(shape)[1], 1 + dtype.is_complex, bits)
            if not name.startswith(AMPLITUDE):
                found[name] = self.read(array, shape)
            elif len(shape) == 1 + self.step.grid.ndim:
                found[name] = Matrix(self, array, shape)
            else:
                silent = self.recipe.channels[int(name.removeprefix(AMPLITUDE))].silent
                found[name] = self.read(array, (*shape[:-1], shape[-1] - silent))
        for j, channels in enumerate(self.recipe.channels):
            modes = channels.axes or (channels.size - channels.silent,)
            name, used = f"{DRAWS}{j}", (1, self.step.scheme.moments * channels.copies, *modes)
            found[name] = self._drawn(j) if self.recipe.drawn else self.read(self._array(name, channels.size, 2), used)
        return found

    def _drawn(self, index: int) -> Any:
        """`BrownianPath.draw`, for this sample and step."""
        assert self.recipe.drawn is not None
        (ratio, bound), (count, two_sided, silent, copies, axes) = self.recipe.drawn, self.recipe.channels[index]
        moments, count, rank = self.step.scheme.moments, self.shape.n if axes else count - silent, len(axes) or 1

        def merged(weights: Any, first: Any, second: Any) -> Any:
            return (weights * torch.complex(*philox.box_muller(first, second)).unsqueeze(-2 - rank)).sum(-1 - rank)

        weights = merge_weights(moments, ratio, range(ratio))[(..., *[None] * rank)]
        firsts = [index * philox.NOISE_STREAMS + copy * philox.STREAMS for copy in range(copies)]
        streams = [range(first, first + moments) for first in firsts]
        sums = [self.uniforms(merged, weights, own, count, (count + 1) // 2 if two_sided else count) for own in streams]
        total = torch.stack(sums, 2).flatten(1, 2)
        numbers = [torch.tensor(x, dtype=torch.float64) for x in (ratio**0.5, bound, (self.step.dt / 2) ** 0.5)]
        is_real = None if two_sided else torch.arange(count) == 0
        return scaled_moments(total.real, total.imag, is_real, *numbers).to(total.dtype).unsqueeze(1)

    def _load(self, name: str) -> State:
        array, count = self._state_array(name), len(self.step.equation.components) or 1
        loaded = [read(array, row, array.pitch, self.where.size) for row in range(count)]
        return [x.to(self.bits) for z in loaded for x in [*z][: array.parts]]

    def _save(self, name: str, u: State) -> list[Node]:
        array = self._state_array(name)
        return [write(z, array, row, array.pitch, self.where.size).whole() for row, z in enumerate(self._rows(u))]

    def _state_array(self, name: str) -> Array:
        return self._array(name, self.shape.n, self.parts)

    def _rows(self, u: State) -> list[Complex]:
        return [Complex(*u[first : first + self.parts]) for first in range(0, len(u), self.parts)]

    def _tensor_of(self, state: State) -> Any:
        rows = np.array([self.row(z, self.shape.n) for z in self._rows(state)])
        return self.batched(rows.reshape(split(self.step.equation.shape)[0]), self.parts == 2)

    def _apply(self, method: Callable[..., Any], state: State, iterate: Callable[..., Any]) -> State:
        u = self._tensor_of(state)
        with powers_of_two():
            after = self.one_sample(method(u, self.forcing, self.maps, iterate), u)
        return [x for z in after for x in [*z][: self.parts]]

    def _report(self, u: State, gaps: Sequence[Value] = (), collapsed: Value = ZERO) -> list[Node]:
        """Enter the step in the sample's report, and say whether it has failed."""
        columns = [read(REPORT, column, 1, 0).real for column in range(reports.COLUMNS)]
        iterations = functools.reduce(maximum, [Value(count) for count, _ in self.outcomes], ZERO)
        residual = select(squares(u, [self.where.mask] * len(u)) < math.inf, select(collapsed, math.inf, 0), math.nan)
        residual = functools.reduce(_worse, [Value(x) for _, x in self.outcomes], residual)
        failed = select(residual < math.inf, residual > Value(self.limits[0]), 1)
        new = {
            reports.ITERATIONS: columns[reports.ITERATIONS] + iterations,
            reports.MOST_ITERATIONS: maximum(columns[reports.MOST_ITERATIONS], iterations),
            reports.RESIDUAL: maximum(residual, columns[reports.RESIDUAL]),
            reports.FAILED_STEP: select(failed, counter("step"), math.inf),
            reports.DRIFT: functools.reduce(_worse, gaps, columns[reports.DRIFT]),
        }
        writes = [write(Complex(x), REPORT, i, 1, 0) for i, x in new.items() if x.whole() is not columns[i].node]
        return [x.whole() for x in (*writes, failed)]

    def forward(self) -> Roots:
        with self:
            u = self._apply(self.step.take, self._load("before"), self.iterate)
            test: Any = self.step.collapsed(self._tensor_of(u), self.forcing)
            collapsed = ZERO if test is None else test.cells.flat[0].value.real.to(64)
            roots = [*self._save("after", u), *self._report(u, (), collapsed)]
        return lambda: roots

    def backward(self, wanted: Sequence[str], reverse: bool) -> Roots:
        """To `reverse` is to undo the step and then differentiate it. Otherwise every state has been kept."""
        gaps: list[Value] = []
        with self, self.differentiating():
            iterate, kept = functools.partial(self.iterate, linearised=True), self._load("kept")
            between = counter("between") if reverse else ZERO
            rebuilt = self._apply(self.step.undo, self._load("state"), iterate) if reverse else kept
            # On a mark the kept state counts, since the rebuilt one would miss its zeros and kinks by round-off.
            u = [select(between, x, y).detach() for x, y in zip(rebuilt, kept, strict=True)] if reverse else kept
            after = self._apply(self.step.take, u, functools.partial(self.iterate_again, gaps) if reverse else iterate)
            outputs = stored(after, self.where.size)

        def roots() -> list[Node]:
            tokens = [self.arrays[name].token for name in wanted]
            found = pull_back(outputs, self._load("adjoint"), [*[x.whole() for x in u], *tokens])
            g = [x + select(between, 0, y) for x, y in zip(found, self._load("cotangents"), strict=False)]
            writes = [*[x.whole() for x in found[len(u) :]], *self._save("adjoint", g)]
            if reverse:  # note how far the rebuilt state had drifted from a kept one
                errors, both = [x - y for x, y in zip(rebuilt, kept, strict=True)], [*kept, *self._load("state")]
                gaps.append(select(between, 0, distance(errors, both, [self.where.mask] * len(both))))
                writes += self._save("state", u)
            return [*writes, *self._report(u, gaps)]

        return roots


def _worse(a: Value, b: Value) -> Value:
    """The larger, or NaN if either is."""
    return select(b < math.inf, maximum(a, b), b)
