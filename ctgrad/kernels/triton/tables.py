"""What the kernels know of a geometry: a few numbers for each view, worked out in float64.

Everything is in pixels from the centre of the grid, in the order (slice, row, column). An image is
a volume of one slice, seen by a detector of one row.

A ray is held as its direction d and its moment m = p × d, for any point p on it. Both are linear
in the detector position, in a cone as in a parallel beam. Unlike the source's position, m / |d| is
no larger than the grid for a ray that meets it, so float32 loses nothing to a distant source.
"""

import math
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from ctgrad.geometry.rays import norm, ray_frames
from ctgrad.kernels.layout import Layout
from ctgrad.kernels.symmetry import Lanes, moved_strides

# Where each part starts in a view's row.
DIRECTION = 0  # 3 × 3: for the middle of the detector, its change per bin, and per row
MOMENT = 9  # 3 × 3: likewise
MATRIX = 18  # 3 × 4: from (slice, row, column, 1) to (w, w · bin, w · detector row)
SOURCE = 30  # 4: (position, 1), or (direction, 0) in a parallel beam
SPACING = 34  # 3: of the grid, in mm
ARC_STEP = 37  # the angle between the bins of a curved detector
LIFT = 38  # the rows by which its middle lies above the source
COLUMNS = 39


class Tables(NamedTuple):
    """One cover of the views, on the device."""

    views: Tensor  # (views, COLUMNS)
    tangents: Tensor  # (views, bins) if curved: where each bin's ray meets a flat detector
    targets: Tensor  # (views, moves): twice the view served, plus 1 if reversed; −1 for none
    walks: Tensor  # (moves, 4): the offset and the strides that read a turned image
    returns: Tensor  # (moves, 4): those that turn it back


def make_tables(
    vectors: Tensor, layout: Layout, cover: Lanes, real: torch.dtype, device: torch.device
) -> Tables:
    views = _describe(vectors[cover.views], layout)
    tangents = views.new_zeros(1, 1)
    if layout.kind == "curved":
        bins, step = layout.detector[-1], views[:, ARC_STEP, None]
        tangents = ((torch.arange(bins).to(step) - (bins - 1) / 2) * step).tan() / step
    targets = np.where(cover.targets < 0, -1, 2 * cover.targets + cover.reversed)
    return Tables(
        views.to(device, real),
        tangents.to(device, real),
        torch.from_numpy(targets).contiguous().to(device, torch.int64),
        _walks(cover.moves, layout.grid.shape).to(device),
        _walks(cover.moves.transpose(0, 2, 1), layout.grid.shape).to(device),
    )


def _describe(vectors: Tensor, layout: Layout) -> Tensor:
    grid, missing = layout.grid, 3 - layout.grid.ndim
    frames = pad(grid.to_index(ray_frames(vectors, layout.kind)), (missing, 0, 0, missing))
    origin, direction = frames[:, 0], frames[:, 1] / norm(frames[:, 1, :1])
    moment = torch.linalg.cross(origin[:, :1], direction)
    moment[:, 1:] += torch.linalg.cross(origin[:, 1:], direction[:, :1])
    matrices, arc_step = layout.index_matrices(vectors)
    matrices[..., -1] += matrices[..., :-1] @ ((vectors.new_tensor(grid.shape) - 1) / 2)
    parallel = layout.kind == "parallel"
    parts = [
        direction,
        moment,
        pad(matrices, (missing, 0, 0, missing)),
        pad((direction if parallel else origin)[:, 0], (0, 1), value=float(not parallel)),
        pad(vectors.new_tensor(grid.spacing), (missing, 0)).expand(len(vectors), 3),
        arc_step[:, None],
        layout.bends(vectors)[0][:, None],
    ]
    return torch.cat([part.flatten(1) for part in parts], 1)


def _walks(moves: np.ndarray, shape: tuple[int, ...]) -> Tensor:
    strides = np.array([math.prod(shape[axis + 1 :]) for axis in range(len(shape))])
    walks = np.stack([moved_strides(move, shape, strides) for move in moves])
    return torch.from_numpy(walks if len(shape) == 3 else np.insert(walks, 1, 0, axis=1))
