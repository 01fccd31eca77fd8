"""A `Step` as the graphs of its kernels: forwards, and backwards with its adjoint."""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import torch

from ..kernels.graph.adjoint import pull_back
from ..kernels.graph.barriers import Array, counter, distance, read, squares, stored, write
from ..kernels.graph.nodes import Node
from ..kernels.graph.values import ZERO, Complex, Value, maximum, select
from ..kernels.record.recorder import Matrix, Recorder
from ..kernels.record.rows import Geometry, natural
from ..kernels.record.tensor import number
from ..model import philox
from ..model.fourier import powers_of_two
from ..model.legendre import merge_weights
from ..model.noise import Channels
from ..model.paths import scaled_moments
from . import report as reports
from .step import Inputs, Step

Roots = Callable[[], Sequence[Node]]  # finishes a graph. The last root says whether the step has failed.
REPORT = Array("report", 1, 1, 64)


class Recipe(NamedTuple):
    """All that decides a kernel and its tables, apart from the `Step`."""

    dtype: torch.dtype
    tol: float
    limit: int
    amplitude: tuple[int, ...] | None  # the shape of one sample's
    channels: Channels | None
    has_potential: bool
    drawn: tuple[int, float] | None  # for a `BrownianPath`: the fine steps in a step, and the bound on its normals


class StepRecorder(Recorder):
    """Arrays are named after the fields of `Inputs`, or as `FusedEngine` names them."""

    def __init__(self, step: Step, recipe: Recipe, shape: Geometry, batch: int, maps: Any = None) -> None:
        self.stored_bits = recipe.dtype.itemsize * 4
        super().__init__(64 if step.wide else self.stored_bits, shape, batch, recipe.tol, recipe.limit)
        self.step, self.recipe, self.arrays = step, recipe, dict[str, Array]()
        with self, powers_of_two():
            number(step.dt, literals=[0])  # whatever its value, it is an argument
            self.maps = step.maps(torch.empty(0, dtype=recipe.dtype)) if maps is None else maps
            self.forcing = step.forcing(self._inputs(), self._drawn() if recipe.drawn else None)
            self.where = natural(step.grid.n)

    def _array(self, name: str, pitch: int, parts: int = 1) -> Array:
        return self.arrays.setdefault(name, Array(name, pitch, parts, self.stored_bits))

    def _inputs(self) -> Inputs:
        n, moments, shape, channels = (
            self.step.grid.n,
            self.step.scheme.moments,
            self.recipe.amplitude,
            self.recipe.channels,
        )
        found: dict[str, Any] = {"lam": self.read(self._array("lam", 1), ())}
        if self.recipe.has_potential:
            found["potential"] = self.read(self._array("potential", n), (1, moments, n))
        if shape is not None and channels is not None:
            array, used = self._array("amplitude", shape[-1]), (*shape[:-1], shape[-1] - channels.silent)
            found["amplitude"] = Matrix(self, array, shape[0]) if len(shape) == 2 else self.read(array, used)
            if not self.recipe.drawn:
                used = 1, moments, channels.size - channels.silent
                found["recorded"] = self.read(self._array("recorded", channels.size, 2), used)
        return Inputs(*map(found.get, Inputs._fields))  # type: ignore[arg-type]

    def _drawn(self) -> Any:
        """`BrownianPath.draw`, for this sample and step."""
        assert self.recipe.drawn is not None
        assert self.recipe.channels is not None
        (ratio, bound), (count, two_sided, silent) = self.recipe.drawn, self.recipe.channels
        moments, count = self.step.scheme.moments, count - silent

        def merged(weights: Any, first: Any, second: Any) -> Any:
            return (weights * torch.complex(*philox.box_muller(first, second)).unsqueeze(-3)).sum(-2)

        weights = merge_weights(moments, ratio, range(ratio))[..., None]
        total = self.uniforms(merged, weights, moments, count, (count + 1) // 2 if two_sided else count)
        numbers = [torch.tensor(x, dtype=torch.float64) for x in (ratio**0.5, bound, (self.step.dt / 2) ** 0.5)]
        is_real = None if two_sided else torch.arange(count) == 0
        return scaled_moments(total.real, total.imag, is_real, *numbers).to(total.dtype).unsqueeze(1)

    def _load(self, name: str) -> Complex:
        z = read(self._array(name, self.step.grid.n, 2), 0, self.step.grid.n, self.where.size)
        return z.map(lambda x: x.to(self.bits))

    def _save(self, name: str, z: Complex) -> Value:
        return write(z, self._array(name, self.step.grid.n, 2), 0, self.step.grid.n, self.where.size)

    def _apply(self, method: Callable[..., Any], z: Complex, iterate: Callable[..., Any]) -> Complex:
        u = self.batched([self.row(z, self.step.grid.n)], True)
        with powers_of_two():
            return self.one_sample(method(u, self.forcing, self.maps, iterate), u)[0]

    def _report(self, u: Complex, gaps: Sequence[Value] = ()) -> list[Node]:
        """Enter the step in the sample's report, and say whether it has failed."""
        columns = [read(REPORT, column, 1, 0).real for column in range(reports.COLUMNS)]
        iterations = functools.reduce(maximum, [Value(count) for count, _ in self.outcomes], ZERO)
        residual = select(squares([*u], [self.where.mask] * 2) < math.inf, 0, math.nan)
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
            roots = [self._save("after", u).whole(), *self._report(u)]
        return lambda: roots

    def backward(self, wanted: Sequence[str], reverse: bool) -> Roots:
        """To `reverse` is to undo the step and then differentiate it. Otherwise every state has been kept."""
        gaps: list[Value] = []
        with self:
            iterate, kept = functools.partial(self.iterate, linearised=True), self._load("kept")
            u = self._apply(self.step.undo, self._load("state"), iterate).map(Value.detach) if reverse else kept
            after = self._apply(self.step.take, u, functools.partial(self.iterate_again, gaps) if reverse else iterate)
            outputs = stored([*after], self.where.size)

        def roots() -> list[Node]:
            tokens = [self.arrays[name].token for name in wanted]
            found = pull_back(outputs, [*self._load("adjoint")], [*[x.whole() for x in u], *tokens])
            between = counter("between") if reverse else ZERO
            g = Complex(*found[:2]) + self._load("cotangents").map(lambda x: select(between, 0, x))
            writes = [*found[2:], self._save("adjoint", g)]
            if reverse:  # go on from a kept state, and note how far the rebuilt one had drifted from it
                gaps.append(select(between, 0, distance([*(u - kept)], [*kept], [self.where.mask] * 2)))
                writes.append(self._save("state", Complex(*map(select, [between] * 2, u, kept))))
            return [*[x.whole() for x in writes], *self._report(u, gaps)]

        return roots


def _worse(a: Value, b: Value) -> Value:
    """The larger, or NaN if either is."""
    return select(b < math.inf, maximum(a, b), b)
