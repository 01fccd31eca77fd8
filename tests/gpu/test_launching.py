"""From `solve` down to the driver, and every way in which that can fail."""

import sys
import time
from concurrent.futures import ThreadPoolExecutor

import pytest
import torch

import snls_torch as snls
from snls_torch.kernels.errors import DeviceLost
from snls_torch.solver import backends
from snls_torch.solver.fused_engine import FusedEngine
from snls_torch.solver.problem import Problem
from snls_torch.solver.self_check import disagreement
from tests.gpu import driver as codes
from tests.support import ROOT, Formula, gap, gradient_of_data, gradients, python, setting, silence


def run(backend="auto", steps=3, scheme=None, **options):
    """The back end that it names, and the states beside their gradient."""
    equation, u = setting()
    u, scheme = u.requires_grad_(), scheme or snls.Strang()
    solution = snls.solve(equation, u, steps * 0.01, 0.01, scheme, backend=backend, **options)
    return solution.stats.backend, torch.cat([solution.final.detach(), *gradients(solution.u, [u])])


def assert_falls_back(cause, name="torch"):
    with pytest.raises(ValueError, match=f"The fused back end cannot run this: .*{cause}"):
        run("fused")
    with pytest.warns(UserWarning, match=f"slower torch back end: .*{cause}") as caught:
        found = run()
    with silence():
        again, (_, expected) = run(), run("torch")
    assert (len(caught), found[0], again[0]) == (1, name, name)
    assert max(gap(found[1], expected), gap(again[1], expected)) < 1e-12


def test_a_kernel_is_checked_once_and_then_a_whole_run_is_one_launch_each_way(driver):
    with silence():
        assert run()[0] == "fused"
    assert [(launch.blocks, launch.threads) for launch in driver.launches] == [(3, 16), (2, 16)] * 2
    driver.calls.clear()
    found = run(steps=200, save_at=[0.5, 1.0, 2.0])[1]
    one = ["cuCtxPushCurrent", "cuLaunchKernel", "cuCtxPopCurrent", "cuCtxPushCurrent", *["cuStreamQuery"] * 2]
    assert driver.calls == [*one, "cuCtxPopCurrent"] * 2
    assert gap(found, run("torch", steps=200, save_at=[0.5, 1.0, 2.0])[1]) < 1e-10


@pytest.mark.parametrize(("kept", "launches", "waits"), [(2**24, 3, 2), (32 * 140, 7, 4)])
def test_a_scheme_with_no_inverse_is_replayed_in_as_few_pieces_as_fit(kept, launches, waits, driver, monkeypatch):
    monkeypatch.setattr("snls_torch.solver.cuda_engine.KEPT_POINTS", kept)
    options = {"scheme": Formula(lambda u, w, s, *_: u * torch.exp(-1j * (w + s * u.abs()))), "watch": False}
    run(**options)
    driver.calls.clear()
    found = run(steps=300, save_at=[0.07, 2.9, 3.0], **options)[1]
    assert (driver.calls.count("cuLaunchKernel"), driver.calls.count("cuStreamQuery") / 2) == (launches, waits)
    assert gap(found, run(steps=300, save_at=[0.07, 2.9, 3.0], gradient="unrolled", **options)[1]) < 1e-11


def test_the_current_stream_is_used_by_each_thread(driver):
    run()
    with torch.cuda.stream(side := torch.cuda.Stream()), ThreadPoolExecutor(1) as other:
        assert torch.equal(run()[1], other.submit(run).result()[1])
    assert [launch.stream for launch in driver.launches[-4:]] == [side.cuda_stream] * 2 + [codes.LEGACY_STREAM] * 2


@pytest.mark.parametrize("architecture", [75, 86, 990])
def test_the_code_is_for_the_device(architecture, driver):
    driver.architectures = [architecture]
    assert run("fused")[0] == "fused"
    assert {launch.image.architecture for launch in driver.launches} == {architecture}


@pytest.mark.parametrize(
    ("call", "code", "name"),
    [
        ("cuInit", codes.NO_DEVICE, "NO_DEVICE"),
        ("cuDeviceGet", codes.INVALID_DEVICE, "INVALID_DEVICE"),
        ("cuDeviceGetAttribute", codes.INVALID_VALUE, "INVALID_VALUE"),
        ("cuDevicePrimaryCtxRetain", codes.OUT_OF_MEMORY, "OUT_OF_MEMORY"),
        ("cuCtxPushCurrent", codes.INVALID_CONTEXT, "INVALID_CONTEXT"),
        ("cuModuleLoadData", codes.NO_BINARY_FOR_GPU, "NO_BINARY_FOR_GPU"),
        ("cuModuleGetFunction", codes.NOT_FOUND, "NOT_FOUND"),
        ("cuLaunchKernel", codes.OUT_OF_RESOURCES, "LAUNCH_OUT_OF_RESOURCES"),
        ("cuStreamQuery", codes.UNKNOWN, "UNKNOWN"),
    ],
)
def test_a_call_that_fails(call, code, name, driver):
    driver.failures[call] = code
    assert_falls_back(f"{call} gave CUDA_ERROR_{name}")


@pytest.mark.parametrize("limit", [{"registers": 2**11}, {"shared": 1024}, {"threads": 16}])
def test_a_kernel_that_does_not_fit(limit, driver):
    driver.limits = limit
    assert_falls_back("LAUNCH_OUT_OF_RESOURCES")
    assert "too many threads or registers" in driver.refused.pop()


@pytest.mark.parametrize(("fault", "refusal"), [("type", "the kernel's types"), ("address", "torch's live memory")])
def test_the_stand_in_refuses_wrong_arguments(fault, refusal, driver, monkeypatch):
    from snls_torch.kernels.cuda import interface, launch

    def filled(kind, *words):
        if kind is interface.Array:
            kind, words = (interface.Stream, words) if fault == "type" else (kind, (4096, *words[1:]))
        return interface.filled(kind, *words)

    monkeypatch.setattr(launch, "filled", filled)
    assert_falls_back("INVALID_VALUE")
    assert refusal in driver.refused.pop()


def test_a_kernel_that_does_not_compile(driver, nvrtc, monkeypatch):
    compile_for = nvrtc.compile_for
    monkeypatch.setattr(nvrtc, "compile_for", lambda arch, text, threads: compile_for(arch, text + "nonsense", threads))
    assert_falls_back("NVRTC did not compile the kernel .*error")


def test_a_driver_older_than_nvrtc(driver):
    driver.version = 11080
    assert_falls_back("this driver, for CUDA 11, cannot load. Update the driver")


def test_a_library_that_cannot_be_found(driver, nvrtc, monkeypatch):
    from cuda.pathfinder import DynamicLibNotFoundError

    def missing():
        raise DynamicLibNotFoundError('Failure finding "libnvrtc.so"')

    monkeypatch.setattr(nvrtc.nvrtc, "nvrtcVersion", missing)
    assert_falls_back("NVRTC could not be loaded .*libnvrtc")


def test_without_the_extra_one_message_says_how_to_go_faster(driver, monkeypatch):
    monkeypatch.setitem(sys.modules, "cuda", None)
    monkeypatch.setattr(backends, "has_bindings", backends.has_bindings.__wrapped__)
    assert_falls_back(r"pip install '.\[cuda\]'")
    assert set(driver.calls) == {"empty_cache", "capture", "replay"}


@pytest.mark.parametrize(
    ("before", "after", "cause", "name"),
    [
        ("0.5 * ", "0.5000001 * ", "by .* in the states", "torch"),
        ("Word(stream.key1) << 32 | ", "", "in the states", "torch"),  # the seed of the run itself would not show this
        (
            "now.between = job.marks[now.mark] < now.step",
            "now.between = !job.backward * (job.marks[now.mark] < now.step)",
            "in the gradient of the state",
            "fused",
        ),
    ],
    ids=["slightly", "in the noise", "only backwards"],
)
def test_a_kernel_that_disagrees(before, after, cause, name, driver):
    driver.edit = lambda text: text.replace(before, after)
    assert_falls_back(f"its kernel differs from torch .*{cause}", name)


def test_a_wrong_gradient_of_a_coefficient_is_noticed_whatever_the_data(driver):
    driver.edit = lambda text: text.replace("+ 0] += s", "+ 0] -= s")
    equation, u = setting(lam=(lam := torch.ones((), requires_grad=True)))
    final = snls.solve(equation, 0 * u, 0.01, 0.01, snls.Strang(), backend="fused").final
    with pytest.raises(ValueError, match=r"differs from torch by 1\.2e\+00 in the gradient of lam"):
        gradients(final, [lam])


def test_a_loose_tolerance_or_few_iterations_raise_no_false_alarm(driver):
    driver.compiles, (equation, u) = False, setting()
    scheme = snls.CrankNicolson(tol=1e-2, max_iterations=2)
    assert snls.solve(equation, u / 10, 0.01, 0.01, scheme, backend="fused").stats.max_iterations.max() <= 2


@pytest.mark.parametrize("dtype", [torch.complex64, torch.complex128])
@pytest.mark.parametrize(("n", "dt", "terms"), [(2048, 1e-7, []), (16, 0.01, [snls.terms.Quintic(1e12)])])
def test_a_fine_grid_or_a_coefficient_in_other_units_raises_no_false_alarm(n, dt, terms, dtype):
    """The trial is the same for the CPU's kernels, which are quicker to run here."""
    equation, u = setting(n, terms=terms, noise=snls.AdditiveNoise())
    problem = Problem(equation, u.to(dtype), snls.ResonanceMidpoint(), snls.BrownianPath(), 0.0, dt, 1)
    assert [disagreement(problem, FusedEngine, names) for names in (None, ["coefficient lam"])] == [None, None]


def test_a_launch_that_fails_later_loses_nothing(driver):
    run()
    fail = snls.Observer(lambda t, u: driver.failures.update({"cuLaunchKernel": codes.OUT_OF_MEMORY} if t else {}), 2)
    with pytest.warns(UserWarning, match="OUT_OF_MEMORY"):
        name, found = run(steps=6, observers=[fail])
    assert (name, len(driver.launches)) == ("torch", 5)
    assert gap(found, run("torch", steps=6)[1]) < 1e-12
    driver.failures.clear()
    assert run()[0] == "fused"


def test_a_crash_is_not_passed_off_as_something_that_torch_could_take_over(driver):
    driver.edit = lambda text: text.replace("++now.done;", "*static_cast<volatile int*>(nullptr) = 0;")
    with pytest.raises(DeviceLost, match=r'ILLEGAL_ADDRESS.*backend="torch"'):
        run()
    driver.crash = None


def test_under_a_watchdog_a_long_run_is_cut_into_launches_that_give_the_same_bits(driver, monkeypatch):
    expected = run(steps=40, save_at=[0.13, 0.4])[1]
    from snls_torch.kernels.cuda import driver as calls
    from snls_torch.kernels.cuda import launch

    calls.gpu.cache_clear()
    driver.watchdog = True
    monkeypatch.setattr(launch, "FIRST_POINT_STEPS", 64)
    for seconds, launches in ((0.0, 2 * (1 + 37)), (1e6, 2 * 3)):  # as if the GPU were very slow, or very fast
        monkeypatch.setattr(launch, "SECONDS_PER_LAUNCH", seconds)
        driver.launches.clear()
        assert torch.equal(run(steps=40, save_at=[0.13, 0.4])[1], expected)
        assert sum(launch.blocks == 2 for launch in driver.launches) == launches


def test_ctrl_c_ends_a_kernel_that_would_not_end(driver, monkeypatch):
    expected, sleep, (equation, u) = run()[1], time.sleep, setting()

    def interrupted(_):
        monkeypatch.setattr(time, "sleep", sleep)
        sleep(0.2)
        raise KeyboardInterrupt

    driver.in_background = True
    monkeypatch.setattr(time, "sleep", interrupted)
    with pytest.raises(KeyboardInterrupt):
        snls.solve(equation, u, 1e10, 0.01, snls.Strang(), watch=False)
    driver.in_background = False
    assert (driver.streams, driver.calls[-2:]) == ({}, ["cuStreamDestroy", "cuCtxPopCurrent"])
    assert torch.equal(run()[1], expected)


def test_an_empty_batch_launches_nothing(driver):
    equation, u = setting()
    assert gradient_of_data(equation, u[:0], 0.02, 0.01, scheme=snls.Strang()).shape == (0, 16)
    assert [launch.blocks for launch in driver.launches] == [3]


@pytest.mark.usefixtures("_pretending")
def test_unchanged_programs_on_the_second_of_two_devices(tmp_path):
    assert "Everything agrees" in python("-m", "tests.gpu.pretend", "tests/gpu/programs.py", tmp_path, cwd=ROOT).stdout
