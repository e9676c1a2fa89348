"""Joseph's projection: each thread walks one ray through the slabs.

Within a slab, the near axis is the one along which cells are contiguous, and the far axis is the
other. Rays that step along x read the swapped copy, so neighbouring rays read neighbouring cells.
"""

import triton
import triton.language as tl

from ctgrad.kernels.triton.common import (
    COLUMNS,
    DIRECTION,
    MOMENT,
    Block,
    Size,
    at_detector,
    centred,
    flat_bin,
    kernel,
    major_axis,
    scaled_row,
    secant,
    served,
    step_length,
    tile,
)


@triton.jit
def _crossing(start: Block, slope: Block, size: Block) -> tuple[Block, ...]:
    """Between which steps `start + slope · step` lies in (−1, size)."""
    slope = tl.where(tl.abs(slope) < 1e-20, 1e-20, slope)
    enter, leave = (-1 - start) / slope, (size.to(start.dtype) - start) / slope
    return tl.minimum(enter, leave), tl.maximum(enter, leave)


@triton.jit
def _between(
    cells: Block, index: Block, fraction: Block, size: Block, mask: Block, LANES: tl.constexpr
) -> Block:
    """Interpolate between cell `index` of a line and the next, with zeros outside the line."""
    low = tl.load(cells, mask=mask & (index >= 0) & (index < size), other=0.0)
    high = tl.load(cells + LANES, mask=mask & (index >= -1) & (index < size - 1), other=0.0)
    return low.to(fraction.dtype) * (1 - fraction) + high.to(fraction.dtype) * fraction


@kernel
def project(
    cells: Block, sinograms: Block, table: Block, tangents: Block, targets: Block,
    batch: Size, moves: Size, all_views: Size, views: Size, rows: Size, bins: Size,
    depth: Size, height: Size, width: Size,
    SPATIAL: tl.constexpr, CURVED: tl.constexpr, LANES: tl.constexpr, LINES: tl.constexpr,
) -> None:  # fmt: skip
    """From cells `(groups, 2, pixels, LANES)` to the caller's sinograms."""
    real: tl.constexpr = table.dtype.element_ty
    view, row, column, exists = tile(views, rows, bins, LINES)
    b, r = flat_bin(tangents, view, column, bins, CURVED), centred(row, rows, real)
    if SPATIAL and CURVED:
        r = scaled_row(table + view * COLUMNS, r, secant(table + view * COLUMNS, b))
    dz, dy, dx = at_detector(table + view * COLUMNS + DIRECTION, b, r, SPATIAL)
    mz, my, mx = at_detector(table + view * COLUMNS + MOMENT, b, r, SPATIAL)
    along_z, along_x, major = major_axis(dz, dy, dx, SPATIAL)
    length = step_length(table + view * COLUMNS, dz, dy, dx, major)

    # Starts are the ray's indices in the middle slab, from which steps are counted.
    slabs = tl.where(along_z, depth, tl.where(along_x, width, height))
    middle = (slabs - 1).to(real) * 0.5
    near_size = tl.where(along_x, height, width)
    near_slope = tl.where(along_x, dy, dx) / major
    near_start = tl.where(along_z, my, tl.where(along_x, mz, -mz)) / major
    near_start += (near_size - 1).to(real) * 0.5
    enter, leave = _crossing(near_start, near_slope, near_size)
    plane = height * width
    slab_stride = tl.where(along_z, plane, near_size)
    if SPATIAL:
        far_size, far_stride = tl.where(along_z, height, depth), tl.where(along_z, width, plane)
        far_slope = tl.where(along_z, dy, dz) / major
        far_start = tl.where(along_z, -mx, tl.where(along_x, -my, mx)) / major
        far_start += (far_size - 1).to(real) * 0.5
        far_enter, far_leave = _crossing(far_start, far_slope, far_size)
        enter, leave = tl.maximum(enter, far_enter), tl.minimum(leave, far_leave)
    enter, leave = tl.maximum(enter + middle, 0.0), tl.minimum(leave + middle, 2 * middle)
    first = tl.min(tl.where(enter <= leave, enter, 1 << 20).to(tl.int32))
    last = tl.max(tl.where(enter <= leave, leave, -1.0).to(tl.int32))

    copy, lane = 2 * tl.program_id(1) + along_x.to(tl.int64), tl.arange(0, LANES)[None, :]
    cells += copy * depth * plane * LANES + lane
    total = tl.full(cells.shape, 0, real)
    for slab in range(first, last + 1):
        step, inside = slab - middle, slab < slabs
        position = tl.fma(step, near_slope, near_start)
        below = tl.floor(position)
        index, fraction = below.to(tl.int32), position - below
        at = slab_stride.to(tl.int64) * slab + index
        if SPATIAL:
            position = tl.fma(step, far_slope, far_start)
            below = tl.floor(position)
            line, share = below.to(tl.int32), position - below
            lower = cells + (at + far_stride.to(tl.int64) * line) * LANES
            upper = lower + far_stride.to(tl.int64) * LANES
            mask = inside & (line >= 0) & (line < far_size)
            low = _between(lower, index, fraction, near_size, mask, LANES)
            mask = inside & (line >= -1) & (line < far_size - 1)
            high = _between(upper, index, fraction, near_size, mask, LANES)
            total += low + share * (high - low)
        else:
            total += _between(cells + at * LANES, index, fraction, near_size, inside, LANES)

    start, onward, used = served(targets, view, lane, batch, moves, all_views, rows, bins, LANES)
    sinograms += start + row * bins + onward * column
    tl.store(sinograms, (total * length).to(sinograms.dtype.element_ty), mask=exists & used)
