"""What `snls check` does: describe this machine, and hold each of its devices' kernels against torch."""

import importlib.metadata
import math
import platform
import time
import warnings
from collections.abc import Callable, Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from .. import __version__
from ..equations.snls import SNLS
from ..kernels.cpu.machine import host
from ..kernels.cuda.target import SIZES
from ..kernels.errors import KernelError, loading
from ..model import initial
from ..model.grid import Grid
from ..model.noise import AdditiveNoise, ComplexNoise, Noise, RealNoise
from ..schemes.catalogue import named_scheme
from ..solver import backends
from ..solver.self_check import ALLOWED, gap
from ..solver.solve import solve


class Case(NamedTuple):
    scheme: str
    noise: Callable[..., Noise]
    n: int
    dtype: torch.dtype


class Run(NamedTuple):
    results: list[Tensor]  # on the CPU: the last states, and the gradients in the first, lam, kappa and V
    seconds: tuple[float, float]  # for one step of one sample: forward, and with the gradient


CASES = (
    Case("midpoint", RealNoise, 256, torch.complex64),
    Case("midpoint", AdditiveNoise, 64, torch.complex128),
    Case("gauss-splitting", ComplexNoise, 1024, torch.complex64),
    Case("crank-nicolson", RealNoise, 100, torch.complex128),
)
SAMPLES = {"cpu": 16, "cuda": 256}
STEPS, DT = 16, 1e-3
_ROW = "  {:<36}{:>8}{:>11}{:>20}{:>20}  {}"


def installed(package: str) -> str:
    try:
        return f"{package} {importlib.metadata.version(package)}"
    except importlib.metadata.PackageNotFoundError:
        return f"no {package}"


def _nvidia() -> Iterator[str]:
    yield f"torch for CUDA {torch.version.cuda}" if torch.version.cuda else "torch without CUDA"
    yield installed("cuda-bindings")
    try:
        if backends.has_bindings():
            with loading("NVIDIA's bindings"):
                from ..kernels.cuda import driver, nvrtc
            yield "NVRTC {}.{}".format(*nvrtc.version())
            if torch.cuda.device_count():
                yield "driver for CUDA {}.{}".format(*driver.version())
    except KernelError as error:
        yield str(error)


def _devices() -> dict[torch.device, str]:
    cpu = f"{host().cpu}, {host().vector_bits}-bit vectors, {torch.get_num_threads()} threads"
    found = {torch.device("cpu"): cpu}
    for index in range(torch.cuda.device_count() if torch.cuda.is_available() else 0):
        gpu = torch.cuda.get_device_properties(index)
        found[torch.device("cuda", index)] = (
            f"{gpu.name}, sm_{gpu.major}{gpu.minor}, {gpu.total_memory / 2**30:.0f} GiB"
        )
    return found


def _run(case: Case, device: torch.device, backend: str) -> Run:
    """The first pass builds what is needed, and the second is timed."""
    grid, samples, scheme = Grid(case.n), SAMPLES[device.type], named_scheme(case.scheme)
    values = initial.rough(grid, samples=samples, dtype=case.dtype), *torch.tensor([1.0, 0.5]).double(), grid.x.cos()
    u, lam, kappa, potential = inputs = [x.to(device, copy=True).requires_grad_() for x in values]
    equation = SNLS(grid, lam, case.noise(kappa=kappa), potential)
    for _ in range(2):
        start = time.perf_counter()
        final = solve(equation, u, STEPS * DT, DT, scheme, backend=backend, watch=False).final
        results, middle = [final.detach().cpu()], time.perf_counter()
        results += [x.cpu() for x in torch.autograd.grad((final.real**3).sum(), inputs)]
    return Run(results, ((middle - start) / STEPS / samples, (time.perf_counter() - start) / STEPS / samples))


def _microseconds(seconds: float) -> str:
    return f"{1e6 * seconds:{'.3g' if seconds < 1e-4 else ',.0f'}}"


def expects_kernel(grid: Grid, device: torch.device) -> bool:
    """Whether it is a fault if the shipped schemes do not run as kernels there."""
    kind = backends.processor(torch.empty(0, device=device))
    return kind == "cpu" or (kind == "cuda" and grid.n in SIZES and backends.has_bindings())


def _compare(case: Case, device: torch.device, on_cpu: dict[Case, Run]) -> tuple[str, bool]:
    """A line of the table, and whether all is well. A GPU must also give what the CPU gave, noise included."""
    name = f"{case.scheme}, n = {case.n}, {str(case.dtype).removeprefix('torch.')}"
    try:
        has_kernel = expects_kernel(Grid(case.n), device)
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Solving on the slower torch back end")
            warnings.filterwarnings("error", "Solving without CUDA graphs")
            ours, plain = _run(case, device, "fused" if has_kernel else "auto"), _run(case, device, "torch")
    except (ValueError, RuntimeError, UserWarning) as error:
        return f"  {name:<36}FAILED: {error}", False
    values, *gradients = map(gap, ours.results, plain.results)
    reference = (on_cpu.setdefault(case, plain) if device.type == "cpu" else on_cpu.get(case, plain)).results[0]
    gaps = [[values, gap(ours.results[0][: len(reference)], reference)], gradients]
    worst = [max(side, key=lambda x: math.inf if math.isnan(x) else x) for side in gaps]
    agrees = all(x <= ALLOWED[case.dtype] for x in worst)
    speeds = [" / ".join(map(_microseconds, pair)) for pair in zip(ours.seconds, plain.seconds, strict=True)]
    verdict = ("ok" if agrees else "DISAGREES") + ("" if has_kernel else " (torch, without a kernel)")
    return _ROW.format(name, *[f"{x:.0e}" for x in worst], *speeds, verdict), agrees


def describe_machine(say: Callable[[str], None]) -> None:
    """The versions and the devices."""
    packages = ", ".join(map(installed, ("torch", "numpy", "llvmlite")))
    say(f"snls_torch {__version__}, Python {platform.python_version()}, {packages}\n{platform.platform()}")
    say(", ".join(_nvidia()))
    devices = _devices()
    say("\n".join([f"{device}: {description}" for device, description in devices.items()]))
    if len(devices) == 1:
        say("CUDA devices: none")
    elif not backends.has_bindings():
        say(f"The CUDA kernels {backends.NEED_THE_EXTRA}.")


def check(say: Callable[[str], None]) -> int:
    """Says each line as soon as it is known. Returns the number of comparisons that failed."""
    describe_machine(say)
    on_cpu: dict[Case, Run] = {}
    failures = 0
    say("\nRelative differences of the fused back end from torch, and microseconds for one step of one sample:")
    for device in _devices():
        head = f"{device}, {SAMPLES[device.type]} samples", "values", "gradients", "fused / torch", "with the gradient"
        say("\n" + _ROW.format(*head, "").rstrip())
        for case in CASES:
            line, agrees = _compare(case, device, on_cpu)
            say(line)
            failures += not agrees
    return failures
