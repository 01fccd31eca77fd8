"""The jobs that describe the machine, run `snls check`, and run the tests."""

import contextlib
import re
import subprocess
import tomllib

import torch

from .plan import Outcome, Status
from .worker import ROOT

GPU_QUERY = "--query-gpu=name,driver_version,memory.used,memory.total,utilization.gpu,power.limit,compute_mode"


def _print_output(*command: str) -> None:
    with contextlib.suppress(OSError, subprocess.TimeoutExpired):
        done = subprocess.run(command, capture_output=True, text=True, errors="replace", timeout=10)
        print(done.stdout, end="")


def machine() -> Outcome:
    """Its value is whether torch has a CUDA device."""
    from snls_torch.runs.check import describe_machine, installed

    _print_output("git", "log", "-1", "--format=commit %h")
    _print_output("nvidia-smi", GPU_QUERY, "--format=csv")  # before this process adds to the memory in use
    describe_machine(print)
    dependencies = tomllib.loads((ROOT / "pyproject.toml").read_text("utf-8"))["project"]["dependencies"]
    packages = [re.split(r"[^\w-]", requirement)[0] for requirement in dependencies]
    print(", ".join(map(installed, [*packages, "pytest", "hypothesis", "jax"])))
    return Outcome(Status.PASSED, torch.cuda.is_available())


def check() -> Outcome:
    from snls_torch.cli.check import check

    try:
        check()
    except ValueError as error:
        return Outcome(Status.FAILED, cause=str(error))
    return Outcome(Status.PASSED)
