"""FBP's pixel-driven backprojection on the CPU in 3D, and its transpose in 2D and 3D.

A line of pixels takes two loops for each view. The first finds where they fall on the detector and
compiles to vector code; the second reads the detector there, for every image of the batch.
"""

import functools

import numpy as np
from torch import Tensor

from ctgrad.kernels.cpu.lanes import clear
from ctgrad.kernels.cpu.simd import kernel
from ctgrad.kernels.cpu.threads import portion, share
from ctgrad.kernels.layout import Layout

Array = np.ndarray

PADDING = 3  # zeros around each detector line: one before it and two after


def smear(vectors: Tensor, layout: Layout, source: Tensor, transpose: bool) -> Tensor:
    """Backproject a batch of sinograms or, with `transpose`, carry images to the detector."""
    shape, views, ndim = layout.grid.shape, len(vectors), layout.grid.ndim
    padded = [size + PADDING for size in layout.detector]
    inner = (slice(None),) * 2 + (slice(1, -2),) * (ndim - 1)
    sinogram = source.new_zeros(len(source), views, *padded)
    image = source if transpose else source.new_zeros(len(source), *shape)
    if not transpose:
        sinogram[inner] = source
    lines = image.view(len(source), -1, shape[-1]).numpy()
    arrays = lines, sinogram.flatten(2).numpy(), layout.with_arcs(vectors).numpy()
    run = functools.partial(_smear, *arrays, shape[-2], (1, *layout.detector)[-2:], ndim, transpose)
    count = lines.shape[1]
    if transpose:
        share(lambda first, last: run((0, count), (first, last)), views, portion(views))
        return sinogram[inner].contiguous()
    share(lambda first, last: run((first, last), (0, views)), count, min(32, portion(count)))
    return image


@kernel
def flat_place(bin_: float, arc_step: float) -> tuple[float, float]:
    """Where a bin's ray meets a flat detector, and how much further apart its rows are there."""
    if not arc_step:
        return bin_, 1.0
    tangent = np.tan(bin_ * arc_step)
    return tangent / arc_step, np.sqrt(1 + tangent * tangent)


@kernel
def _atan(opposite: float, adjacent: float, radius: float) -> float:
    """The angle, by two halvings and a series: unlike `atan2`, this compiles to vector code."""
    real = type(radius)
    t = opposite / (adjacent + radius)
    t = t / (real(1) + np.sqrt(real(1) + t * t))
    series = real(0)
    for odd in range(19, 0, -2):
        series = real(1 / odd) - t * t * series
    return real(4) * t * series


@kernel
def locate(
    matrix: Array, plane: int, row: int, detector: tuple[int, int], ndim: int,
    cell: Array, shares: Array,
) -> None:  # fmt: skip
    """Where a row of pixels falls on the padded detector. `matrix` is from `with_arcs`.

    `shares` gets the fractions along the bins and the rows, and the weight.
    """
    real = shares.dtype.type
    arc_step, lift = real(matrix[3, 0]), real(matrix[3, 1])
    across, up, weight = shares[0], shares[1], shares[2]
    w = matrix[0, 0] * plane + matrix[0, 1] * row + matrix[0, 3]
    wb = matrix[1, 0] * plane + matrix[1, 1] * row + matrix[1, 3]
    wr = matrix[2, 0] * plane + matrix[2, 1] * row + matrix[2, 3]
    depth0, side0, height0 = real(w), real(wb), real(wr)
    depth1, side1, height1 = real(matrix[0, 2]), real(matrix[1, 2]), real(matrix[2, 2])
    if arc_step:
        for i in range(len(cell)):
            x = real(np.int32(i))
            depth, side = depth0 + x * depth1, (side0 + x * side1) * arc_step
            radius = np.sqrt(depth * depth + side * side)
            inverse = real(1) / radius
            weight[i], across[i] = inverse * inverse, _atan(side, depth, radius) / arc_step
            up[i] = (height0 + x * height1 + lift * depth) * inverse - lift
    else:
        for i in range(len(cell)):
            x = real(np.int32(i))
            inverse = real(1) / (depth0 + x * depth1)
            weight[i], across[i] = inverse * inverse, (side0 + x * side1) * inverse
            up[i] = (height0 + x * height1) * inverse
    clear(cell)
    _split(across, detector[1], 1, cell)
    if ndim == 3:
        _split(up, detector[0], detector[1] + PADDING, cell)


@kernel
def _split(offsets: Array, size: int, stride: int, cell: Array) -> None:
    """Turn offsets from the middle of the detector into fractions, and add their whole parts."""
    real = offsets.dtype.type
    middle, end, step = real((size + 1) / 2), real(size + 1), np.int32(stride)
    for i in range(len(cell)):
        position = offsets[i] + middle
        position = position if position > 0 else real(0)
        position = position if position < end else end
        whole = np.int32(position)
        offsets[i] = position - real(whole)
        cell[i] += np.int32(whole * step)


@kernel
def _smear(
    image: Array, sinogram: Array, matrices: Array, height: int,
    detector: tuple[int, int], ndim: int, transpose: bool,
    lines: tuple[int, int], views: tuple[int, int],
) -> None:  # fmt: skip
    width, one, below = image.shape[2], np.uint32(1), np.uint32(detector[1] + PADDING)
    cell, shares = np.zeros(width, np.uint32), np.zeros((3, width), image.dtype)
    across, up, weight = shares[0], shares[1], shares[2]
    for view in range(views[0], views[1]):
        for index in range(lines[0], lines[1]):
            plane, row = index // height, index % height
            locate(matrices[view], plane, row, detector, ndim, cell, shares)
            for item in range(len(image)):
                pixels, bins = image[item, index], sinogram[item, view]
                if transpose:
                    for i in range(width):
                        at, value = cell[i], pixels[i] * weight[i]
                        if ndim == 3:
                            _deposit(bins, at + below, across[i], value * up[i])
                            value -= value * up[i]
                        _deposit(bins, at, across[i], value)
                else:
                    for i in range(width):
                        at = cell[i]
                        low = bins[at] + across[i] * (bins[at + one] - bins[at])
                        high = bins[at + below]
                        high += across[i] * (bins[at + below + one] - high)
                        pixels[i] += weight[i] * (low + up[i] * (high - low))


@kernel
def _deposit(bins: Array, at: int, fraction: float, value: float) -> None:
    bins[at] += value - value * fraction
    bins[at + np.uint32(1)] += value * fraction
