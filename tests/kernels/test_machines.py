"""Other CPUs' vectors, and what makes a kernel compile."""

import dataclasses
import re

import pytest
import torch

import snls_torch as snls
from snls_torch.kernels import kernel
from snls_torch.kernels.cpu import machine as machines
from snls_torch.kernels.cpu.machine import Machine, host
from snls_torch.kernels.cpu.target import Cpu, Kernel
from tests.kernels.differential import cpu_with
from tests.support import SCHEMES, Formula, assert_back_ends_agree, gradient_of_data, setting


@pytest.fixture
def use(monkeypatch):
    return lambda machine: monkeypatch.setattr(machines, "host", lambda: machine)


@pytest.mark.parametrize("bits", [128, 256, 512, "plain"])
def test_every_width_is_correct_here(bits, use):
    """LLVM splits vectors that are wider than this CPU's. The plain CPU has no fused multiply-add on x86."""
    use(Machine(host().target.triple, "generic", "", 128) if bits == "plain" else cpu_with(bits))
    assert_back_ends_agree(SCHEMES["midpoint"], 512)
    assert_back_ends_agree(SCHEMES["gauss-splitting"], 20)
    assert_back_ends_agree(SCHEMES["strang"], 128, torch.complex64)


def test_a_width_that_does_not_exist_is_refused(monkeypatch):
    monkeypatch.setenv("SNLS_VECTOR_BITS", "100")
    with pytest.raises(ValueError, match="must be 128, 256 or 512"):
        host.__wrapped__()


@pytest.mark.parametrize(
    ("target", "instruction"),
    [
        (("x86_64-unknown-linux-gnu", "skylake-avx512", "", 512), r"vfmadd\w+pd.*%zmm"),
        (("x86_64-unknown-linux-gnu", "haswell", "", 256), r"vfmadd\w+pd.*%ymm"),
        (("aarch64-unknown-linux-gnu", "neoverse-n1", "+neon", 128), r"fmla\s+v\d+\.2d"),
    ],
)
def test_both_passes_compile_for_other_cpus(target, instruction, use, monkeypatch):
    machine, listings = Machine(*target), []
    monkeypatch.setattr(machine, "link", lambda module: listings.append(machine.target.emit_assembly(module)))
    monkeypatch.setattr(machine, "address", lambda name: 0)
    monkeypatch.setattr(Kernel, "__call__", lambda self, launch: None)
    use(machine)
    gradient_of_data(*setting(64), 0.02, 0.01)
    steps = sorted(listings, key=len)[-2:]
    assert len([key for key in kernel._programs if key[0] == Cpu(machine)]) == 2
    assert all(re.search(instruction, step) for step in steps)


@pytest.mark.parametrize("name", ["midpoint", "averaged", "gauss-splitting", "crank-nicolson", "rk-heun", "own"])
def test_numbers_and_batches_compile_nothing(name):
    def run(dt, lam, kappa, exponent, samples, length=2 * torch.pi, **limits):
        noise = snls.RealNoise(snls.spectra.PowerLaw(exponent), kappa)
        equation, u = setting(16, samples, length, lam=lam, noise=noise)
        scheme = SCHEMES.get(name) or Formula(lambda u, w, s, *_: u * torch.exp(-1j * (w + s + 0.37 * dt)))
        scheme = dataclasses.replace(scheme, **limits) if name in ("midpoint", "averaged") else scheme
        gradient_of_data(equation, u / 100, 3 * dt, dt, scheme=scheme, backend="fused")
        return len(kernel._programs)

    known = run(1e-3, 1.0, 1.0, 2, 2)
    assert run(0.5, 0.0, 0.01, 1, 1) == known  # the averaged and general maps have more terms at this step
    assert run(1e-7, torch.tensor([-1.0, 2, 3]), torch.tensor([0.0, 1, 2]), 3, 3, 11.0, tol=1e-9) == known
