"""Torch rounds differently on other numbers of threads, so each piece of what a run stores is computed on one."""

import contextlib
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor

import torch


@contextlib.contextmanager
def one_thread_each() -> Iterator[ThreadPoolExecutor]:
    """As many workers as torch had threads."""
    threads = torch.get_num_threads()
    # A new thread has MKL's default count until something asks torch for its own, which a transform does not.
    pool = ThreadPoolExecutor(threads, initializer=torch.get_num_threads)
    torch.set_num_threads(1)
    try:
        yield pool
    finally:
        pool.shutdown(wait=False, cancel_futures=True)
        torch.set_num_threads(threads)
