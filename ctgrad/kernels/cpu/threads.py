"""A thread pool for kernels that release the GIL.

It follows `torch.get_num_threads()` and survives a fork, which Numba's own OpenMP layer does not:
that kills a `DataLoader` worker forked after the first projection.
"""

import functools
import os
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor

import torch


@functools.cache
def _pool() -> ThreadPoolExecutor:
    return ThreadPoolExecutor(os.cpu_count(), thread_name_prefix="ctgrad")


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_pool.cache_clear)


def share(task: Callable[[int, int], object], count: int, step: int) -> None:
    """Call `task(first, last)` on every run of `step` items. A free thread takes the next run."""
    starts = iter(range(0, count, step))

    def work() -> None:
        for first in starts:
            task(first, min(first + step, count))

    threads = min(torch.get_num_threads(), -(-count // step))
    helpers = [_pool().submit(work) for _ in range(threads - 1)]
    try:
        work()
    finally:
        for helper in helpers:
            if not helper.cancel():
                helper.result()


def portion(count: int, runs_per_thread: int = 2, least: int = 1) -> int:
    """A step for `share` that gives each thread a few runs."""
    return max(least, -(-count // (runs_per_thread * torch.get_num_threads())))
