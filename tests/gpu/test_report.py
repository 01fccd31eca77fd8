"""`python -m experiments.gpu_report`, end to end on the stand-in, and with workers that let it down."""

import re
import signal
import sys
import time

import pytest
import typer
from typer.testing import CliRunner

from experiments.gpu_report import __main__ as command
from experiments.gpu_report import plan, worker
from experiments.gpu_report.plan import Case, Size, Status

# Jobs that need no torch. The first argument says what `snls check` does.
FAKE_JOBS = """
import os, signal, sys, time, types
from experiments.gpu_report import jobs
from experiments.gpu_report.plan import Outcome, Status, Timing

def check():
    print("the first line")
    exec(sys.argv[1])
    return Outcome(Status.PASSED)

def hanging():
    time.sleep(60)

def measure(case, contestant):
    return Outcome(Status.PASSED, Timing(1e-6 * case.steps * len(contestant), 0.5, 0.0, "kernels"))

fake = types.SimpleNamespace(check=check, measure=measure, machine=lambda: Outcome(Status.PASSED, True))
fake.collect = lambda keywords: Outcome(Status.PASSED, ["a.py::test[1]", "a.py::test[2]", "b.py::test"])
fake.run = lambda name: Outcome(Status.PASSED)
sys.modules.update({f"experiments.gpu_report.{name}": fake for name in ("checks", "testing", "timing")})
jobs.serve()
"""


@pytest.fixture
def report(tmp_path):
    """Runs the command, and gives its exit status, what it printed, and the report."""

    def run(*options):
        app = typer.Typer(rich_markup_mode=None)
        app.command()(command.main)
        out = tmp_path / "report.md"
        done = CliRunner().invoke(app, ["--out", str(out), *options], catch_exceptions=False)
        return done.exit_code, done.output, out.read_text("utf-8") if out.exists() else None

    return run


@pytest.fixture
def faked(report, monkeypatch):
    def run(check, *options):
        monkeypatch.setattr(worker, "COMMAND", [sys.executable, "-c", FAKE_JOBS, check])
        return report("--processes", "2", *options)

    return run


def cells(text, section, start):
    """The rest of the row of that section's table that starts so."""
    line = re.search(rf"^\| {re.escape(start)} \|(.*)\|$", text.partition(f"### {section}")[2], re.MULTILINE)[1]
    return [cell.strip() for cell in line.split("|")]


@pytest.mark.usefixtures("_pretending")
def test_it_goes_on_past_a_lost_context_a_wrong_result_and_a_lack_of_memory(report, monkeypatch):
    pytest.importorskip("jax")
    cases = [
        Case("strang", Size((8,), 2), "complex128", False, 2),
        Case("strang", Size((10,), 2), "complex128", False, 2),
        Case("midpoint", Size((4, 6), 1), "complex64", False, 2),
        Case("strang", Size((16,), 2), "complex64", False, 2),
        Case("midpoint", Size((12,), 2), "complex64", True, 1),
        Case("strang", Size((4, 6), 1), "complex128", True, 2),
    ]
    monkeypatch.setattr(command, "cases_for", lambda sizes: cases)
    monkeypatch.setattr(worker, "COMMAND", [sys.executable, "-m", "tests.gpu.pretend", "tests/gpu/reporting.py"])
    tests = "test_each_size and 32 or test_a_sample_is_the_same_in_any_batch"
    status, printed, text = report("--processes", "1", "--tests", tests, "--seconds", "4000")
    assert (status, "Something FAILED" in printed) == (1, True)
    assert "cuda:0: Stand-in, sm_80" in text.partition("## snls check")[0]
    assert "Everything agrees." in text
    assert "test_each_size` | 1 failed |" in text
    assert "DeviceLost" in text
    assert "in_any_legs` | 1 passed |" in text

    def kinds(*row):
        return [re.sub(r"^[\d,.e+-]+$", "number", cell) for cell in cells(text, *row)[1:]]

    timed = ["number"] * 2
    assert kinds("Forward", "strang | 8 | 2 | complex128") == ["graphs", *timed, *["**FAILED**"] * 2, *timed]
    assert kinds("Forward", "strang | 10 | 2 | complex128") == ["graphs", *timed, *["unfinished"] * 2, *timed]
    assert "one-dimensional" in kinds("Forward", "midpoint | 4 x 6 | 1 | complex64")[0]
    assert kinds("Forward", "strang | 16 | 2 | complex64") == ["kernels", *timed * 3]
    assert kinds("With the gradient", "midpoint | 12 | 2 | complex64") == ["graphs", *timed * 3]
    assert kinds("With the gradient", "strang | 4 x 6 | 1 | complex128") == ["graphs", *timed * 3]
    assert "it differs from our torch back end" in text
    assert "out of memory" in text


def test_by_default_it_times_two_schemes_two_precisions_and_four_sizes_both_ways(faked):
    status, _, text = faked("pass")
    assert (status, "**Everything passed: 146 passed.**" in text) == (0, True)
    for section in ("Forward", "With the gradient"):
        for size in ("256 | 4,096", "2,048 | 256", "131,072 | 1", "512 x 512 | 1"):
            found = cells(text, section, f"strang | {size} | complex64")
            assert found == ["64", "kernels", *[str(len(name)) for name in plan.CONTESTANTS], "1.75"]


@pytest.mark.parametrize(
    ("fault", "hangs_after", "status", "words"),
    [("os.abort()", 50, 1, "its process died"), ("hanging()", 50, 3, "in hanging"), ("hanging()", 1, 1, "it may hang")],
)
def test_a_crash_or_a_hang_costs_only_its_own_job(fault, hangs_after, status, words, faked, monkeypatch):
    monkeypatch.setattr(worker, "HANGS_AFTER", hangs_after)
    began = time.monotonic()
    found, _, text = faked(fault, "--size", "16:1", "--seconds", "10")
    assert time.monotonic() - began < 10
    assert (found, "45 passed" in text) == (status, True)
    assert words in text
    assert "the first line" in text


def test_the_time_limit_holds_when_nothing_answers(report, monkeypatch):
    monkeypatch.setattr(worker, "COMMAND", [sys.executable, "-c", "import time; time.sleep(60)"])
    began = time.monotonic()
    status, _, text = report("--seconds", "1")
    assert time.monotonic() - began < 3
    assert (status, "not run" in text) == (3, True)


def test_an_interrupt_loses_nothing(faked, request):
    before = signal.signal(signal.SIGINT, signal.default_int_handler)  # a job in the background ignores it
    request.addfinalizer(lambda: signal.signal(signal.SIGINT, before))
    status, printed, text = faked("os.kill(os.getppid(), signal.SIGINT); hanging()")
    assert (status, "Interrupted" in printed) == (130, True)
    assert "the first line" in text
    assert "was interrupted" in text


def test_without_a_gpu_it_says_so_and_writes_nothing(report, monkeypatch):
    monkeypatch.setitem(worker.ENVIRONMENT, "CUDA_VISIBLE_DEVICES", "")
    status, printed, text = report()
    assert (status, text) == (2, None)
    assert "torch finds no CUDA device" in printed


@pytest.mark.parametrize("size", ["256", "256:0", "x:1", "15:1", "2x2x2x2:1"])
def test_a_bad_size_is_refused(size, report):
    status, printed, _ = report("--size", size)
    assert (status, repr(size) in printed) == (2, True)


def test_a_missing_package_is_named_and_is_no_failure(monkeypatch):
    code = "import sys; sys.modules.update(hypothesis=None, torch=None)"
    code += "; from experiments.gpu_report import jobs; jobs.serve()"
    monkeypatch.setattr(worker, "COMMAND", [sys.executable, "-c", code])
    with worker.Worker() as child:
        outcome = child.run(60, "testing.collect", "")
    assert (outcome.status, outcome.cause) == (Status.UNFINISHED, "hypothesis is not installed")
