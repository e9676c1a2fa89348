"""The backprojection of weighted FBP, from the rebinned views of a helix, in plain torch.

Views that are half a turn apart run along the same lines of the plane. A voxel takes their mean,
in which each is weighted by how near the middle of the detector the voxel falls.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import grid_sample
from torch.utils.checkpoint import checkpoint

from ctgrad.geometry import Grid

_PARTS = 4  # of the slices. The places that one reads take ten times its memory.


class Helix(NamedTuple):
    """View j is at the angle `start + j π / half_turn`, and its bin i at `(i − middle) · step`."""

    start: float
    half_turn: int
    middle: float
    step: float
    radius: float  # of the source's orbit
    rise: float  # of the source, in mm for each radian
    center_row: float
    rows_per_slope: float  # the distance to the detector, over a row's size
    flat: float = 1.0  # 0 on a curved detector


def backproject(views: Tensor, window: Tensor, helix: Helix, grid: Grid) -> Tensor:
    """The sum over half a turn, of `(batch, views, rows, bins)` times the rows' `window`."""
    step, parts = -(-grid.shape[0] // _PARTS), []
    for lowest in range(0, grid.shape[0], step):
        part = grid.part([slice(lowest, min(lowest + step, grid.shape[0]))])
        image = views.new_zeros(len(views), *part.shape)
        for first in range(min(helix.half_turn, views.shape[1])):
            arguments = views[:, first :: helix.half_turn], window, first, helix, part
            if views.requires_grad:  # the places that were read would fill the memory
                image = image + checkpoint(_one_direction, *arguments, use_reentrant=False)
            else:
                image += _one_direction(*arguments)
        parts.append(image)
    return torch.cat(parts, 1)


def _one_direction(views: Tensor, window: Tensor, first: int, helix: Helix, grid: Grid) -> Tensor:
    x, y, z = (each.to(views) for each in grid.coordinates())
    (batch, _, rows, bins), weights = views.shape, window[:, None].expand_as(views[:1, 0])
    total = views.new_zeros(batch + 1, *grid.shape)
    for turn, view in enumerate(views.unbind(1)):
        angle = helix.start + math.pi * (first / helix.half_turn + turn)
        side, ahead = (
            x * math.cos(angle) + y * math.sin(angle),
            y * math.cos(angle) - x * math.sin(angle),
        )
        fan = (side / helix.radius).clamp(-0.99, 0.99).asin()
        rate = helix.rows_per_slope / ((helix.radius * fan.cos() + ahead) * fan.cos() ** helix.flat)
        row = (z - helix.rise * (angle + fan)) * rate + helix.center_row
        bin_ = (side / helix.step + helix.middle).expand_as(row)
        places = torch.stack([(2 * bin_ + 1) / bins, (2 * row + 1) / rows], -1).flatten(0, 1) - 1
        read = grid_sample(torch.cat([view, weights])[None], places[None], align_corners=False)
        total = total + read.reshape(total.shape)
    return total[:-1] / total[-1].clamp_min(1e-6)
