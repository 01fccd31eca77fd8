import gc
import os
import re
import sys
from unittest import mock

import hypothesis
import pytest
import torch
from matplotlib.figure import Figure

from snls_torch.cli import main

gc.set_threshold(50_000)  # recording a step makes many small objects
hypothesis.settings.register_profile("quick", max_examples=25, deadline=None, derandomize=True, database=None)
hypothesis.settings.load_profile("quick")

if "PYTEST_XDIST_WORKER" in os.environ:  # the workers already fill the cores
    torch.set_num_threads(1)
    os.environ["OMP_NUM_THREADS"] = "1"


def pytest_collection_finish():
    gc.freeze()  # what has been imported stays, so no collection need walk it


@pytest.fixture(params=["torch", "fused"])
def backend(request):
    return request.param


@pytest.fixture(autouse=True)
def _seeded():
    torch.manual_seed(0)


@pytest.fixture
def set_threads():
    """`torch.set_num_threads`, undone when the test ends."""
    before = torch.get_num_threads()
    yield torch.set_num_threads
    torch.set_num_threads(before)


def blank_picture(run, *parts):
    """Reads all that a picture does, without Matplotlib's time and memory."""
    for draw in parts:
        draw(mock.Mock(), run)
    return Figure(figsize=(0.1, 0.1))


@pytest.fixture
def cli(monkeypatch, capsys):
    """Runs `snls ...` in this process. With `fails`, it must exit with one message that matches. See also `errors`.

    Pictures take most of a short run's time, so they are blank unless a test sets `draws`.
    """
    from snls_torch.io.pictures import plots

    picture = plots.picture
    monkeypatch.setattr(plots, "picture", lambda *given: (picture if run.draws else blank_picture)(*given))

    def run(*arguments, fails=None):
        words = [word for part in arguments for word in (part.split() if isinstance(part, str) else [str(part)])]
        monkeypatch.setattr(sys, "argv", ["snls", *words])
        with pytest.raises(SystemExit) as stop:
            main()
        output = capsys.readouterr()
        run.errors = output.err
        assert bool(stop.value.code) == (fails is not None), output.err
        assert fails is None or re.search(f"snls: error: .*{fails}", output.err, re.DOTALL), output.err
        return output.out

    run.draws = False
    return run
