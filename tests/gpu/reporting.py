"""A worker of the GPU report, with planted faults. `pretend.py` runs this, and gives it the `driver`."""

import torch

import snls_torch as snls
from experiments.benchmarks import peers
from experiments.gpu_report import jobs, timing
from snls_torch.runs import check

driver = globals()["driver"]
driver.compiles = False
check.CASES = [check.Case("strang", snls.RealNoise, 12, torch.complex128)]
check.SAMPLES = {"cpu": 2, "cuda": 2}
check.STEPS = 1
timing.JAX_PLATFORM = "cpu"
timing.TURN = 1e-9
eager_strang = peers.eager_strang


def crashing_on_32_points(text):
    return text.replace("++now.done;", "*static_cast<volatile int*>(nullptr) = 0;") if "THREADS = 32," in text else text


def faulty_on_8_and_10_points(like, dt):
    if like.shape[1:] == (10,):
        raise torch.OutOfMemoryError("CUDA out of memory.")
    return eager_strang(like, 2 * dt if like.shape[1:] == (8,) else dt)


driver.edit = crashing_on_32_points
peers.eager_strang = faulty_on_8_and_10_points
jobs.serve()
