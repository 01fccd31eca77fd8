"""When graphs are kept, shared and thrown away."""

import itertools
import time
from concurrent.futures import ThreadPoolExecutor

import pytest
import torch

import snls_torch as snls
from snls_torch.solver import graph_cache
from tests.gpu import streams
from tests.support import gap, gradients, setting, silence


def final(samples=2, backend="auto", scale=1.0, **options):
    equation, u = setting(12, samples)
    u = (scale * u).requires_grad_()
    return snls.solve(equation, u, 0.02, 0.01, snls.Strang(), backend=backend, watch=False, **options).final, u


def replays_rightly(driver, **options):
    driver.calls.clear()
    with silence():
        found = final(**options)[0]
    return "replay" in driver.calls and gap(found, final(backend="torch")[0]) < 1e-14


def test_a_backward_pass_in_its_own_thread_takes_no_room_from_other_settings(driver):
    with ThreadPoolExecutor(1) as autograd:  # as for tensors on a GPU
        for _ in range(2):
            driver.calls.clear()
            for samples in range(1, 10):
                end, start = final(samples)
                autograd.submit(gradients, end, [start]).result()
    assert set(driver.calls) == {"replay"}


@pytest.mark.parametrize("limit", [{"MOST_SETTINGS": 2}, {"MOST_KEPT_POINTS": 12 * 5}])
def test_the_setting_that_was_unused_for_longest_makes_room(limit, driver, monkeypatch):
    monkeypatch.setattr(graph_cache, *limit.copy().popitem())
    captures = []
    for samples in (1, 2, 1, 3, 1, 2):
        driver.calls.clear()
        final(samples)
        captures.append(driver.calls.count("capture"))
    assert captures == [1, 1, 0, 1, 0, 1]


def test_threads_capture_one_at_a_time_and_do_not_mix_their_inputs(driver, monkeypatch):
    def slowed(method):
        def slow(graph, *arguments, **options):
            time.sleep(0.02)  # the other threads get their turn
            return method(graph, *arguments, **options)

        return slow

    for name in ("capture_end", "replay"):
        monkeypatch.setattr(streams._Graph, name, slowed(getattr(streams._Graph, name)))
    tasks = [(2, 1.0), (3, 1.0), (2, 0.5), (3, 0.5)]
    with ThreadPoolExecutor(4) as pool, silence():
        results = list(pool.map(lambda task: final(task[0], scale=task[1])[0], tasks))
    for found, (samples, scale) in zip(results, tasks, strict=True):
        assert gap(found, final(samples, "torch", scale)[0]) < 1e-14


def test_cached_memory_is_given_back_before_a_capture(driver):
    final()
    assert driver.calls == ["empty_cache", "capture", "replay", "replay"]


@pytest.mark.parametrize(
    "error", [torch.OutOfMemoryError("CUDA out of memory."), RuntimeError("cuFFT error: CUFFT_ALLOC_FAILED")]
)
@pytest.mark.parametrize("is_hidden", [False, True])
def test_a_lack_of_memory_frees_the_graphs_and_costs_one_solve(error, is_hidden, driver, monkeypatch):
    def lacking(graph):
        capture_end(graph)
        try:
            raise error
        finally:
            if is_hidden:
                raise RuntimeError("CUDA error: operation failed due to a previous error during capture")

    capture_end = streams._Graph.capture_end
    final(samples=3)
    with monkeypatch.context() as patch:
        patch.setattr(streams._Graph, "capture_end", lacking)
        with pytest.warns(UserWarning, match="without CUDA graphs.*too little free memory"):
            assert torch.equal(final()[0], final(backend="torch")[0])
    assert replays_rightly(driver)
    driver.calls.clear()
    final(samples=3)
    assert "capture" in driver.calls


def other_transforms(count):
    for n in range(100, 100 + count):
        torch.fft.fft(torch.zeros(n, dtype=torch.complex64))


def cleared_and_filled_again(cache):
    cache.clear()
    final(backend="torch")  # new plans for the same shapes
    other_transforms(20)


def shrunk_for_a_while(cache):
    capacity = cache.max_size
    cache.max_size = 1
    cache.max_size = capacity


def overrun_and_enlarged(cache):
    cache.max_size = cache.size
    other_transforms(cache.size - 1)
    cache.max_size = 100


@pytest.mark.parametrize(
    "lose_plans", [streams.PlanCache.clear, cleared_and_filled_again, shrunk_for_a_while, overrun_and_enlarged]
)
def test_no_graph_outlives_its_plans(lose_plans, driver):
    with driver.torch.plans as cache:
        final()
        final()  # whose replays do not count as a use of their plans
        lose_plans(cache)
        assert replays_rightly(driver)
        other_transforms(3)  # which cost no plan of ours
        assert replays_rightly(driver)
        assert "capture" not in driver.calls


def test_plans_may_be_lost_within_a_solve_and_before_its_backward_pass(driver):
    with driver.torch.plans as cache:
        assert replays_rightly(driver, observers=[snls.Observer(lambda t, u: cache.clear(), every=1)])
        results = []
        for backend in ("torch", "auto", "auto"):
            end, start = final(backend=backend)
            cache.clear()
            results += gradients(end, [start])
    assert gap(results[-1], results[0]) < 1e-13


@pytest.mark.parametrize("capacity", [0, 2, 20])
def test_a_full_cache_of_plans_leaves_the_work_to_plain_torch_until_it_has_room(capacity, driver):
    with driver.torch.plans as cache:
        final()
        cache.max_size = capacity
        other_transforms(20)
        with pytest.warns(UserWarning, match="without CUDA graphs.*cuFFT plans is full"):
            assert torch.equal(final()[0], final(backend="torch")[0])
        cache.max_size = 100
        assert replays_rightly(driver)


def test_settings_are_captured_on_streams_of_their_own(driver, monkeypatch):
    """Freeing a graph frees cuBLAS's workspace for its stream."""
    first, second = torch.cuda.Stream(), torch.cuda.Stream()
    monkeypatch.setattr(torch.cuda, "Stream", itertools.cycle([first, first, second]).__next__)
    with silence():
        final(1)
        final(2)
    with pytest.warns(UserWarning, match="without CUDA graphs.*streams"):
        final(3)
