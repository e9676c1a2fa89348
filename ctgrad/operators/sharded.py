"""The X-ray transform of one scan, with its views shared out among the ranks of a process group."""

from typing import Any

import torch

from ctgrad.geometry import Beam, Grid
from ctgrad.kernels.ops import System
from ctgrad.kernels.ranks import ranks_of
from ctgrad.kernels.sharded import ShardedSystem
from ctgrad.operators.projector import Projector


class ShardedProjector(Projector):
    """A `Projector` whose work is split by views over `torch.distributed`.

    Every rank runs the same program on the same data. Each passes in whole images and sinograms,
    and gets the whole result and the whole gradient, so `fbp` and the solvers need no change. A
    rank that dies or makes other calls than the rest raises `BackendError` on those that are left.

    Args:
        backend: what each rank projects its own views with.
        group: a process group; by default, all the ranks.
    """

    def __init__(
        self, beam: Beam, grid: Grid | None = None, backend: str = "auto", group: Any = None
    ) -> None:
        super().__init__(beam, grid, backend)
        ranks = ranks_of(group)
        ranks.watch()
        self._ranks = ranks.number  # a process group cannot be copied, and a module must be

    def __getitem__(self, views: Any) -> "ShardedProjector":
        part = object.__new__(ShardedProjector)
        Projector.__init__(part, self.beam[views], self.grid, self.backend)
        part._ranks = self._ranks
        return part

    def _system(self) -> System:
        vectors, layout, backend = super()._system()
        kind = System if torch.compiler.is_compiling() else ShardedSystem
        return kind(vectors, layout, f"{backend}@{self._ranks}")
