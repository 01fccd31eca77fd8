"""The job that times one contestant on one case, once its result has agreed with that of our torch back end."""

import functools
import importlib.util
import time
import warnings
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

import snls_torch as snls
from snls_torch.runs.check import expects_kernel
from snls_torch.schemes.catalogue import named_scheme
from snls_torch.solver import graph_cache
from snls_torch.solver.self_check import ALLOWED, gap

from ..benchmarks import peers
from ..benchmarks.workload import Workload, gradient_of
from ..common import best_times
from .plan import DT, EAGER, GRAPH, JAX, OUR_TORCH, OURS, Case, Outcome, Status, Timing

TURN = 0.1  # seconds
JAX_PLATFORM = "gpu"
Call = Callable[[], peers.Array]


class Reference(NamedTuple):
    work: Workload
    result: Tensor  # on the CPU: the last states, or the gradient in the first
    iterations: int  # the most that a step needed


def _solve(case: Case, work: Workload, backend: str, u: Tensor, steps: int | None = None) -> snls.Solution:
    t_end = (steps or case.steps) * DT
    return snls.solve(work.equation, u, t_end, DT, named_scheme(case.scheme), work.path, backend=backend, watch=False)


def _call_of(case: Case, run: Callable[[Tensor], Tensor], u0: Tensor) -> Call:
    return functools.partial(gradient_of, run, u0) if case.gradient else functools.partial(run, u0)


@functools.lru_cache(maxsize=1)
def _reference(case: Case) -> Reference:
    shape = case.size.shape
    n = shape if len(shape) > 1 else shape[0]
    work = Workload(n, case.size.samples, DT, case.steps, getattr(torch, case.dtype), "cuda:0")
    solutions = []

    def run(u: Tensor) -> Tensor:
        solutions.append(_solve(case, work, "torch", u))
        return solutions[0].final

    result = _call_of(case, run, work.u0)()
    return Reference(work, result.cpu(), int(solutions[0].stats.max_iterations.max()))


def _ours(case: Case, work: Workload, backend: str, steps: int | None = None) -> Call:
    return _call_of(case, lambda u: _solve(case, work, backend, u, steps).final, work.u0)


def _eager(case: Case, reference: Reference) -> Call:
    u0 = reference.work.u0
    w = reference.work.drawn_fields()
    if case.scheme == "midpoint":
        run = peers.eager_midpoint(u0, DT, reference.iterations, recompute=case.gradient)
    else:
        run = peers.eager_strang(u0, DT)
    return _call_of(case, lambda u: run(u, w), u0)


class _Replayed:
    """A whole call as one CUDA graph, which the first call captures."""

    def __init__(self, eager: Call) -> None:
        self.eager = eager  # which keeps the graph's inputs alive
        self.graph = torch.cuda.CUDAGraph()
        self.result: Tensor | None = None

    def __call__(self) -> Tensor | None:
        if self.result is None:
            stream = torch.cuda.Stream()
            stream.wait_stream(torch.cuda.current_stream())
            with torch.cuda.stream(stream):
                self.eager()  # makes the plans of the transforms
            with torch.cuda.graph(self.graph, stream=stream):
                self.result = self.eager()
        self.graph.replay()
        return self.result


def _jitted(case: Case, reference: Reference) -> Call:
    from ..benchmarks.jax_peers import jax, jax_gradient, jax_midpoint, jax_strang

    run = jax_strang(DT)
    if case.scheme == "midpoint":
        run = jax_midpoint(DT, reference.iterations, recompute=case.gradient)
    if case.gradient:
        run = jax_gradient(run)
    arrays = [tensor.cpu().numpy() for tensor in (reference.work.u0, reference.work.drawn_fields())]
    torch.cuda.empty_cache()
    inputs = jax.block_until_ready(jax.device_put(arrays, jax.devices(JAX_PLATFORM)[0]))
    return lambda: run(*inputs).block_until_ready()


def _why_not_jax() -> str | None:
    if importlib.util.find_spec("jax") is None:
        return "JAX is not installed"
    import jax

    if jax.default_backend() != JAX_PLATFORM:
        return "this JAX has no GPU. To add it: pip install --constraint requirements.lock 'jax[cuda13]'"
    return None


def _finished(call: Call) -> peers.Array:
    result = call()
    torch.cuda.synchronize()
    return result


def _fastest(call: Call) -> float:
    return best_times({"call": functools.partial(_finished, call)}, rounds=2, turn=TURN)["call"]


def _ran_as(backend: str, call: Call) -> str:
    if backend == "fused":  # which raises, and does not give way
        return "kernels"
    before = graph_cache.counts["replays"]
    call()
    return "graphs" if graph_cache.counts["replays"] > before else "plain torch"


def measure(case: Case, contestant: str) -> Outcome:
    if contestant == JAX and (reason := _why_not_jax()):
        return Outcome(Status.SKIPPED, cause=reason)
    torch.cuda.empty_cache()
    reference = _reference(case)
    work = reference.work
    backend = "fused" if expects_kernel(work.equation.grid, work.u0.device) else "auto"
    builders: dict[str, Callable[[], Call]] = {
        OURS: lambda: _ours(case, work, backend),
        OUR_TORCH: lambda: _ours(case, work, "torch"),
        EAGER: lambda: _eager(case, reference),
        GRAPH: lambda: _Replayed(_eager(case, reference)),
        JAX: lambda: _jitted(case, reference),
    }
    call = builders[contestant]()
    torch.cuda.synchronize()
    with warnings.catch_warnings():
        warnings.filterwarnings("error", "Solving without CUDA graphs")
        start = time.perf_counter()
        result = _finished(call)
        first_seconds = time.perf_counter() - start
        found = result.cpu() if isinstance(result, Tensor) else torch.from_numpy(np.array(result))
        if found.dtype != reference.result.dtype:
            return Outcome(Status.FAILED, cause=f"its result is {found.dtype}")
        difference = gap(found, reference.result)
        if not difference <= ALLOWED[work.u0.dtype]:
            return Outcome(Status.FAILED, cause=f"it differs from our torch back end by {difference:.1e}")
        timing = Timing(_fastest(call), first_seconds, difference)
        if contestant == OURS:
            one_step = _ours(case, work, backend, steps=1)
            timing = timing._replace(ran_as=_ran_as(backend, call), one_step_seconds=_fastest(one_step))
    return Outcome(Status.PASSED, timing)
