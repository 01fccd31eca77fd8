"""The gradient of an expectation, in flat memory: the backward pass takes the paths again, a few at a time."""

import itertools
from collections.abc import Iterator
from typing import Any

import torch
from torch import Tensor
from torch.autograd.function import once_differentiable

from ..ranks import Ranks
from .levels import Level
from .sampler import Job, Sampler


def leaves_of(values: Tensor) -> list[Tensor]:
    """The tensors that require gradients and that these came from, also through closures."""
    leaves, seen, nodes = list[Tensor](), set[Any](), [values.grad_fn]
    while nodes:
        if (node := nodes.pop()) is not None and node not in seen:
            seen.add(node)
            leaves += [node.variable] if type(node).__name__ == "AccumulateGrad" else []  # type: ignore[attr-defined]
            nodes += [following for following, _ in node.next_functions]
    return leaves


def _jobs(sampler: Sampler, levels: list[Level]) -> Iterator[tuple[Job, int]]:
    for j, level in enumerate(levels):
        yield from ((job, level.paths) for job in sampler.jobs(level.steps, j > 0, range(level.paths)))


class Replayed(torch.autograd.Function):
    """`value`, as a function of the leaves. Every rank gets the whole gradient."""

    @staticmethod
    def forward(ctx: Any, value: Tensor, how: tuple[Sampler, list[Level], Ranks, float], *leaves: Tensor) -> Tensor:
        ctx.how, ctx.value = how, value
        ctx.save_for_backward(*leaves)
        return value.clone()

    @staticmethod
    @once_differentiable
    def backward(ctx: Any, cotangent: Tensor) -> tuple[Tensor | None, ...]:
        (sampler, levels, ranks, error), leaves = ctx.how, ctx.saved_tensors
        sums = [torch.zeros_like(x, dtype=torch.promote_types(x.dtype, torch.float64)) for x in (ctx.value, *leaves)]
        # Each rank goes through paths of its own, so it needs what all of them make of the value.
        cotangent = torch.stack(ranks.gathered(cotangent.cpu())).mean(0).to(cotangent.device)
        for job, paths in itertools.islice(_jobs(sampler, levels), ranks.rank, None, ranks.size):
            with torch.enable_grad():
                share = sampler.values(job)[1].sum(0) / paths
            parts = torch.autograd.grad(share, leaves, cotangent.to(share.dtype), True, materialize_grads=True)
            for total, part in zip(sums, (share.detach(), *parts), strict=True):
                total += part
        value, *gradients = (torch.stack(x).sum(0) for x in zip(*ranks.gathered([x.cpu() for x in sums]), strict=True))
        slack = 0.01 * error + 100 * torch.finfo(ctx.value.dtype).eps * ctx.value.abs().cpu()
        if ((value - ctx.value.cpu()).abs() > slack).any():
            raise RuntimeError(
                "The paths of an expectation gave another value in the backward pass. Its f, equation and u0 must "
                "not be random, or change before backward()."
            )
        return None, None, *[gradient.to(leaf) for gradient, leaf in zip(gradients, leaves, strict=True)]
