"""The kernels as guests in a user's process."""

import os
import tracemalloc
from concurrent.futures import ThreadPoolExecutor

import pytest
import torch
from torch.utils.data import DataLoader, Dataset

import snls_torch as snls
from tests.support import gap, python, setting

AGREE = """
import torch, snls_torch as snls
for n in (20, 64, 512):
    grid = snls.Grid(n)
    equation, u = snls.SNLS(grid, noise=snls.RealNoise()), snls.initial.rough(grid, samples=2)
    fused, plain = (snls.solve(equation, u, 0.02, 0.01, backend=b).final for b in ("fused", "torch"))
    assert (fused - plain).abs().max() < 1e-12
"""


def run(_=None):
    return snls.solve(*setting(32, 16), 0.2, 0.01).final


class Runs(Dataset):
    __getitem__ = staticmethod(run)

    def __len__(self):
        return 2


@pytest.mark.parametrize("target", [{"NUMBA_CPU_NAME": "generic"}, {"SNLS_VECTOR_BITS": "512"}])
def test_other_cpus_are_correct_and_compile_once(target, tmp_path):
    environment = {**os.environ, **target, "NUMBA_CACHE_DIR": str(tmp_path)}
    assert "compiling" in python("-c", AGREE, env=environment).stderr
    assert "compiling" not in python("-c", AGREE, env=environment).stderr


def test_without_a_writable_folder_only_the_cache_is_lost():
    read_only = """
from numba.core import caching
def refuse(self):
    raise PermissionError
caching._CacheLocator.ensure_cache_path = refuse
"""
    assert "no cache folder is writable" in python("-c", read_only + AGREE).stderr


def test_importing_loads_no_heavy_library():
    code = "import sys, snls_torch as s; s.solve, s.SNLSLayer; print(*sys.modules)"
    assert not {"numba", "matplotlib", "pytorch_lightning"} & set(python("-c", code).stdout.split())


def test_the_thread_count_is_respected_and_changes_nothing(monkeypatch):
    from snls_torch.kernels import launch

    before, counts, results, together = torch.get_num_threads(), [], [], launch.run_together
    monkeypatch.setattr(launch, "run_together", lambda job, count: counts.append(count) or together(job, count))
    for threads in (1, 3):
        torch.set_num_threads(threads)
        results.append(run())
        assert torch.get_num_threads() == counts[-1] == threads
    torch.set_num_threads(before)
    assert torch.equal(*results)


def test_python_threads():
    with ThreadPoolExecutor(4) as pool:
        assert all(torch.equal(result, run()) for result in pool.map(run, range(8)))


@pytest.mark.parametrize("method", ["fork", "spawn"])
def test_data_loader_workers(method):
    expected = run()
    loader = DataLoader(Runs(), batch_size=None, num_workers=1, multiprocessing_context=method, timeout=120)
    assert [torch.equal(result, expected) for result in loader] == [True, True]


def test_ten_million_steps_take_constant_memory():
    equation, u = setting(4, None)
    snls.solve(equation, u, 1e-6, 1e-6, snls.Strang())
    tracemalloc.start()
    final = snls.solve(equation, u, 10.0, 1e-6, snls.Strang()).final
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 1e6
    assert gap(snls.mass(final, equation.grid), snls.mass(u, equation.grid)) < 1e-7
