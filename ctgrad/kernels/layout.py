"""The part of a scan's geometry that fixes shapes: everything but the per-view vectors."""

import functools
import itertools
import json
import math
from dataclasses import astuple, dataclass, replace

import torch
from torch import Tensor

from ctgrad.geometry.grid import Grid
from ctgrad.geometry.rays import Kind, arc_step, arcs, norm, projection_matrices, ray_frames, rays

# In 3D a ray steps along the axis where |direction| times this is largest. At exactly 45° the two
# choices give different sums, so the bias keeps rounding from deciding between them.
AXIS_BIAS = (1 - 2e-5, 1.0, 1 - 1e-5)
_MOST_ROWS = 64  # to a slice, for the separable kernels


@dataclass(frozen=True)
class Layout:
    """The kind of beam, the sinogram's shape, and the grid."""

    kind: Kind
    sinogram: tuple[int, ...]
    grid: Grid

    @property
    def detector(self) -> tuple[int, ...]:
        return self.sinogram[1:]

    def encode(self) -> str:
        """As text, which a `torch.library` operator can take as an argument."""
        return json.dumps([self.kind, self.sinogram, *astuple(self.grid)])

    @staticmethod
    @functools.lru_cache(maxsize=1024)
    def decode(text: str) -> "Layout":
        kind, sinogram, *grid = json.loads(text)
        return Layout(kind, tuple(sinogram), Grid(*grid))

    def centred(self, vectors: Tensor) -> tuple[Tensor, "Layout"]:
        """The same scan as seen from the middle of the grid. Every back end gets it so."""
        if not any(self.grid.center):
            return vectors, self
        points = vectors.new_tensor([self.kind != "parallel", 1, 0, 0][: vectors.shape[1]])
        moved = vectors - points[:, None] * vectors.new_tensor(self.grid.center[::-1])
        return moved, replace(self, grid=Grid(self.grid.shape, self.grid.spacing))

    def upright(self, vectors: Tensor) -> bool:
        """Whether the detector of a 3D scan has its columns along z, and its rows across."""
        slope = max(vectors[:, 2, 2].abs().max(), vectors[:, 3, :2].abs().max())
        return bool(slope <= 1e-14 * vectors[:, 2:].abs().max())

    def separable(self, vectors: Tensor) -> bool:
        """Whether the columns run along z, the source stays clear, and no ray steps along z."""
        up = vectors[:, 3, 2]
        if not (self.upright(vectors) and ((up > 0).all() or (up < 0).all())):
            return False
        frames = ray_frames(vectors, self.kind)
        edges = self.grid.to_index(rays(frames, self.kind, self.detector, "edges")[1])
        ahead, across = self.grid.to_index(frames[:, 1, :2])[..., 1:].unbind(1)
        nearest = (
            ahead - across * ((ahead * across).sum(1) / (across.square().sum(1) + 1e-300))[:, None]
        )
        steep = edges[..., 0].abs().flatten(1).amax(1) * math.sqrt(2) >= nearest.norm(dim=1)
        needed = self.rows_per_slice(vectors)
        return bool(~steep.any() & (needed.min() > 0) & (needed.max() <= _MOST_ROWS))

    def rows_per_slice(self, vectors: Tensor) -> Tensor:
        """At the grid's corners, for each view. It is negative behind the source."""
        matrices = self.index_matrices(vectors)[0]
        ends = [(-1.0, float(size)) for size in self.grid.shape[1:]]
        corners = vectors.new_tensor(list(itertools.product((0.0,), *ends, (1.0,))))
        return matrices[:, 2, :1].abs() / (matrices[:, 0] @ corners.T)

    def index_matrices(self, vectors: Tensor) -> tuple[Tensor, Tensor]:
        """`projection_matrices` for points given as ([slice,] row, column, 1), and `arc_step`.

        The indices start at 0, as an array's do. The arc step means nothing unless the detector
        is curved.
        """
        frames = ray_frames(self.centred(vectors)[0], self.kind)
        matrices, ndim = projection_matrices(frames, self.kind), self.grid.ndim
        linear = matrices[..., :ndim] @ self.grid.to_world(vectors.new_ones(ndim).diag()).T
        middle = (vectors.new_tensor(self.grid.shape) - 1) / 2
        offset = matrices[..., ndim] - linear @ middle
        return torch.cat([linear, offset[..., None]], -1), arc_step(frames)

    def bends(self, vectors: Tensor) -> tuple[Tensor, Tensor]:
        """For each view r₀, and the least cosine by which a curved detector scales flat rows."""
        step, lift = arcs(ray_frames(vectors, self.kind))
        half = step * ((self.sinogram[-1] + 2) / 2 * (self.kind == "curved"))
        return lift, half.clamp(max=1.5).cos()

    def with_arcs(self, vectors: Tensor) -> Tensor:
        """`index_matrices` in 3D, and a fourth row that starts with Δ and r₀. Δ is 0 if flat."""
        matrices, missing = self.index_matrices(vectors)[0], 3 - self.grid.ndim
        matrices = torch.nn.functional.pad(matrices, (missing, 0, 0, missing + 1))
        if self.kind == "curved":
            matrices[:, 3, :2] = torch.stack(arcs(ray_frames(vectors, self.kind)), 1)
        return matrices.contiguous()

    def shadow(self, vectors: Tensor, first: int = 0, last: int | None = None) -> Tensor:
        """The least and the greatest (bin[, row]) that the grid falls on: `(views, 2, ndim − 1)`.

        They are counted from the middle of the detector, and infinite where part of the grid lies
        behind the source. `first` and `last` cut the grid's first axis down to that range.
        """
        ends = [(-1.0, float(size)) for size in self.grid.shape]
        ends[0] = (first - 1.0, float(self.grid.shape[0] if last is None else last))
        corners = vectors.new_tensor(list(itertools.product(*ends, (1.0,))))
        matrices, step = self.index_matrices(vectors)
        points = matrices @ corners.T
        where = points[:, 1:] / points[:, :1]
        if self.kind == "curved":
            bins = (where[:, :1] * step[:, None, None]).atan() / step[:, None, None]
            lift, cosine = (each[:, None, None] for each in self.bends(vectors))
            lowered = torch.cat([bins, (where[:, 1:] + lift) * cosine - lift], 1)
            where = torch.cat([torch.cat([bins, where[:, 1:]], 1), lowered], 2)
        bounds = torch.stack([where.amin(-1), where.amax(-1)], 1)
        everywhere = vectors.new_tensor([[-torch.inf], [torch.inf]])
        return torch.where((points[:, :1] > 0).all(-1, keepdim=True), bounds, everywhere)

    def beyond_fbp(self, vectors: Tensor) -> str | None:
        """Why FBP does not apply to this scan, if it does not."""
        if self.grid.ndim == 2:
            return None
        source, middle = vectors[:, 0], vectors[:, 1]
        travel = _spread((middle if self.kind == "parallel" else source)[:, 2])
        if self.kind != "parallel" and travel < 0.05 * (radius := norm(source[:, :2])).min():
            # A gantry that flexes still aims at one height.
            aim = source.lerp(middle, radius / norm((middle - source)[:, :2]))
            travel = min(travel, _spread(aim[:, 2]))
        if travel > 0.05 * self.detector[0] * norm(vectors[:, 3]).mean():
            return (
                "a scan that moves along the axis, which is z, other than an even helix with a "
                "centred detector"
            )
        if (vectors[:, 2, 2].abs() > 0.3 * norm(vectors[:, 2])[:, 0]).any():
            return "a scan whose detector rows do not lie across the axis"
        return None


def _spread(values: Tensor) -> float:
    return (values.max() - values.min()).item()
