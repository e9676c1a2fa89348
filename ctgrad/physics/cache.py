"""Keep small tables on disk: importing SpekPy and XrayDB takes longer than most simulations."""

import contextlib
import functools
import hashlib
import importlib.metadata
import os
from collections.abc import Callable
from typing import Any

import numpy as np
from platformdirs import user_cache_path

Table = Callable[..., np.ndarray]


def on_disk(function: Table) -> Table:
    """Cache a function of plain, hashable arguments. A cache that cannot be used is passed over."""

    @functools.cache
    @functools.wraps(function)
    def cached(*arguments: Any) -> np.ndarray:
        key = repr((function.__name__, arguments, _versions())).encode()
        path = user_cache_path("ctgrad") / f"{hashlib.sha256(key).hexdigest()[:32]}.npy"
        with contextlib.suppress(OSError, ValueError, EOFError):
            return np.load(path, allow_pickle=False)
        table = function(*arguments)
        with contextlib.suppress(OSError):
            path.parent.mkdir(parents=True, exist_ok=True)
            partial = path.with_suffix(f".{os.getpid()}.npy")
            np.save(partial, table)
            partial.replace(path)
        return table

    return cached


@functools.cache
def _versions() -> list[str]:
    versions = []
    for package in ("ctgrad", "spekpy", "xraydb"):
        with contextlib.suppress(importlib.metadata.PackageNotFoundError):
            versions.append(importlib.metadata.version(package))
    return versions
