"""The X-ray transform of one scan, with its views shared out among the ranks of a process group."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor, nn

from ctgrad.geometry import Beam, Grid
from ctgrad.kernels.ops import System
from ctgrad.kernels.ranks import numbered, ranks_of
from ctgrad.operators.projector import Projector
from ctgrad.parameters import readable

_KEPT_NUMBERS = 1 << 24


class ShardedProjector(Projector):
    """A `Projector` whose work is split by views over `torch.distributed`.

    Every rank runs the same program on the same data. Each passes in whole images and sinograms,
    and gets the whole result and the whole gradient, so `fbp` and the solvers need no change. A
    rank that dies or makes other calls than the rest raises `BackendError` on those that are left.

    Args:
        backend: what each rank projects its own views with.
        group: a process group; by default, all the ranks.
        beam, grid: as for `Projector`.

    Example:
        >>> import torch.distributed as dist
        >>> dist.init_process_group("gloo", store=dist.HashStore(), rank=0, world_size=1)
        >>> ctgrad.ShardedProjector(ctgrad.ParallelBeam(24, 32))(torch.ones(32, 32)).shape
        torch.Size([24, 32])
        >>> dist.destroy_process_group()
    """

    def __init__(
        self, beam: Beam, grid: Grid | None = None, backend: str = "auto", group: Any = None
    ) -> None:
        super().__init__(beam, grid, backend)
        ranks = ranks_of(group)
        ranks.watch()
        self._ranks = ranks.number  # a process group cannot be copied, and a module must be

    def _sibling(self, beam: Beam) -> "ShardedProjector":
        part = object.__new__(ShardedProjector)
        Projector.__init__(part, beam, self.grid, self.backend)
        part._ranks = self._ranks
        return part

    def system(self) -> System:
        vectors, layout, backend = super().system()
        kind = System if torch.compiler.is_compiling() else ShardedSystem
        return kind(vectors, layout, f"{backend}@{self._ranks}")


class ShardedSystem(System):
    """Keeps its constants with the ranks, all of which then remember and forget the same ones.

    The common cache will not do: a rank that did more work of its own would have dropped a norm
    that the others still hold, and would project alone to find it again.
    """

    def constant(self, name: str, shape: Sequence[int], like: Tensor) -> Tensor:
        if self.vectors.requires_grad or not readable(like):
            return super().constant(name, shape, like)
        known = numbered(int(self.backend.partition("@")[2])).constants
        key = name, self.vectors.numpy().tobytes(), *self[1:], like.dtype, like.device
        if key in known:
            return known[key].clone()
        with torch.device("cpu"), torch.autocast(like.device.type, enabled=False):
            value = self.compute(name, like.new_empty(0)).to(like).contiguous()
        if value.numel() <= _KEPT_NUMBERS // 4:
            if sum(each.numel() + 4096 for each in known.values()) > _KEPT_NUMBERS:
                known.clear()
            known[key] = value.clone()
        return value


def agreed(values: Tensor, A: nn.Module) -> Tensor:
    """The first rank's `values`, if `A` is shared among ranks.

    A GPU's atomic sums differ in their last bits, so ranks left alone could make different choices.
    """
    shared = next((each for each in A.modules() if isinstance(each, ShardedProjector)), None)
    if shared is None or not readable(values):
        return values
    return numbered(int(shared.system().backend.rpartition("@")[2])).gather(values.detach())[0]
