"""Kernels that move data between the caller's arrays and cells.

A cell holds one pixel or ray of every lane, side by side, so that a thread reads it with one load.
"""

import triton.language as tl

from ctgrad.kernels.triton.common import (
    COLUMNS,
    DIRECTION,
    Block,
    Size,
    at_detector,
    centred,
    flat_bin,
    held,
    kernel,
    major_axis,
    scaled_row,
    secant,
    served,
    step_length,
    tile,
)


@kernel
def pack_images(
    images: Block, cells: Block, walks: Block,
    batch: Size, moves: Size, copies: Size, depth: Size, height: Size, width: Size,
    LANES: tl.constexpr, LINES: tl.constexpr,
) -> None:  # fmt: skip
    """Fill `(groups, copies, pixels, LANES)`. A second copy has its rows and columns swapped."""
    z, y, x, exists = tile(depth, height, width, LINES)
    lane = tl.arange(0, LANES)[None, :]
    item, move, used = held(lane, batch, moves, LANES)
    pixels, walk = depth.to(tl.int64) * height * width, walks + 4 * move
    at = tl.load(walk) + z * tl.load(walk + 1) + y * tl.load(walk + 2) + x * tl.load(walk + 3)
    values = tl.load(images + item * pixels + at, mask=used, other=0.0)
    cells += tl.program_id(1) * pixels * copies * LANES + lane
    tl.store(cells + ((z * height + y) * width + x) * LANES, values, mask=exists)
    if copies > 1:
        tl.store(cells + (pixels + (z * width + x) * height + y) * LANES, values, mask=exists)


@kernel
def fold_images(
    cells: Block, images: Block, returns: Block,
    moves: Size, parts: Size, depth: Size, height: Size, width: Size,
    LANES: tl.constexpr, LINES: tl.constexpr,
) -> None:  # fmt: skip
    """Turn each lane of `(groups, parts, pixels, LANES)` back, and add up those of each image."""
    z, y, x, exists = tile(depth, height, width, LINES)
    item, pixels = tl.program_id(1).to(tl.int64), depth.to(tl.int64) * height * width
    cells += item * moves // LANES * parts * pixels * LANES + item * moves % LANES
    total = tl.full(exists.shape, 0, cells.dtype.element_ty)
    for move in range(moves):
        walk = returns + 4 * move
        at = tl.load(walk) + z * tl.load(walk + 1) + y * tl.load(walk + 2) + x * tl.load(walk + 3)
        for part in range(parts):
            total += tl.load(cells + (part * pixels + at) * LANES + move)
    images += item * pixels + (z * height + y) * width + x
    tl.store(images, total.to(images.dtype.element_ty), mask=exists)


@kernel
def pack_sinograms(
    sinograms: Block, cells: Block, table: Block, tangents: Block, targets: Block,
    batch: Size, moves: Size, weighted: Size, all_views: Size, views: Size, rows: Size, bins: Size,
    SPATIAL: tl.constexpr, CURVED: tl.constexpr, LANES: tl.constexpr, LINES: tl.constexpr,
) -> None:  # fmt: skip
    """Fill `(groups, views, rows, bins, LANES)`.

    If `weighted`, each ray is scaled by all of its Joseph weight that is the same for every pixel,
    which leaves the transpose no division and no square root for a ray.
    """
    real: tl.constexpr = table.dtype.element_ty
    view, row, column, exists = tile(views, rows, bins, LINES)
    lane = tl.arange(0, LANES)[None, :]
    first, step, used = served(targets, view, lane, batch, moves, all_views, rows, bins, LANES)
    values = tl.load(sinograms + first + row * bins + step * column, mask=used, other=0.0).to(real)
    if weighted != 0:
        b, r = flat_bin(tangents, view, column, bins, CURVED), centred(row, rows, real)
        if SPATIAL and CURVED:
            r = scaled_row(table + view * COLUMNS, r, secant(table + view * COLUMNS, b))
        dz, dy, dx = at_detector(table + view * COLUMNS + DIRECTION, b, r, SPATIAL)
        _, _, major = major_axis(dz, dy, dx, SPATIAL)
        scale = step_length(table + view * COLUMNS, dz, dy, dx, major)
        values *= scale / (major * major if SPATIAL else tl.abs(major))
    ray = ((tl.program_id(1).to(tl.int64) * views + view) * rows + row) * bins + column
    tl.store(cells + ray * LANES + lane, values, mask=exists)
