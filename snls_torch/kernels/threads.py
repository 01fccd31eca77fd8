"""Worker threads. Numba's own pools are either unsafe to fork or unsafe to call from two threads."""

import functools
import os
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor


@functools.cache
def _pool() -> ThreadPoolExecutor:
    return ThreadPoolExecutor(os.cpu_count(), thread_name_prefix="snls")


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_pool.cache_clear)


def run_together(job: Callable[[], None], count: int) -> None:
    """Run `job` on up to `count` threads, this one among them. Each copy must go on until no work is left."""
    helpers = [_pool().submit(job) for _ in range(count - 1)]
    try:
        job()
    finally:
        for helper in helpers:
            if not helper.cancel():
                helper.result()
