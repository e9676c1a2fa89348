"""Weighted FBP's backprojection, one voxel to a thread."""

import math

import torch
import triton.language as tl
from torch import Tensor

from ctgrad.geometry import Grid
from ctgrad.kernels.helical import Helix
from ctgrad.kernels.triton import sweep
from ctgrad.kernels.triton.common import Block, Size, atan, kernel, tile, triple


def backproject(views: Tensor, window: Tensor, helix: Helix, grid: Grid) -> Tensor:
    """As `ctgrad.kernels.helical.backproject`, with no gradient."""
    real = torch.promote_types(views.dtype, torch.float32)
    (_, count, rows, bins), (x, y, z) = views.shape, (each.flatten() for each in grid.coordinates())
    # A voxel is seen only while the source is within the detector's height of it.
    reach = (helix.radius + math.hypot(x.abs().max(), y.abs().max())) / helix.rows_per_slope
    span = reach * (max(helix.center_row, rows - helix.center_row) + 1) / abs(helix.rise * math.pi)
    every = -(-count // helix.half_turn)
    turns = min(math.ceil(2 * span) + 3, every)
    lowest = ((z / helix.rise - helix.start) / math.pi - span - 1.5).ceil().clamp(0, every - turns)
    heights = z - helix.rise * (helix.start + math.pi * lowest)  # above the source in that turn
    turned = torch.arange(helix.half_turn).double() * (math.pi / helix.half_turn)
    directions = (helix.start + turned).cos(), (helix.start + turned).sin(), turned
    numbers = 1 / helix.step, helix.middle, helix.radius, helix.rise, helix.center_row
    constants = torch.tensor(
        [*numbers, helix.rows_per_slope, math.pi, helix.flat], dtype=torch.float64
    )
    given = constants, x, y, torch.stack([heights, lowest], 1), torch.stack(directions, 1), window
    tables = [each.to(views.device, real).contiguous() for each in given]
    images = views.new_empty(len(views), *grid.shape, dtype=real)
    for own, image in zip(views, images, strict=True):
        sweep.launch(
            weighted_backproject, (sweep.tiles(grid.shape),), own.contiguous(), image, *tables,
            count, helix.half_turn, turns, rows, bins, *grid.shape, sweep.LINES,
        )  # fmt: skip
    return images.to(views.dtype)


@kernel
def weighted_backproject(
    views: Block, image: Block, constants: Block, xs: Block, ys: Block, slices: Block,
    directions: Block, window: Block, count: Size, half_turn: Size, turns: Size, rows: Size,
    bins: Size, depth: Size, height: Size, width: Size, LINES: tl.constexpr,
) -> None:  # fmt: skip
    real: tl.constexpr = image.dtype.element_ty
    k, i, j, exists = tile(depth, height, width, LINES)
    per_bin, middle, radius = triple(constants)
    rise, center_row, rows_per_slope = triple(constants + 3)
    x, y, pi = tl.load(xs + j), tl.load(ys + i), tl.load(constants + 6)
    z, lowest = tl.load(slices + 2 * k), tl.load(slices + 2 * k + 1).to(tl.int32).to(tl.int64)
    start = (1 - 2 * (lowest & 1)).to(real)  # each half turn mirrors the plane
    result, top, end = tl.full(exists.shape, 0, real), rows.to(real), bins.to(real)
    for first in range(half_turn):
        cos, sin, angle = triple(directions + 3 * first)
        side, ahead = start * (x * cos + y * sin), start * (y * cos - x * sin)
        sine = tl.minimum(tl.maximum(side / radius, -0.99), 0.99)
        cosine = tl.sqrt(1 - sine * sine)
        per_slope = rows_per_slope / tl.where(tl.load(constants + 7) > 0, cosine, 1.0)
        fan, level, view = atan(sine / cosine), z - rise * angle, lowest * half_turn + first
        total, weight = tl.full(exists.shape, 0, real), tl.full(exists.shape, 0, real)
        for _ in range(turns):
            rate = per_slope / (radius * cosine + ahead)
            row = tl.minimum(tl.maximum((level - rise * fan) * rate + center_row, -2.0), top)
            place = tl.minimum(tl.maximum(side * per_bin + middle, -2.0), end)
            for tap in tl.static_range(4):
                r, b = tl.floor(row) + tap // 2, tl.floor(place) + tap % 2
                share = (1 - tl.abs(row - r)) * (1 - tl.abs(place - b))
                seen = (view < count) & (r >= 0) & (r < top) & (b >= 0) & (b < end)
                at = views + (view * rows + r.to(tl.int32)) * bins + b.to(tl.int32)
                total += share * tl.load(at, mask=seen, other=0.0).to(real)
                weight += share * tl.load(window + r.to(tl.int32), mask=seen, other=0.0)
            side, ahead, fan, level, view = -side, -ahead, -fan, level - rise * pi, view + half_turn
        result += total / tl.maximum(weight, 1e-6)
    tl.store(image + (k * height + i) * width + j, result, mask=exists)
