import ctypes.util
import functools
import os
import shutil
import sysconfig
from pathlib import Path

import pytest
import torch

from snls_torch.solver.backends import has_bindings
from tests.gpu import host


@functools.cache
def _has_a_driver():
    return torch.cuda.is_available() or ctypes.util.find_library("cuda") is not None


def _need(found, what):
    if not found:
        (pytest.fail if os.environ.get("SNLS_REQUIRE_TOOLS") else pytest.skip)(f"needs {what}")


@pytest.fixture
def nvrtc():
    _need(has_bindings(), "the cuda extra")
    from snls_torch.kernels.cuda import nvrtc

    return nvrtc


@pytest.fixture
def nvcc():
    """Of NVIDIA's toolkit, or else of their wheel."""
    found = shutil.which("nvcc") or shutil.which("nvcc", path=Path(sysconfig.get_path("purelib"), "nvidia/cu13/bin"))
    _need(host.COMPILER and found, "nvcc and a C++ compiler")
    return found


@pytest.fixture
def _tools(nvrtc):
    _need(host.COMPILER, "a C++ compiler (g++ on Linux), to run the CUDA kernels on the CPU")
    if _has_a_driver():
        pytest.skip("the stand-in cannot take the place of a real driver")


@pytest.fixture
def _pretending(_tools, monkeypatch):
    """For a test that starts processes of `pretend.py`."""
    if torch.backends.cuda.is_built():
        pytest.skip("needs a build of torch without CUDA, which can be given devices that are not there")
    monkeypatch.setenv(host.PRETENCE, str(host.pretence()))


@pytest.fixture
def driver(_tools):
    """The stand-in. A test that expects it to refuse a call, or a kernel to crash, must take that note away."""
    from tests.gpu.stand_in import stand_in

    with stand_in() as driver:
        yield driver
    assert (driver.refused, driver.crash, driver.contexts) == ([], None, [])


@pytest.fixture(params=["stand-in", pytest.param("gpu", marks=pytest.mark.gpu)])
def device(request):
    """Where to put tensors so that the CUDA back end takes them."""
    if request.param == "gpu":
        yield "cuda" if torch.cuda.is_available() else pytest.skip("needs a CUDA device")
        return
    driver = request.getfixturevalue("driver")
    driver.compiles = False
    yield "cpu"
    assert {"cuLaunchKernel", "replay"} & set(driver.calls)
