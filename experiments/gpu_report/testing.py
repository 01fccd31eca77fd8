"""The jobs that find and run the tests that need a GPU. Each test is a job, so that none can spoil the next."""

import hypothesis  # noqa: F401  (without it no test can be collected, and this names the cause)
import pytest

from .plan import Outcome, Status

FOLDER = "tests/gpu"
ALREADY_RUN = "tests/gpu/test_real.py::test_the_check_passes"
OPTIONS = ["--tb=short", "--no-header", "--color=no", "-qq", "-p", "no:cacheprovider", "-p", "no:faulthandler"]


class _Listener:
    """A plugin."""

    def __init__(self) -> None:
        self.names: list[str] = []
        self.reports: list[pytest.TestReport] = []

    def pytest_collection_finish(self, session: pytest.Session) -> None:
        self.names = [item.nodeid for item in session.items]

    def pytest_runtest_logreport(self, report: pytest.TestReport) -> None:
        self.reports.append(report)


def collect(keywords: str) -> Outcome:
    """Its value is the tests' names. A file that cannot be imported costs only its own."""
    listener = _Listener()
    selection = [FOLDER, "-m", "gpu", "-k", keywords, "--deselect", ALREADY_RUN]
    code = pytest.main([*selection, "--collect-only", *OPTIONS], [listener])
    if code == pytest.ExitCode.OK:
        return Outcome(Status.PASSED, listener.names)
    if code == pytest.ExitCode.NO_TESTS_COLLECTED:
        return Outcome(Status.UNFINISHED, [], f"no test matches {keywords!r}")
    return Outcome(Status.FAILED, listener.names, "pytest could not collect them all")


def run(name: str) -> Outcome:
    listener = _Listener()
    code = pytest.main([name, "--capture=no", *OPTIONS], [listener])
    for report in listener.reports:
        if report.failed:
            crash = getattr(report.longrepr, "reprcrash", None)
            return Outcome(Status.FAILED, cause=crash.message.partition("\n")[0] if crash else report.when or "")
        if report.skipped and isinstance(report.longrepr, tuple):
            return Outcome(Status.UNFINISHED, cause=report.longrepr[2])
    return Outcome(Status.FAILED, cause=f"pytest ended with {code!r}") if code else Outcome(Status.PASSED)
