"""Torch rounds differently on other numbers of threads, so each piece of what a run stores is computed on one."""

import contextlib
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor

import torch


@contextlib.contextmanager
def one_thread_each() -> Iterator[ThreadPoolExecutor]:
    """As many workers as torch had threads."""
    threads, pool = torch.get_num_threads(), ThreadPoolExecutor(torch.get_num_threads())
    torch.set_num_threads(1)
    try:
        yield pool
    finally:
        pool.shutdown(wait=False, cancel_futures=True)
        torch.set_num_threads(threads)
