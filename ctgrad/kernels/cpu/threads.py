"""Threads for kernels that release the GIL. Their number is `torch.get_num_threads()`.

Torch's OpenMP threads spin for a while after each operation, and would take cores from a pool of
our own. So where they can be reached, the kernels run on those very threads. They do not survive a
fork, so a forked process uses a plain pool, as does a torch without OpenMP.
"""

import ctypes
import functools
import os
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any

import torch

from ctgrad.kernels import FIRST_PROCESS

_BODY = ctypes.CFUNCTYPE(None, ctypes.c_void_p)


def share(task: Callable[[int, int], object], count: int, step: int) -> None:
    """Call `task(first, last)` on every run of `step` items. A free thread takes the next run."""
    starts, errors = iter(range(0, count, step)), []

    def work(_: object = None) -> None:
        try:
            for first in starts:
                task(first, min(first + step, count))
        except BaseException as error:  # it cannot cross OpenMP's own code
            errors.append(error)

    threads = torch.get_num_threads()
    if min(threads, -(-count // step)) <= 1:
        work()
    elif (parallel := _openmp()) is not None:
        parallel(_BODY(work), None, threads, 0)  # a smaller team would end the other threads
    else:
        helpers = [_pool(os.getpid()).submit(work) for _ in range(threads - 1)]
        work()
        for helper in helpers:
            if not helper.cancel():
                helper.result()
    if errors:
        raise errors[0]


def portion(count: int, runs_per_thread: int = 2, least: int = 1) -> int:
    """A step for `share` that gives each thread a few runs."""
    return max(least, -(-count // (runs_per_thread * torch.get_num_threads())))


def _openmp() -> Any:
    return _parallel_region() if os.getpid() == FIRST_PROCESS else None


@functools.cache
def _parallel_region() -> Any:
    """`GOMP_parallel` of the very runtime that torch is linked to, or None."""
    try:
        return ctypes.CDLL(
            str(Path(torch.__file__).parent / "lib" / "libtorch_cpu.so")
        ).GOMP_parallel
    except (OSError, AttributeError):
        return None


@functools.cache
def _pool(process: int) -> ThreadPoolExecutor:
    return ThreadPoolExecutor(os.cpu_count(), thread_name_prefix="ctgrad")
