"""A machine with GPUs, where there are none. Everything of the package's runs, from `solve` down to the driver."""

import collections
import contextlib
import functools
import hashlib

import pytest
import torch
from cuda.bindings import driver as bindings

from snls_torch.kernels.cuda import driver as calls
from snls_torch.kernels.cuda import nvrtc
from snls_torch.solver import backends, graph_cache
from tests.gpu.driver import Driver, Image
from tests.gpu.streams import Streams

compile_for = functools.cache(nvrtc.compile_for)


def _unmeasured(text):
    """For tests of many kernels' results, which the time that NVRTC takes would make too slow."""
    return nvrtc.Binary(hashlib.sha256(text.encode()).digest(), None)


@contextlib.contextmanager
def stand_in():
    """Gives the `Driver`. Until its `takes_the_cpu` is turned off, CPU tensors count as those of GPU 0."""
    driver = Driver.active = Driver()
    driver.torch, driver.takes_the_cpu, driver.compiles = Streams(driver), True, True
    data_ptr, launch, processor = torch.Tensor.data_ptr, bindings.cuLaunchKernel, backends.processor

    def noted_address(tensor):
        driver.memory[tensor.untyped_storage()] = tensor.device.index or 0 if driver.takes(tensor) else None
        return data_ptr(tensor)

    def noted_image(architecture, text, threads):
        binary = compile_for(architecture, text, threads) if driver.compiles else _unmeasured(text)
        driver.images[binary.image] = Image(text, architecture, binary.resources)
        return binary

    def typed_launch(function, *arguments):
        fits = driver.check_types(int(function), arguments[-2][0])
        return launch(function, *arguments) if fits else (bindings.CUresult.CUDA_ERROR_INVALID_VALUE,)

    driver.takes = lambda tensor: tensor.is_cuda or (tensor.is_cpu and driver.takes_the_cpu)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(torch.Tensor, "data_ptr", noted_address)
        for name in Streams.NAMES:
            patch.setattr(torch.cuda, name, getattr(driver.torch, name))
        patch.setattr(torch.backends.cuda, "cufft_plan_cache", collections.defaultdict(lambda: driver.torch.plans))
        for name in ("_kept", "_plans_seen", "_alive"):
            patch.setattr(graph_cache, name, type(getattr(graph_cache, name))())
        patch.setattr(nvrtc, "compile_for", noted_image)
        patch.setattr(bindings, "cuLaunchKernel", typed_launch)
        patch.setattr(backends, "processor", lambda u: "cuda" if driver.takes(u) else processor(u))
        patch.setattr(backends, "_explained", set())
        try:
            yield driver
        finally:
            driver.finish(seconds=1)
            for cached in (calls.gpu, calls._binary):
                cached.cache_clear()
