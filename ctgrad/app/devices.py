"""Which device a run uses, and which other processes it works with under `torchrun`."""

import contextlib
import datetime
import functools
import itertools
import os
import re
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import torch
from torch import distributed

from ctgrad.errors import InputError

RANK, RANKS = int(os.environ.get("RANK", "0")), int(os.environ.get("WORLD_SIZE", "1"))
_NVIDIA = Path("/dev/nvidiactl")  # is there wherever the driver is loaded
_PATIENCE = datetime.timedelta(days=30)  # with a slower rank. One that dies is noticed at once.
_waiting: list[Any] = []  # the group of all ranks that has that patience
_jobs = itertools.count()


def pick_device(name: str) -> torch.device:
    """`auto` takes the GPU when there is one: under `torchrun`, this process's own."""
    if name == "auto":
        name = f"cuda:{os.environ.get('LOCAL_RANK', 0)}" if _gpu_works() else "cpu"
    if str(name).startswith("meta"):
        raise InputError(
            "device=meta holds no values. To see what a run would do, use dry_run=true."
        )
    try:
        return torch.empty(0, device=str(name)).device
    except (RuntimeError, AssertionError, ImportError) as error:
        reason = str(error).splitlines()[0]
        raise InputError(f"device={name} cannot be used ({reason}). Try device=auto.") from None


@functools.cache
def _gpu_works() -> bool:
    """It warns of an NVIDIA card that is there, but that this build of torch cannot use."""
    fault = f"torch {torch.__version__} does not reach it, as with an older driver or a CPU build"
    if torch.cuda.is_available():
        built = [
            int(n) for arch in torch.cuda.get_arch_list() for n in re.findall(r"sm_(\d+)", arch)
        ]
        major, minor = torch.cuda.get_device_capability(int(os.environ.get("LOCAL_RANK", "0")))
        if 10 * major + minor >= min(built, default=0):
            return True
        fault = f"torch {torch.__version__} has no code for its compute capability {major}.{minor}"
    elif os.environ.get("CUDA_VISIBLE_DEVICES") in ("", "-1") or not _NVIDIA.exists():
        return False
    warnings.warn(
        f"there is a GPU, but {fault}. So this runs on the CPU. A build for CUDA 12.6 suits older "
        "drivers and cards: pip install --force-reinstall torch --index-url "
        "https://download.pytorch.org/whl/cu126. device=cpu runs without this warning.",
        stacklevel=1,
    )
    return False


@contextlib.contextmanager
def free_gpu(name: str, folder: Path) -> Iterator[str]:
    """For `auto` and several GPUs: one that no other job of the sweep in `folder` is using."""
    gpus = torch.cuda.device_count()
    if name != "auto" or gpus < 2 or RANKS > 1:  # a rank has its own
        yield name
        return
    from filelock import FileLock, Timeout

    while True:
        for index in range(gpus):
            try:
                held = FileLock(folder / f".gpu{index}.lock").acquire(timeout=0.05)
            except Timeout:
                continue
            with held:
                yield f"cuda:{index}"
            return


@contextlib.contextmanager
def joined(device: torch.device, folder: Path) -> Iterator[Path]:
    """Join the other ranks, if there are any. Yields the first rank's run folder."""
    if RANKS == 1:
        yield folder
        return
    if device.type == "cuda":
        torch.cuda.set_device(device)
    backend = "cpu:gloo,cuda:nccl" if device.type == "cuda" else "gloo"
    store = distributed.PrefixStore(f"job {next(_jobs)}", _store())
    distributed.init_process_group(backend, store=store, rank=RANK, world_size=RANKS)
    try:
        _waiting[:] = [distributed.new_group(backend="gloo", timeout=_PATIENCE)]
        first = [folder]
        distributed.broadcast_object_list(first)
        if first[0] != folder:  # each rank names one by its own clock
            with contextlib.suppress(OSError):
                folder.rmdir()
        yield first[0]
    finally:
        _waiting.clear()
        distributed.destroy_process_group()


@functools.cache
def _store() -> distributed.Store:
    """Where the ranks meet. The jobs of a sweep share it, and must not read each other's keys."""
    return next(distributed.rendezvous("env://", RANK, RANKS))[0]


def wait_for_all() -> None:
    if RANKS > 1:
        try:
            distributed.barrier(*_waiting)
        except RuntimeError as error:
            raise InputError(
                f"another rank has stopped ({str(error).splitlines()[0][:200]}). Finished work is "
                "kept: run the same command with the same hydra.run.dir to go on."
            ) from None
