"""A stand-in for torch's CUDA streams, graphs and cache of cuFFT plans."""

import contextlib
import threading
from typing import NamedTuple

import torch
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

aten = torch.ops.aten
WAITS = (aten._local_scalar_dense.default, aten.is_nonzero.default, aten.nonzero.default, aten.equal.default)
TRANSFORMS = (aten._fft_c2c.default, aten._fft_r2c.default, aten._fft_c2r.default)


class PlanCache(TorchDispatchMode):
    """While it is entered, each transform looks up its plan, as in torch's `CuFFTPlanCache.h`."""

    def __init__(self):
        super().__init__()
        self.plans = {}  # the most recently used is the last
        self.latest = None
        self.is_replaying = False
        self._max_size = 4096

    @property
    def size(self):
        return len(self.plans)

    @property
    def max_size(self):
        return self._max_size

    @max_size.setter
    def max_size(self, value):
        self._max_size = value
        while self.size > value:
            del self.plans[next(iter(self.plans))]

    def clear(self):
        self.plans.clear()

    def __torch_dispatch__(self, function, types, arguments=(), options=None):
        if function in TRANSFORMS and not self.is_replaying:
            key = function, arguments[0].shape, arguments[0].dtype
            self.latest = self.plans[key] = self.plans.pop(key, None) or object()
            self.max_size = self._max_size
        return function(*arguments, **(options or {}))


class _Capture(TorchDispatchMode):
    def __init__(self, cache):
        super().__init__()
        self.cache = cache
        self.operations = []
        self.plans = set()

    def __torch_dispatch__(self, function, types, arguments=(), options=None):
        if function in WAITS or (function is aten.lift_fresh.default and arguments[0].ndim):
            raise RuntimeError(f"CUDA error: operation not permitted when stream is capturing ({function})")
        result = function(*arguments, **(options or {}))
        if function in TRANSFORMS and self.cache.latest:
            self.plans.add(self.cache.latest)
        if not (function.is_view or function is aten._unsafe_view.default):
            made = [] if function._schema.is_mutable else tree_leaves(result)
            self.operations.append((function, arguments, options or {}, made))
        return result


class Streams:
    """The names that it takes over from `torch.cuda` are in `NAMES`."""

    NAMES = ("current_stream", "Stream", "stream", "device", "CUDAGraph", "graph", "empty_cache", "synchronize")

    def __init__(self, driver):
        self.driver = driver
        self.plans = PlanCache()
        self.capturing = threading.Lock()
        self._local = threading.local()

    def _index(self, device=None):
        return getattr(self._local, "device", 0) if device is None else torch.device(device).index or 0

    @contextlib.contextmanager
    def _with(self, name, value):
        before, vars(self._local)[name] = vars(self._local).copy(), value
        try:
            yield
        finally:
            vars(self._local).clear()
            vars(self._local).update(before)

    def device(self, device):
        return self._with("device", self._index(device))

    def Stream(self, device=None):
        return _Stream(self._index(device), self.driver.new_stream(self._index(device)))

    def stream(self, stream):
        return self._with(f"stream {stream.index}", stream)

    def current_stream(self, device=None):
        return getattr(self._local, f"stream {self._index(device)}", _Stream(self._index(device), 0))

    def CUDAGraph(self):
        return _Graph(self)

    @contextlib.contextmanager
    def graph(self, graph, stream=None):
        with self.stream(stream or self.Stream()):
            graph.capture_begin()
            try:
                yield
            finally:
                graph.capture_end()

    def empty_cache(self):
        self.driver.calls.append("empty_cache")

    def synchronize(self, device=None):
        if self.driver.crash:
            raise RuntimeError("CUDA error: an illegal memory access was encountered")


class _Stream(NamedTuple):
    index: int
    cuda_stream: int

    def wait_stream(self, other):
        assert other.index == self.index


class _Graph:
    """As in a real one, a replay runs no Python of the step's and uses the same memory, and a capture has no result."""

    def __init__(self, streams):
        self.streams = streams
        self.capture = _Capture(streams.plans)

    def capture_begin(self, pool=None, capture_error_mode="global"):
        assert self.streams.current_stream().cuda_stream, "CUDA graphs must be captured on a non-default stream"
        assert self.streams.capturing.acquire(blocking=False), "only one capture may be under way in a process"
        self.streams.driver.calls.append("capture")
        self.capture.__enter__()

    def capture_end(self):
        self.capture.__exit__(None, None, None)
        self.streams.capturing.release()
        for *_, made in self.capture.operations:
            for tensor in made:
                if torch.is_tensor(tensor) and not tensor._is_zerotensor():
                    tensor.data.fill_(torch.nan if tensor.is_floating_point() or tensor.is_complex() else 1)

    def pool(self):
        return 0, id(self)

    @torch.no_grad()
    def replay(self):
        calls = self.streams.driver.calls
        before = len(calls)
        cache = self.streams.plans
        assert self.capture.plans <= set(cache.plans.values()), "a replay uses a cuFFT plan that has been freed"
        cache.is_replaying = True
        for function, arguments, options, made in self.capture.operations:
            for tensor, result in zip(made, tree_leaves(function(*arguments, **options)), strict=False):
                if torch.is_tensor(tensor) and not tensor._is_zerotensor():
                    tensor.data.copy_(result)
        cache.is_replaying = False
        calls[before:] = ["replay"]
