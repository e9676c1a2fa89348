"""Joseph's transpose and FDK's backprojection, for a detector whose columns run along z.

All rays of a column share one path in the plane. So a thread works out once which columns touch its
pixel, and with what weight, and then serves `DEPTH` voxels along z from each. Along a column, a
ray's height at the pixel is linear in its row, which leaves a voxel a few taps of a hat function.
"""

import triton
import triton.language as tl

from ctgrad.kernels.triton.common import (
    ARC_STEP,
    COLUMNS,
    MATRIX,
    TILE_WIDTH,
    Block,
    Size,
    atan,
    centred,
    flat_bin,
    homogeneous,
    kernel,
    major_axis,
    scaled_row,
    secant,
)
from ctgrad.kernels.triton.transpose import about, indices, shadow

DEPTH = tl.constexpr(32)
# The axis of a tensor along z, and that of its pixels. A thread must hold a whole line along z, and
# Triton spreads the threads of a gather over the first axis before 3.7, and since then the last.
_OLD = tuple(map(int, triton.__version__.split(".")[:2])) < (3, 7)
_UP, _ACROSS = tl.constexpr(int(_OLD)), tl.constexpr(int(not _OLD))
_BIAS = tl.constexpr(0x4B000000)  # the bits of 2²³ in single precision


@triton.jit
def _hat(offset: Block) -> Block:
    return tl.clamp(1 - tl.abs(offset), 0.0, 1.0)


@triton.jit
def _rounded(part: Block, span: Block) -> tuple[Block, ...]:
    """`part · span` rounded: as an integer plus `_BIAS`, and as a float.

    Adding 2²³ rounds with no slow conversion. The caller takes the bias off its pointer, once.
    """
    if part.dtype == tl.float64:
        whole = tl.floor(part * span + 0.5)
        index = whole.to(tl.int64) + _BIAS
    else:
        shifted = tl.fma(part, span, 8388608.0)
        index = shifted.to(tl.uint32, bitcast=True).to(tl.int64)
        whole = shifted - 8388608.0
    return index, whole


@triton.jit
def _pixels(
    height: Block, width: Block, real: tl.constexpr, LINES: tl.constexpr
) -> tuple[Block, ...]:
    """This program's indices in the plane, and their places. Those past an end repeat the last."""
    across, at = (
        (width + TILE_WIDTH - 1) // TILE_WIDTH,
        tl.expand_dims(tl.arange(0, LINES * TILE_WIDTH), _UP),
    )
    i = tl.program_id(0) // across * LINES + at // TILE_WIDTH
    j = tl.program_id(0) % across * TILE_WIDTH + at % TILE_WIDTH
    y = centred(tl.minimum(i, height - 1), height, real)
    return i, j, y, centred(tl.minimum(j, width - 1), width, real)


@triton.jit
def _add(
    volume: Block, total: Block, k: Block, i: Block, j: Block,
    depth: Block, height: Block, width: Block,
) -> None:  # fmt: skip
    voxel = volume + (k.to(tl.int64) * height + i) * width + j
    exists = (k < depth) & (i < height) & (j < width)
    tl.store(voxel, tl.load(voxel, mask=exists) + total, mask=exists)


@kernel
def cone_transpose(
    rays: Block, volume: Block, table: Block, tangents: Block,
    views: Size, rows: Size, bins: Size, depth: Size, height: Size, width: Size,
    TAPS: tl.constexpr, PITCH: tl.constexpr, CURVED: tl.constexpr, LINES: tl.constexpr,
) -> None:  # fmt: skip
    """Add weighted rays `(views, TAPS + rows + TAPS, PITCH)`, padded with zeros, to a volume."""
    real: tl.constexpr = table.dtype.element_ty
    i, j, y, x = _pixels(height, width, real, LINES)
    k, lowest = tl.expand_dims(tl.arange(0, DEPTH), _ACROSS), tl.program_id(1) * DEPTH
    z, end = centred(lowest, depth, real), rows.to(real)
    up, span = k.to(real), end + TAPS
    total = (0 * (k + i)).to(real)
    for number in range(views):
        wide = tl.cast(number, tl.int64)
        view, detector = table + wide * COLUMNS, rays + (wide * (rows + 2 * TAPS) - _BIAS) * PITCH
        w = homogeneous(view + MATRIX, z, y, x, False)
        low, high = shadow(view, 1, z, y, x, w, w, w, w, False)
        if CURVED:
            arc = tl.load(view + ARC_STEP)
            low, high = atan(low * arc) / arc, atan(high * arc) / arc
        first, count = indices(low, high, bins)
        dz0, dy0, dx0, qz0, qy0, qx0 = about(view, 0, z, y, x)
        _, dy1, dx1, qz1, qy1, qx1 = about(view, 1, z, y, x)
        _, _, _, _, qy2, qx2 = about(view, 2, z, y, x)
        for step in tl.range(tl.max(count), loop_unroll_factor=1):
            column = tl.minimum(first + step, bins - 1)
            b = flat_bin(tangents, wide, column, bins, CURVED)
            dy, dx = tl.fma(b, dy1, dy0), tl.fma(b, dx1, dx0)
            _along_z, along_x, major = major_axis(0 * dz0, dy, dx, True)
            weight = tl.maximum(tl.abs(major) - tl.abs(qz0 + b * qz1), 0.0) * tl.abs(major)
            weight = tl.where(step < count, weight, 0.0)
            # The ray of row r passes (moment + r · change) / major + k below the voxel k.
            moment = tl.where(along_x, qy0 + b * qy1, -qx0 - b * qx1)
            change = tl.where(along_x, qy2, -qx2)
            if CURVED:
                moment += change * scaled_row(view, 0 * b, secant(view, b))
                change *= secant(view, b)
            per_slice = -major / change
            centre, slope = (end - 1) * 0.5 - moment / change, tl.abs(change / major)
            # The first row that can touch the voxel is the one nearest to this part of the rows.
            part = tl.fma(up, per_slice / span, (centre - tl.abs(per_slice) + 0.4995 + TAPS) / span)
            index, row = _rounded(tl.clamp(part, 0.0, 1.0), span)
            offset = tl.fma(row, slope, tl.fma(up, -per_slice * slope, -(centre + TAPS) * slope))
            taps = detector + column + index * PITCH
            value = _hat(offset) * tl.load(taps)
            for tap in tl.static_range(1, TAPS):
                if tap == TAPS - 1 and tap > 1:  # always past the peak of the hat
                    share = tl.clamp((1 - tap * slope) - offset, 0.0, 1.0)
                else:
                    share = _hat(offset + tap * slope)
                value += share * tl.load(taps + tap * PITCH)
            total += weight * value
    _add(volume, total, lowest + k, i, j, depth, height, width)


@kernel
def cone_backproject(
    rays: Block, volume: Block, table: Block,
    views: Size, rows: Size, bins: Size, depth: Size, height: Size, width: Size,
    PITCH: tl.constexpr, CURVED: tl.constexpr, LINES: tl.constexpr,
) -> None:  # fmt: skip
    """Add filtered rays `(views, 1 + rows + 2, PITCH)`, with a border of zeros, to a volume."""
    real: tl.constexpr = table.dtype.element_ty
    i, j, y, x = _pixels(height, width, real, LINES)
    k, lowest = tl.expand_dims(tl.arange(0, DEPTH), _ACROSS), tl.program_id(1) * DEPTH
    z, up = centred(lowest, depth, real), k.to(real)
    span, last = rows.to(real) + 1, bins.to(real) + 1
    total = (0 * (k + i)).to(real)
    for number in range(views):
        wide = tl.cast(number, tl.int64)
        view, detector = table + wide * COLUMNS, rays + (wide * (rows + 3) - _BIAS) * PITCH
        inverse = 1 / homogeneous(view + MATRIX, z, y, x, False)
        place = homogeneous(view + MATRIX + 4, z, y, x, False) * inverse
        base = homogeneous(view + MATRIX + 8, z, y, x, True) * inverse
        if CURVED:
            arc, cosine = tl.load(view + ARC_STEP), 1 / secant(view, place)
            place, base = atan(place * arc) / arc, scaled_row(view, base, cosine)
            inverse *= cosine
        place, base = tl.minimum(tl.maximum(place + last * 0.5, 0.0), last), base / span + 0.5
        column = tl.floor(place)
        right = inverse * inverse * (place - column)
        left = inverse * inverse - right
        part = tl.clamp(tl.fma(up, tl.load(view + MATRIX + 8) * inverse / span, base), 0.0, 1.0)
        index, row = _rounded(tl.maximum(part - 0.5 / span, 0.0), span)
        taps = detector + column.to(tl.int32) + index * PITCH
        below = left * tl.load(taps) + right * tl.load(taps + 1)
        above = left * tl.load(taps + PITCH) + right * tl.load(taps + PITCH + 1)
        total += tl.fma(above - below, tl.fma(part, span, -row), below)
    _add(volume, total, lowest + k, i, j, depth, height, width)
