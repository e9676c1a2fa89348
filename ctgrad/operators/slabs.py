"""Which views, rows and slices it takes to reconstruct a slab of a volume."""

import itertools
import math
from collections.abc import Callable, Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from ctgrad.geometry import Beam, Grid
from ctgrad.geometry.rays import moved
from ctgrad.kernels.layout import Layout
from ctgrad.operators.projector import Projector

_OVERLAP = 6  # slices beyond a slab that are seen in full, as a regularizer ties them to it


class Slab(NamedTuple):
    kept: range  # of the slices
    solved: range  # those, and for a solver all others that its rays cross
    views: range
    rows: range

    def numbers(self, A: Projector) -> tuple[int, int]:
        """In its sinogram and in its volume."""
        rays = len(self.views) * len(self.rows) * A.sinogram_shape[-1]
        return rays, len(self.solved) * math.prod(A.grid.shape[1:])

    def projector(self, A: Projector) -> Projector:
        """Of its own rays and slices."""
        beam = cropped(A.beam[self.views.start : self.views.stop], self.rows)
        return Projector(beam, A.grid.part([slice(self.solved.start, self.solved.stop)]), A.backend)


class Shadows:
    """Where a grid's four edges along z fall on the detector's rows, in each view."""

    def __init__(self, beam: Beam, grid: Grid) -> None:
        layout, vectors = Layout(beam.kind, beam.shape, grid), beam.to_vectors().detach()
        matrices, self.curved = layout.index_matrices(vectors)[0], beam.kind == "curved"
        self.lift, self.cosine = (each[:, None] for each in layout.bends(vectors))
        ends = [(-1.0, float(size)) for size in grid.shape[1:]]
        corners = matrices.new_tensor(list(itertools.product((0.0,), *ends, (1.0,))))
        self.depth, _, self.height = (matrices @ corners.T).unbind(1)  # at slice 0
        self.approach, _, self.rise = matrices[..., :1].unbind(1)  # from one slice to the next
        self.slices, self.rows = grid.shape[0], beam.shape[1]

    def slab(self, kept: range, iterative: bool) -> Slab:
        """One that no ray meets has no views."""
        overlap = _OVERLAP * iterative
        views, rows = self.seeing(
            max(0, kept.start - overlap), min(self.slices, kept.stop + overlap)
        )
        if not (iterative and views):
            return Slab(kept, kept, views, rows)
        crossed = self.crossed(views, rows)
        first, last = max(0, crossed.start), min(self.slices, crossed.stop)
        return Slab(kept, range(min(first, kept.start), max(last, kept.stop)), views, rows)

    def seeing(self, first: int, last: int) -> tuple[range, range]:
        """The views and the rows whose rays meet the slices from `first` up to `last`."""
        z = self.depth.new_tensor([first - 1, last])[:, None, None]
        depth = self.depth + z * self.approach
        if (depth <= 0).any():
            return range(len(self.depth)), range(self.rows)
        places = (
            self._bent((self.height + z * self.rise) / depth, self.cosine) + (self.rows - 1) / 2
        )
        low, high = places.amin((0, 2)), places.amax((0, 2))
        seen = ((high > -1) & (low < self.rows)).nonzero()[:, 0].tolist()
        if not seen:
            return range(0), range(0)
        rows = max(0, math.floor(low[seen].min())), min(self.rows, math.ceil(high[seen].max()) + 1)
        return range(seen[0], seen[-1] + 1), range(*rows)

    def crossed(self, views: range, rows: range) -> range:
        """The slices that some rays meet. They may lie beyond the grid."""
        r = self.depth.new_tensor([rows.start, rows.stop - 1])[:, None, None] - (self.rows - 1) / 2
        r = self._bent(r.expand(-1, *self.lift.shape), 1 / self.cosine)
        z: Tensor = (r * self.depth - self.height) / (self.rise - r * self.approach)
        z = z[:, views.start : views.stop].nan_to_num().clamp(-1e6, 1e6)
        return range(math.floor(z.min() + 1e-6), math.ceil(z.max() - 1e-6) + 1)

    def _bent(self, rows: Tensor, factor: Tensor) -> Tensor:
        """On a curved detector, also as they are at the ends of the arc."""
        return torch.cat([rows, (rows + self.lift) * factor - self.lift]) if self.curved else rows

    def cut(self, slices: range, iterative: bool, fits: Callable[[Slab], bool]) -> Iterator[Slab]:
        """Slabs that are each as thick as `fits` allows, and at least one slice."""
        while slices:
            low, high = 1, len(slices)
            while low < high:
                middle = (low + high + 1) // 2
                fitting = fits(self.slab(slices[:middle], iterative))
                low, high = (middle, high) if fitting else (low, middle - 1)
            yield self.slab(slices[:low], iterative)
            slices = slices[low:]


def cropped(beam: Beam, rows: range) -> Beam:
    """The same scanner with a range of its rows."""
    if hasattr(beam, "center_row"):
        return beam.replaced(rows=len(rows), center_row=beam.center_row - rows.start)
    vectors = moved(beam.to_vectors(), beam.kind, 0, (rows.start + rows.stop - beam.shape[1]) / 2)
    return beam.replaced(vectors=vectors, rows=len(rows))
