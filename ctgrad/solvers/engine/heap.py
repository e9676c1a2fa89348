"""Hand freed memory back to the system, so that checkpointing saves it on a CPU too.

The graph's small nodes settle between a step's tensors. When those are freed, glibc cannot fit the
next aligned tensor into the holes, and the process grows with every iteration.
"""

import ctypes
import functools
import sys
from collections.abc import Callable

from torch import Tensor

_WORTH_IT = 1 << 14  # numbers in a tensor: smaller holes hold few whole pages


def release_free_pages(like: Tensor) -> None:
    """After many tensors such as `like` have been freed."""
    if like.device.type == "cpu" and like.numel() >= _WORTH_IT and (trim := _malloc_trim()):
        trim(ctypes.c_size_t(0))


@functools.cache
def _malloc_trim() -> Callable[[ctypes.c_size_t], int] | None:
    return getattr(ctypes.CDLL(None), "malloc_trim", None) if sys.platform == "linux" else None
