"""CUDA graphs of steps, kept for as long as all that they refer to is alive.

Everything here is called under `lock`, with the graph's device as torch's current one.
"""

import collections
import threading
import weakref
from collections.abc import Callable, Hashable, Sequence

import torch
from torch import Tensor

from ..kernels.errors import KernelError, first_line
from ..kernels.kernel import no_collections
from .self_check import ALLOWED, gap
from .stepper import Steps

Tensors = Sequence[Tensor | None]
Function = Callable[..., Tensors]

MOST_SETTINGS = 16
MOST_KEPT_POINTS = 2**22  # in the batches of all kept settings, which bounds their memory
POOLED_STREAMS = 32  # torch hands out this many in turn
WITNESS_SHAPE = (1009, 3)  # of a transform that nobody else will take
NO_MEMORY = ("out of memory", "ALLOC_FAILED")  # as torch, and cuFFT and cuBLAS, say it

# Torch allows one capture at a time in a process, and the threads that share a graph share its inputs too.
lock = threading.RLock()
counts = collections.Counter[str]()  # of "captures" and "replays"


class _Graph:
    """A function, captured on copies of its first arguments. A run before that sets up plans and tables."""

    def __init__(
        self,
        function: Function,
        tensors: Tensors,
        device: torch.device,
        stream: torch.cuda.Stream,
        sibling: "_Graph | None",
    ) -> None:
        self.inputs = [None if x is None else x.clone(memory_format=torch.contiguous_format) for x in tensors]
        self.graph: torch.cuda.CUDAGraph = torch.cuda.CUDAGraph()
        caller = torch.cuda.current_stream()
        stream.wait_stream(caller)
        try:
            with (
                torch.cuda.stream(stream),
                no_collections(),  # freeing another graph would spoil the capture
                torch.autograd.set_multithreading_enabled(False),  # autograd's thread may be waiting for the lock
            ):
                self.expected = function(*self.inputs)
                _require_room_for_plans(device)
                torch.cuda.empty_cache()  # a capture can neither use the cached memory nor give it back
                pool = sibling.graph.pool() if sibling else None
                self.graph.capture_begin(pool=pool, capture_error_mode="thread_local")  # a data loader may go on
                try:
                    self.outputs = function(*self.inputs)
                finally:
                    self.graph.capture_end()
        finally:
            caller.wait_stream(stream)
        counts["captures"] += 1

    def __call__(self, tensors: Tensors) -> Tensors:
        for own, given in zip(self.inputs, tensors, strict=True):
            if own is not None and given is not None:
                own.copy_(given)
        self.graph.replay()
        counts["replays"] += 1
        return [None if x is None else x.clone() for x in self.outputs]


class Graphs:
    """Those of one setting on one stream. Their results are copied at once, so they share memory."""

    def __init__(self, device: torch.device, points: int) -> None:
        self.device = device
        self.points = points
        self.steps: Steps | None = None  # whose tables the graphs read
        self.fault = ""  # which would come again
        self._known: dict[Hashable, _Graph] = {}
        self._stream: torch.cuda.Stream | None = None  # on which they were captured
        _alive.add(self)

    def clear(self) -> None:
        self._known.clear()
        self._stream = None

    def run(self, function: Function, key: Hashable, tensors: Tensors) -> Tensors:
        """Raises `KernelError` if there can be no graph now."""
        if self.fault:
            raise KernelError(self.fault)
        try:
            return self._known[key](tensors) if key in self._known else self._capture(function, key, tensors)
        except RuntimeError as error:
            if not _is_lack_of_memory(error):
                if key in self._known:
                    raise
                self.fault = f"a step cannot be captured ({first_line(error)})"
        except BaseException:  # a graph that is thrown away takes its siblings' workspace with it
            self.clear()
            raise
        # Out here the error is gone, and with it the tensors that its traceback held.
        if self.fault:
            self.clear()
            raise KernelError(self.fault)
        _clear_all(self.device)  # plain torch will need the memory, and the next solve tries again
        raise KernelError("the GPU has too little free memory for a graph")

    def _capture(self, function: Function, key: Hashable, tensors: Tensors) -> Tensors:
        self._stream = self._stream or _unused_stream()
        graph = _Graph(function, tensors, self.device, self._stream, next(iter(self._known.values()), None))
        found = graph(tensors)
        if not all(map(_same, found, graph.expected)):
            self.fault = "a replayed step gives another result"
            raise KernelError(self.fault)
        graph.expected = ()
        self._known[key] = graph
        _note_plans(self.device)
        return found


_alive = weakref.WeakSet[Graphs]()
_kept: dict[Hashable, Graphs] = {}  # the most recently used is the last
_plans_seen: dict[torch.device, tuple[int, int]] = {}  # the size and the capacity of torch's cache of cuFFT plans


def kept(key: Hashable, device: torch.device, points: int) -> Graphs:
    """The graphs that are kept from solve to solve for this key. Those unused for longest make room."""
    graphs = _kept.pop(key, None) or Graphs(device, points)
    _kept[key] = graphs
    while len(_kept) > MOST_SETTINGS or sum(other.points for other in _kept.values()) > MOST_KEPT_POINTS:
        _kept.pop(next(iter(_kept))).clear()
    return graphs


def _clear_all(device: torch.device) -> None:
    for graphs in _alive:
        if graphs.device == device:
            graphs.clear()


def _unused_stream() -> torch.cuda.Stream:
    """Graphs that were captured on one stream share cuBLAS's workspace, which torch frees with the first of them."""
    taken = [graphs._stream for graphs in _alive]
    for _ in range(POOLED_STREAMS):
        stream = torch.cuda.Stream()
        if not any(other is not None and other == stream for other in taken):
            return stream
    raise KernelError("each of torch's streams already holds the graphs of another run")


def _is_lack_of_memory(error: BaseException | None) -> bool:
    """The error that ends a spoilt capture may hide the first."""
    while error is not None:
        if isinstance(error, torch.OutOfMemoryError) or any(words in str(error) for words in NO_MEMORY):
            return True
        error = error.__context__
    return False


def _same(found: Tensor | None, expected: Tensor | None) -> bool:
    """But for the order of atomic additions. A sample that has failed must have failed in both."""
    if found is None or expected is None:
        return found is expected
    if not torch.equal(found.isfinite(), expected.isfinite()):
        return False
    found, expected = (torch.where(x.isfinite(), x, 0) for x in (found, expected))
    return gap(found, expected, floor=torch.finfo(found.dtype).tiny) <= ALLOWED[found.dtype.to_complex()]


def _plans(device: torch.device) -> tuple[int, int]:
    cache = torch.backends.cuda.cufft_plan_cache[device.index]
    return cache.size, cache.max_size


def _note_plans(device: torch.device) -> None:
    _plans_seen[device] = _plans(device)


def _require_room_for_plans(device: torch.device) -> None:
    """A full cache frees a plan for each new one, and nothing tells which."""
    size, capacity = _plans(device)
    if size >= capacity:
        _clear_all(device)
        raise KernelError(
            "torch's cache of cuFFT plans is full. Clear torch.backends.cuda.cufft_plan_cache, or raise its max_size"
        )


def drop_stale_graphs(device: torch.device) -> None:
    """A graph uses the memory of its cuFFT plans, but torch's cache owns them. If any may be gone, so are the graphs.

    The cache shows only its size. So one plan is a witness: if that must be made again, the cache has been cleared,
    however much it has grown since.
    """
    size, capacity = _plans(device)
    torch.fft.fft(torch.empty(WITNESS_SHAPE, dtype=torch.complex64, device=device))
    has_witness = _plans(device)[0] == size
    earlier_size, earlier_capacity = _plans_seen.get(device, (size, capacity))
    if not has_witness or size < earlier_size or capacity != earlier_capacity:
        _clear_all(device)
    _note_plans(device)
    _require_room_for_plans(device)
