"""`kernel_source`, and what NVIDIA's compilers make of it."""

import os
import subprocess

import pytest
import torch

import snls_torch as snls
from snls_torch.kernels.errors import KernelError
from tests.gpu import hardware
from tests.support import CLOSED_FORM, SCHEMES, Formula, python, setting


@pytest.mark.parametrize("architecture", hardware.ARCHITECTURES)
@pytest.mark.parametrize("name", CLOSED_FORM)
def test_single_precision_on_256_points_spills_no_register(name, architecture, nvrtc):
    equation, _ = setting(256, potential=torch.cos)
    for backward in (False, True):
        text = snls.kernel_source(equation, SCHEMES[name], dtype=torch.complex64, backward=backward)
        image, (registers, shared, spilled) = nvrtc.compile_for(architecture, text, 256)
        assert (image[:4], spilled) == (b"\x7fELF", 0)
        assert hardware.resident_blocks(hardware.ARCHITECTURES[architecture], 256, registers, shared) >= 2 - backward


@pytest.mark.parametrize(
    ("name", "n", "architecture"), [("midpoint", 2048, 75), ("rk-heun", 16, 90), ("crank-nicolson", 1024, 120)]
)
def test_double_precision_fits_a_block_at_any_size(name, n, architecture, nvrtc):
    text, threads = snls.kernel_source(setting(n)[0], SCHEMES[name]), min(n, 512)
    registers, shared, spilled = nvrtc.compile_for(architecture, text, threads).resources
    assert hardware.resident_blocks(hardware.ARCHITECTURES[architecture], threads, registers, shared)
    assert spilled or n < 2048  # so spills are seen where there are some


def test_a_gpu_newer_than_nvrtc_gets_ptx_and_one_too_old_is_told_what_to_install(nvrtc):
    text = snls.kernel_source(setting()[0], snls.Strang())
    image, resources = nvrtc.compile_for(990, text, 16)
    assert (b".entry snls_kernel" in image, image[-1], resources) == (True, 0, None)
    with pytest.raises(KernelError, match=r"this GPU is sm_35.*pip install"):
        nvrtc.compile_for(35, text, 16)


def test_nvcc_compiles_the_file_without_a_warning(nvcc, tmp_path):
    text = snls.kernel_source(setting(64)[0], snls.CrankNicolson(), target="cuda", dtype=torch.complex64, backward=True)
    (tmp_path / "step.cu").write_text(text)
    done = subprocess.run([nvcc, "-c", "step.cu"], cwd=tmp_path, capture_output=True, text=True)
    assert (done.returncode, done.stdout + done.stderr) == (0, "")


def test_the_text_is_the_same_in_any_process_and_needs_no_compiler():
    code = """
import sys, snls_torch as snls
print(snls.kernel_source(snls.SNLS(snls.Grid(16), 0.3, snls.RealNoise()), backward=True, dt=0.1), end="")
assert not {"llvmlite", "snls_torch.kernels.cuda.nvrtc"} & set(sys.modules)
"""
    printed = python("-c", code, env={**os.environ, "PYTHONHASHSEED": "7"}).stdout
    assert printed == snls.kernel_source(setting()[0], backward=True)


def test_a_recorded_path_is_read_and_not_drawn():
    equation, _ = setting()
    record = snls.BrownianPath().record(equation.grid, 0.01, 1e-3, 2)
    drawn, read = (snls.kernel_source(equation, snls.Strang(), path=path) for path in (None, record))
    assert [("Array draws" in text, "uniforms(" in text) for text in (drawn, read)] == [(False, True), (True, False)]


@pytest.mark.parametrize(
    ("n", "options", "cause"),
    [
        (100, {}, "powers of two from 16 to 2048, not for n = 100"),
        (4096, {}, "not for n = 4096"),
        (16, {"target": "cpu"}, 'target must be "cuda"'),
        (16, {"dtype": torch.float32}, "dtype must be torch.complex64 or"),
        (16, {"dt": -1}, "dt must be positive"),
        (16, {"scheme": Formula(lambda u, *_: u.cumsum(-1))}, "Formula uses the operation cumsum"),
        (2048, {"scheme": Formula(lambda u, *_: torch.fft.fft(torch.cat([u] * 4, -1))[..., :2048])}, "a row of 131072"),
    ],
)
def test_what_has_no_kernel_is_refused_by_name(n, options, cause):
    with pytest.raises(ValueError, match=cause):
        snls.kernel_source(snls.SNLS(snls.Grid(n)), **options)
