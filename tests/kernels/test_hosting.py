"""The kernels as guests in a user's process."""

import operator
import os
import signal
import threading
import tracemalloc
from concurrent.futures import ThreadPoolExecutor
from functools import partial

import pytest
import torch
from torch.utils.data import DataLoader

import snls_torch as snls
from snls_torch.kernels.cpu import driver
from snls_torch.runs.threads import one_thread_each
from tests.equations.models import MODELS, model
from tests.support import ROOT, gap, gradient_of_data, python, setting

AGREE = """
import snls_torch as snls
from tests.equations.models import MODELS, model
from tests.support import setting
for equation, u in (setting(20), setting(64), *map(model, MODELS)):
    fused, plain = (snls.solve(equation, u, 0.02, 0.01, backend=b).final for b in ("fused", "torch"))
    assert (fused - plain).abs().max() < 1e-12
"""


def run(_=None):
    return snls.solve(*setting(32, 16), 0.2, 0.01).final


def run_of(name):
    return snls.solve(*model(name, samples=32), 0.2, 0.01, backend="fused").final


def run_on_a_new_kernel():
    return snls.solve(*setting(37, 16), 0.2, 0.01, snls.Strang()).final


def test_nothing_is_written_so_a_read_only_home_is_enough(tmp_path):
    """Permissions do not bind the superuser, so every attempt to write fails as well."""
    refusing = """
import os, sys
def refuse(event, arguments):
    if event == "os.mkdir" or event == "open" and arguments[2] & (os.O_WRONLY | os.O_RDWR):
        print("tried to write", arguments)
        raise PermissionError
import h5py, torch  # h5py, which the tests' helpers load, opens /dev/null
sys.addaudithook(refuse)
"""
    tmp_path.chmod(0o555)
    folders = dict.fromkeys(("HOME", "XDG_CACHE_HOME"), str(tmp_path))
    done = python("-B", "-c", refusing + AGREE, env={**os.environ, **folders, "PYTHONPATH": str(ROOT)}, cwd=tmp_path)
    assert (done.stdout, done.stderr, list(tmp_path.iterdir())) == ("", "", [])


@pytest.mark.parametrize(("threads", "gradient"), [(1, False), (2, False), (2, True)])
def test_ctrl_c_ends_a_kernel_call_that_would_not_end(threads, gradient, monkeypatch, set_threads):
    equation, u = setting(32, 4)
    expected, launch = run(), driver.launch

    def endless(call, size, points, arguments, batch, marks, backward, *rest):
        if backward == gradient:
            threading.Timer(0.2, signal.raise_signal, [signal.SIGINT]).start()
            marks = (0, 10**13)
        launch(call, size, points, arguments, batch, marks, backward, *rest)

    set_threads(threads)
    monkeypatch.setattr(driver, "launch", endless)
    with pytest.raises(KeyboardInterrupt):
        gradient_of_data(equation, u, 0.02, 0.01, scheme=snls.Strang())
    monkeypatch.undo()
    assert torch.equal(run(), expected)


def test_importing_loads_no_heavy_library():
    code = "import sys, snls_torch as s; s.solve, s.SNLSLayer; print(*sys.modules)"
    assert not {"h5py", "llvmlite", "matplotlib", "pytorch_lightning"} & set(python("-c", code).stdout.split())


@pytest.mark.parametrize("name", MODELS)
def test_the_thread_count_is_respected_and_changes_nothing(name, monkeypatch, set_threads):
    jobs, results, pool = [], [], driver._pool()
    monkeypatch.setattr(driver, "_pool", lambda: jobs.append(1) or pool)
    for threads in (1, 3):
        set_threads(threads)
        jobs.clear()
        results.append(run_of(name))
        assert torch.get_num_threads() == 1 + len(jobs) == threads
    assert torch.equal(*results)


def test_python_threads_build_and_share_a_kernel():
    def fresh(_):
        return gradient_of_data(*setting(48, 16), 0.2, 0.01, scheme=snls.GaussSplitting())

    with ThreadPoolExecutor(4) as pool:
        assert all(torch.equal(result, fresh(0)) for result in list(pool.map(fresh, range(8))))
        assert all(torch.equal(result, run()) for result in pool.map(run, range(8)))


@pytest.mark.parametrize("method", ["fork", "spawn"])
def test_data_loader_workers(method):
    """The worker calls each job. The second needs a kernel that the parent lacks."""
    expected, jobs = run(), [run, run_on_a_new_kernel, *(partial(run_of, name) for name in MODELS)]
    loader = DataLoader(
        jobs, batch_size=None, collate_fn=operator.call, num_workers=1, multiprocessing_context=method, timeout=120
    )
    first, *others = loader
    assert torch.equal(first, expected)
    for found, job in zip(others, jobs[1:], strict=True):
        assert torch.equal(found, job())


def test_ten_million_steps_take_constant_memory():
    equation, u = setting(4, None)
    snls.solve(equation, u, 1e-6, 1e-6, snls.Strang())
    tracemalloc.start()
    final = snls.solve(equation, u, 10.0, 1e-6, snls.Strang()).final
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 1e6
    assert gap(snls.mass(final, equation.grid), snls.mass(u, equation.grid)) < 1e-7


def test_a_new_worker_rounds_its_first_transform_as_one_thread_does():
    u = torch.randn(512, 16, dtype=torch.float64)
    with one_thread_each() as pool:
        assert torch.equal(pool.submit(torch.fft.fft, u).result(), torch.fft.fft(u))
