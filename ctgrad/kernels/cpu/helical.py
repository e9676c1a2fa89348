"""Weighted FBP's backprojection on the CPU, one line of voxels along z at a time."""

import functools

import numpy as np
import torch
from torch import Tensor

from ctgrad.geometry import Grid
from ctgrad.kernels.cpu.lines import PAD, blend, overlap, resample, stride_for
from ctgrad.kernels.cpu.simd import kernel
from ctgrad.kernels.cpu.threads import share
from ctgrad.kernels.helical import Helix

Array = np.ndarray

_TILE = 16  # lines along x and y: their sums and the bins that see them stay in the cache


def backproject(views: Tensor, window: Tensor, helix: Helix, grid: Grid) -> Tensor:
    """As `ctgrad.kernels.helical.backproject`, with no gradient."""
    _, count, rows, bins = views.shape
    x, y, z = (each.flatten().numpy() for each in grid.coordinates())
    weights = torch.nn.functional.pad(window, (PAD, 2 * PAD)).numpy()
    images = views.new_zeros(len(views), *grid.shape)
    for own, image in zip(views, images, strict=True):
        columns = views.new_zeros(count, bins + 2, stride_for(rows))
        columns[:, 1:-1, :rows] = own.mT
        scan = columns.numpy(), weights, rows, tuple(map(float, helix))
        lines = functools.partial(_lines, image.numpy(), x, y, z[0], grid.spacing[0], *scan)
        share(lines, -(-len(x) // _TILE) * -(-len(y) // _TILE), 1)
    return images


@kernel
def _lines(
    image: Array, xs: Array, ys: Array, lowest: float, spacing: float, columns: Array,
    window: Array, rows: int, helix: tuple[float, ...], tile: int, _: int,
) -> None:  # fmt: skip
    """All lines of one tile."""
    start, half_turn, middle, step, radius, rise, center_row, rows_per_slope, is_flat = helix
    (count, places, pitch), depth, flat = columns.shape, len(image), columns.reshape(-1)
    top, left = divmod(tile, -(-len(xs) // _TILE))
    top, left = top * _TILE, left * _TILE
    ys, xs = ys[top : top + _TILE], xs[left : left + _TILE]
    sums = np.zeros((len(ys), len(xs), depth), image.dtype)
    line = np.zeros(pitch + 3 * PAD, image.dtype)
    total, weight = np.zeros(depth + PAD, image.dtype), np.zeros(depth + PAD, image.dtype)
    for first in range(min(int(half_turn), count)):
        direction = start + np.pi * first / half_turn
        cos, sin = np.cos(direction), np.sin(direction)
        for i, j in np.ndindex(len(ys), len(xs)):
            side, ahead = xs[j] * cos + ys[i] * sin, ys[i] * cos - xs[j] * sin
            sine = min(max(side / radius, -0.99), 0.99)
            fan, cosine = np.arcsin(sine), np.sqrt(1 - sine * sine)
            for view in range(first, count, int(half_turn)):
                place, angle = side / step + middle + 1, start + np.pi * view / half_turn
                rate = rows_per_slope / ((radius * cosine + ahead) * (cosine if is_flat else 1.0))
                row = (lowest - rise * (angle + fan)) * rate + center_row
                low, high = overlap(row, rate * spacing, rows, depth)
                if low < high and 0 < place < places - 1:
                    at, far = (view * places + int(place)) * pitch, place - int(place)
                    blend(line, PAD, flat, at, at + pitch, (1 - far, far), rows)
                    along = row + low * rate * spacing, rate * spacing, 1.0, high - low
                    resample(total, low, line, PAD, *along)
                    resample(weight, low, window, PAD, *along)
                side, ahead, fan = -side, -ahead, -fan
            for z in range(depth):
                sums[i, j, z] += total[z] / max(weight[z], image.dtype.type(1e-6))
                total[z] = weight[z] = 0
    for z, i, j in np.ndindex(depth, len(ys), len(xs)):
        image[z, top + i, left + j] = sums[i, j, z]
