"""The other end of a `Worker`: it reads jobs from its input, and writes their outcomes to its output."""

import faulthandler
import importlib
import os
import pickle
import sys
import time
import traceback
from typing import NoReturn

from .plan import Outcome, Status


def _attempt(job: str, arguments: tuple[object, ...]) -> Outcome:
    module, function = job.split(".")
    try:
        return getattr(importlib.import_module(f"{__package__}.{module}"), function)(*arguments)
    except Exception as error:
        traceback.print_exc()
        cause = f"{type(error).__name__}: {error}".strip().partition("\n")[0]
        if isinstance(error, ModuleNotFoundError):
            return Outcome(Status.UNFINISHED, cause=f"{error.name} is not installed")
        if isinstance(error, MemoryError) or "out of memory" in str(error).lower():  # as torch and JAX both say
            return Outcome(Status.UNFINISHED, cause="out of memory")
        return Outcome(Status.FAILED, cause=cause)


def _gpu_is_usable() -> bool:
    """A fault in a kernel spoils the context for good, and a capture that failed may spoil the random generator."""
    try:
        import torch

        torch.cuda.synchronize()
        torch.cuda.empty_cache()
        torch.rand(1, device="cuda").item()
    except Exception:
        traceback.print_exc(limit=0)
        return False
    return True


def serve() -> NoReturn:
    # The pipes get descriptors of their own, so that nothing that a job prints, from C either, gets into them.
    requests = os.fdopen(os.dup(0), "rb")
    replies = os.fdopen(os.dup(1), "wb")
    log = os.dup(2)
    os.dup2(log, 1)
    while requests.peek(1):
        deadline, job, arguments = pickle.load(requests)
        faulthandler.enable(log)
        faulthandler.dump_traceback_later(max(0.1, deadline - time.time() - 0.5), file=log)  # shows where it hangs
        outcome = _attempt(job, arguments)
        is_usable = outcome.status in (Status.PASSED, Status.SKIPPED) or _gpu_is_usable()
        faulthandler.cancel_dump_traceback_later()
        pickle.dump((outcome, is_usable), replies)
        replies.flush()
    sys.exit()


if __name__ == "__main__":
    serve()
