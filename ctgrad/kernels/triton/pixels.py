"""FBP's pixel-driven backprojection, one pixel to a thread, and its transpose."""

import triton
import triton.language as tl

from ctgrad.kernels.triton.common import (
    ARC_STEP,
    COLUMNS,
    MATRIX,
    Block,
    Size,
    atan,
    centred,
    homogeneous,
    kernel,
    scaled_row,
    secant,
    served,
    tile,
)


@triton.jit
def _split(offset: Block, size: Block) -> tuple[Block, ...]:
    """The index below an offset from the middle of an axis, and the fraction beyond it."""
    end = size.to(offset.dtype)
    position = tl.minimum(tl.maximum(offset + (end - 1) * 0.5, -2.0), end)
    below = tl.floor(position)
    return below.to(tl.int32), position - below


@triton.jit
def _locate(
    view: Block, z: Block, y: Block, x: Block, rows: Block, bins: Block,
    SPATIAL: tl.constexpr, CURVED: tl.constexpr,
) -> tuple[Block, ...]:  # fmt: skip
    """A pixel's weight, and where it falls: the bin and the row, each with its fraction."""
    w = homogeneous(view + MATRIX, z, y, x, SPATIAL)
    inverse = 1 / tl.where(w == 0, 1e-12, w)
    b, weight = homogeneous(view + MATRIX + 4, z, y, x, SPATIAL) * inverse, inverse * inverse
    if SPATIAL:
        r = homogeneous(view + MATRIX + 8, z, y, x, SPATIAL) * inverse
        if CURVED:
            r = scaled_row(view, r, 1 / secant(view, b))
        row, up = _split(r, rows)
    else:
        row, up = tl.full(w.shape, 0, tl.int32), tl.full(w.shape, 0, w.dtype)
    if CURVED:
        arc = tl.load(view + ARC_STEP)
        weight = tl.where(w > 0, weight / (1 + b * arc * b * arc), 0.0)
        b = atan(b * arc) / arc
    column, across = _split(b, bins)
    return weight, column, across, row, up


@kernel
def backproject(
    rays: Block, cells: Block, table: Block,
    views: Size, rows: Size, bins: Size, depth: Size, height: Size, width: Size,
    SPATIAL: tl.constexpr, CURVED: tl.constexpr, LANES: tl.constexpr, LINES: tl.constexpr,
) -> None:  # fmt: skip
    """From cells of rays to cells `(groups, parts, pixels, LANES)`, as `project_transpose`."""
    real: tl.constexpr = table.dtype.element_ty
    k, i, j, exists = tile(depth, height, width, LINES)
    z, y, x = centred(k, depth, real), centred(i, height, real), centred(j, width, real)
    group, part, parts = tl.program_id(1).to(tl.int64), tl.program_id(2), tl.num_programs(2)
    lane = tl.arange(0, LANES)[None, :]
    total = tl.full((exists.shape[0], LANES), 0, real)
    for number in range(part, views, parts):
        wide = tl.cast(number, tl.int64)
        view = table + wide * COLUMNS
        weight, column, across, row, up = _locate(view, z, y, x, rows, bins, SPATIAL, CURVED)
        left, right = (column >= 0) & (column < bins), (column >= -1) & (column < bins - 1)
        for above in tl.static_range(2 if SPATIAL else 1):
            inside = (row + above >= 0) & (row + above < rows)
            at = rays + (((group * views + wide) * rows + row + above) * bins + column) * LANES
            share = weight * (up if above else 1 - up)
            total += share * (1 - across) * tl.load(at + lane, mask=inside & left, other=0.0)
            total += share * across * tl.load(at + LANES + lane, mask=inside & right, other=0.0)
    pixel = (((group * parts + part) * depth + k) * height + i) * width + j
    tl.store(cells + pixel * LANES + lane, total, mask=exists)


@kernel
def backproject_transpose(
    cells: Block, sinograms: Block, table: Block, targets: Block,
    batch: Size, moves: Size, all_views: Size, views: Size, rows: Size, bins: Size,
    depth: Size, height: Size, width: Size,
    SPATIAL: tl.constexpr, CURVED: tl.constexpr, LANES: tl.constexpr, LINES: tl.constexpr,
) -> None:  # fmt: skip
    """Add cells `(groups, 1, pixels, LANES)` to sinograms, with atomics and so in no set order."""
    real: tl.constexpr = table.dtype.element_ty
    k, i, j, exists = tile(depth, height, width, LINES)
    z, y, x = centred(k, depth, real), centred(i, height, real), centred(j, width, real)
    pixel = ((tl.program_id(1).to(tl.int64) * depth + k) * height + i) * width + j
    for number in range(tl.program_id(2), views, tl.num_programs(2)):
        wide = tl.cast(number, tl.int64)
        view = table + wide * COLUMNS
        weight, column, across, row, up = _locate(view, z, y, x, rows, bins, SPATIAL, CURVED)
        left, right = (column >= 0) & (column < bins), (column >= -1) & (column < bins - 1)
        for lane in range(LANES):  # one at a time, so that a warp adds to neighbouring bins
            one = tl.full((1, 1), lane, tl.int32)  # the interpreter cannot mask with a scalar
            first, step, used = served(
                targets, wide, one, batch, moves, all_views, rows, bins, LANES
            )
            value = weight * tl.load(cells + pixel * LANES + lane).to(real)
            for above in tl.static_range(2 if SPATIAL else 1):
                inside = exists & used & (row + above >= 0) & (row + above < rows)
                at = sinograms + first + (row + above).to(tl.int64) * bins + step * column
                share = value * (up if above else 1 - up)
                tl.atomic_add(at, share * (1 - across), mask=inside & left, sem="relaxed")
                tl.atomic_add(at + step, share * across, mask=inside & right, sem="relaxed")
