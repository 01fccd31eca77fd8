"""The exact gradient of a leg, from the states at its marks alone."""

import bisect
import itertools
import math
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..model.checks import own_precision
from . import report as reports
from .engine import Engine, Gradients, add_gradients, zero_gradients
from .inputs import Inputs, window
from .problem import Leg, Problem
from .solution import raise_on_failure
from .torch_engine import TorchEngine


def checkpoint_interval(engine: Engine) -> int:
    """A run keeps at most 64 states, however long it is. A damped one keeps more, if there is room for all it needs."""
    steps, reach = engine.problem.steps, engine.problem.reach
    interval = max(128, math.ceil(steps / 64))
    return int(reach) if 1 < reach < interval and steps <= reach * engine.room else interval


def allowed_drift(problem: Problem) -> float:
    """How far a state that was rebuilt by undoing steps may lie from its checkpoint."""
    return min(1000 * problem.tol, 3e-4)


def _pieces(marks: tuple[int, ...], room: int) -> Iterator[tuple[int, int]]:
    """The indices of the marks at the ends of each, last first. Neighbours are joined while every step has room."""
    last = len(marks) - 1
    while last > 0:
        first = min(last - 1, bisect.bisect_left(marks, marks[last] - room))
        yield first, last
        last = first


def pull_back(
    engine: Engine, leg: Leg, states: Tensor, cotangents: Tensor, inputs: Inputs, wanted: tuple[str, ...]
) -> Gradients:
    """Reverse the leg. If that fails or strays from a checkpoint, replay it piece by piece with closer ones."""
    problem, every_step = engine.problem, len(leg.marks) == leg.marks[-1] + 1
    reversible = every_step or max(b - a for a, b in itertools.pairwise(leg.marks)) <= problem.reach
    if reversible and (result := engine.retreat(leg, states, cotangents, inputs, wanted)) is not None:
        if every_step:
            raise_on_failure(problem, result.report, leg.start, states[:, 0], backward=True)
            return result
        if not reports.any_failed(result.report) and (result.report[:, reports.DRIFT] <= allowed_drift(problem)).all():
            return result
    g, grads = cotangents[:, -1], zero_gradients(inputs, wanted, problem.batch)
    for first, last in _pieces(leg.marks, engine.joined):
        begin, end = leg.marks[first], leg.marks[last]
        closer = np.linspace(0, end - begin, min(engine.room, end - begin) + 1).round().astype(int)
        piece, own = Leg(leg.start + begin, tuple(closer.tolist())), window(inputs, begin, end)
        replayed = engine.replay(piece, states[:, first], own)
        if last == first + 1 and len(closer) > end - begin > 1:  # no state within it has a cotangent, or needs a replay
            g, parts, _ = pull_back(engine, piece, replayed, g.unsqueeze(1), own, wanted)
            g = g + cotangents[:, first]
        else:
            incoming = g.new_zeros(len(g), len(closer), *g.shape[1:])
            incoming[:, [mark - begin for mark in leg.marks[first:last]]] = cotangents[:, first:last]
            incoming[:, -1] = g
            g, parts, _ = pull_back(engine, piece, replayed, incoming, own, wanted)
        add_gradients(grads, parts, begin, end)
        del replayed  # before the next states are made
    return Gradients(g, grads, reports.blank(problem.batch))


def _one_by_one(function: Any, info: Any, in_dims: Any, *arguments: Any) -> tuple[Any, Any]:
    """A `vmap` rule that loops. Every entry sees the same noise, as it would in a Python loop."""

    def entry(index: int) -> list[Any]:
        return [a.select(dim, index) if isinstance(dim, int) else a for a, dim in zip(arguments, in_dims, strict=True)]

    columns = zip(*[function.apply(*entry(index)) for index in range(info.batch_size)], strict=True)
    outputs = tuple(None if column[0] is None else torch.stack(column) for column in columns)
    return outputs, tuple(None if output is None else 0 for output in outputs)


class LegCall:
    """The arguments of `Evolve` that are not tensors, and the report that comes back."""

    def __init__(self, engine: Engine, leg: Leg, names: tuple[str, ...]) -> None:
        self.engine, self.leg, self.names, self.report = engine, leg, names, reports.blank(engine.problem.batch)

    def named(self, inputs: Sequence[Tensor]) -> Inputs:
        return dict(zip(self.names, inputs, strict=True))


class Evolve(torch.autograd.Function):
    """(u, *inputs) -> the states at the marks."""

    @staticmethod
    def forward(call: LegCall, u: Tensor, *inputs: Any) -> tuple[Tensor]:
        states, report = call.engine.advance(call.leg, u, call.named(inputs))
        # Under vmap there is one call for each entry, and the hardest speaks for all.
        call.report = reports.worst(call.report, report)
        return (states,)

    @staticmethod
    def setup_context(ctx: Any, inputs: Any, output: Any) -> None:
        ctx.call = inputs[0]
        ctx.save_for_backward(*output, *inputs[1:])

    @staticmethod
    def backward(ctx: Any, cotangents: Tensor) -> tuple[Any, ...]:
        states, *tensors = ctx.saved_tensors
        return None, *PullBack.apply(ctx.call, ctx.needs_input_grad[2:], states.detach(), cotangents, *tensors)

    @staticmethod
    def vmap(info: Any, in_dims: Any, *arguments: Any) -> tuple[Any, Any]:
        return _one_by_one(Evolve, info, in_dims, *arguments)


class PullBack(torch.autograd.Function):
    """(cotangents, u, *inputs) -> the gradients of (u, *inputs). Differentiating it unrolls the leg."""

    @staticmethod
    def forward(
        call: LegCall, wanted: tuple[bool, ...], states: Tensor, cotangents: Tensor, u: Tensor, *inputs: Any
    ) -> tuple[Any, ...]:
        # The pass is linear in each sample's cotangent. Scaling that to 1 keeps the residuals from underflowing,
        # and lets an infinite one, from a mixed-precision loss scaler, come out as NaN and not as an error.
        parts = torch.view_as_real(cotangents.resolve_conj()) if cotangents.is_complex() else cotangents
        scale = torch.linalg.vector_norm(parts, math.inf, dim=[*range(1, parts.ndim)])
        scale = torch.where(scale == 0, 1, scale)

        def scale_of(x: Tensor) -> Tensor:
            return scale[(..., *[None] * (x.ndim - 1))]

        unit = (cotangents / scale_of(cotangents)).masked_fill_(~scale_of(cotangents).isfinite(), 0)
        with own_precision(states.device):
            names = tuple(itertools.compress(call.names, wanted))
            g, grads, _ = pull_back(call.engine, call.leg, states, unit, call.named(inputs), names)
        return tuple(
            None if grad is None else (grad * scale_of(grad)).sum_to_size(tensor.shape)
            for grad, tensor in zip((g, *map(grads.get, call.names)), (u, *inputs), strict=True)
        )

    @staticmethod
    def setup_context(ctx: Any, inputs: Any, output: Any) -> None:
        ctx.call, ctx.wanted = inputs[:2]
        ctx.save_for_backward(*inputs[3:])

    @staticmethod
    def backward(ctx: Any, *outer: Any) -> tuple[Any, ...]:
        cotangents, *tensors = ctx.saved_tensors
        live = [index for index, want in enumerate((True, *ctx.wanted)) if want]
        problem = ctx.call.engine.problem

        def evolve(*values: Tensor) -> Tensor:
            u, *inputs = (dict(enumerate(tensors)) | dict(zip(live, values, strict=True))).values()
            return TorchEngine(problem, unrolled=True).advance(ctx.call.leg, u, ctx.call.named(inputs))[0]

        def gradients(cotangents: Tensor, *values: Tensor) -> Any:
            return torch.func.vjp(evolve, *values)[1](cotangents)

        differentiate = torch.func.vjp(gradients, cotangents, *[tensors[index] for index in live])[1]
        of_cotangents, *of_values = differentiate(tuple(outer[index] for index in live))
        found = dict(zip(live, of_values, strict=True))
        return None, None, None, of_cotangents, *[found.get(index) for index in range(len(tensors))]

    @staticmethod
    def vmap(info: Any, in_dims: Any, *arguments: Any) -> tuple[Any, Any]:
        return _one_by_one(PullBack, info, in_dims, *arguments)
