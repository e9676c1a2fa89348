"""The ranks of a `torch.distributed` group, which must all make the same calls in the same order.

Left alone, ranks that disagree wait for ever or add up unrelated numbers. So they compare what they
are about to do, and any failure of the exchange becomes an error that names the likely cause.
"""

import contextlib
import weakref
import zlib
from collections.abc import Iterator
from typing import Any

import torch
import torch.distributed as dist
from torch import Tensor

from ctgrad.errors import BackendError, InputError

_WATCHED_CALLS = 64  # enough to reach a solver's first steps. Each reads from the device.
_SAMPLES = 256


class Ranks:
    """One process group. Its `number` lets a string name it, which an operator can take."""

    def __init__(self, group: Any, number: int) -> None:
        self.number, self.rank, self.size = number, group.rank(), group.size()
        self.constants: dict[tuple[Any, ...], Tensor] = {}
        self._group = weakref.ref(group)  # so that `destroy_process_group` closes its connections
        self._on_host = "cpu:" in dist.get_backend_config(group)
        self._watched = 0

    def watch(self) -> None:
        """Have the next calls compare their inputs' values too."""
        self._watched = _WATCHED_CALLS

    def agree(self, call: str, source: Tensor) -> None:
        """Check that every rank is making this `call`. Through Gloo, that stalls no GPU."""
        watched, self._watched = self._watched > 0, max(0, self._watched - 1)
        if not (watched or self._on_host):
            return
        note = torch.zeros(1 + _SAMPLES, dtype=torch.float64, device="cpu")
        note[0] = zlib.crc32(f"{call} {source.shape} {source.dtype} {watched}".encode())
        if watched:  # the golden ratio spreads the samples over every axis
            where = torch.arange(_SAMPLES, dtype=torch.float64, device="cpu") * 0.6180339887 % 1
            note[1:] = source.flatten()[(where * source.numel()).long()].nan_to_num(0, 0, 0).cpu()
        notes = self.gather(note if self._on_host else note.to(source.device)).cpu()
        calls, values = notes[:, 0], notes[:, 1:]
        if (calls != calls[0]).any():
            raise BackendError(
                f"The ranks are out of step: rank {(calls != calls[0]).nonzero()[0].item()} and "
                "rank 0 differ in the geometry, the direction, the batch size or the dtype of a "
                "projection. Every rank must make the same calls to a ShardedProjector; for work "
                "on one rank alone, use a Projector."
            )
        if (values - values[0]).abs().max() > 1e-3 * values.abs().max():
            raise InputError(
                "the ranks gave different data to a ShardedProjector, which solves one problem. "
                "Load the same scan and set the same seed on every rank; to give each rank its "
                "own data, use a Projector."
            )

    def gather(self, mine: Tensor) -> Tensor:
        """Every rank's tensor, along a new first axis."""
        everyone = mine.new_empty(self.size, *mine.shape)
        with self._exchange() as group:
            dist.all_gather(list(everyone), mine, group)
        return everyone

    def add(self, mine: Tensor) -> Tensor:
        """The sum over the ranks, in place. It has the same bits on each."""
        with self._exchange() as group:
            dist.all_reduce(mine, group=group)
        return mine

    @contextlib.contextmanager
    def _exchange(self) -> Iterator[Any]:
        group = self._group()
        if group is None or not dist.is_initialized():
            raise _gone()
        try:
            yield group
        except RuntimeError as error:
            cause = " ".join(str(error).split())[:200]
            raise BackendError(
                f"Rank {self.rank} of {self.size} cannot reach the others: one of them has died, "
                "has finished early, or did not answer within the process group's timeout. Look "
                f"for that rank's own error, and run again. ({cause})"
            ) from error


_known: list[Ranks] = []


def ranks_of(group: Any) -> Ranks:
    """The `Ranks` of a process group, or of the default one for None."""
    if not (dist.is_available() and dist.is_initialized()):
        raise InputError(
            "a ShardedProjector needs a process group. Start the program with torchrun, and call "
            "torch.distributed.init_process_group() first."
        )
    group = dist.group.WORLD if group is None else group
    if not isinstance(group, dist.ProcessGroup):
        raise InputError(f"group must be a process group that this rank is part of; got {group!r}")
    for ranks in _known:
        if ranks._group() is group:
            return ranks
    _known.append(Ranks(group, len(_known)))
    return _known[-1]


def numbered(number: int) -> Ranks:
    if number >= len(_known):
        raise _gone()
    return _known[number]


def _gone() -> BackendError:
    return BackendError(
        "The process group of this ShardedProjector has ended, or belongs to another process. "
        "Make a new ShardedProjector, or use a Projector."
    )
