"""The transpose of Joseph's projection as a gather: each thread sums the rays that touch one pixel.

Let q be a ray's moment about the pixel and a its major axis. In the pixel's slab the ray passes
|q_j / d_a| pixels away along one minor axis, where j is the other minor axis (z in 2D). So the
interpolation weight is the product of max(0, |d_a| − |q_j|) over those j, divided by a power of
|d_a| that `pack_sinograms` has applied. The order of the sum is fixed, so results repeat exactly.
"""

import triton
import triton.language as tl

from ctgrad.kernels.triton.common import (
    ARC_STEP,
    COLUMNS,
    DIRECTION,
    MATRIX,
    MOMENT,
    SOURCE,
    Block,
    Size,
    atan,
    centred,
    homogeneous,
    kernel,
    major_axis,
    scaled_row,
    secant,
    tile,
    triple,
)


@triton.jit
def _possible_axes(view: Block, z: Block, y: Block, x: Block) -> tuple[Block, ...]:
    """For z, y and x: whether a ray within one voxel of this one might step along that axis."""
    sz, sy, sx = triple(view + SOURCE)
    finite = tl.load(view + SOURCE + 3)
    z, y, x = tl.abs(finite * z - sz), tl.abs(finite * y - sy), tl.abs(finite * x - sx)
    least = tl.maximum(z, tl.maximum(y, x)) * 0.9999 - 2 * finite
    return z >= least, y >= least, x >= least


@triton.jit
def shadow(
    view: Block, ROW: tl.constexpr, z: Block, y: Block, x: Block, w: Block,
    may_z: Block, may_y: Block, may_x: Block, SPATIAL: tl.constexpr,
) -> tuple[Block, ...]:  # fmt: skip
    """Bounds on the bin (`ROW` 1) or detector row (2) of the rays that touch a pixel.

    Moving a point by δ moves its image c by g·δ / (w + n·δ), where n is the matrix's first row and
    g is this row less c n. Here δ is at most 1 along each minor axis. Beside the source's own
    plane, where the denominator can vanish, there is no bound.
    """
    nz, ny, nx = triple(view + MATRIX)
    gz, gy, gx = triple(view + MATRIX + 4 * ROW)
    clear = tl.abs(w) - (tl.abs(nz) + tl.abs(ny) + tl.abs(nx))
    bounded = clear > 1e-6
    centre = homogeneous(view + MATRIX + 4 * ROW, z, y, x, SPATIAL) / tl.where(bounded, w, 1.0)
    gy, gx = tl.abs(gy - centre * ny), tl.abs(gx - centre * nx)
    if SPATIAL:
        gz = tl.abs(gz - centre * nz)
        reach = tl.maximum(tl.where(may_y, gz + gx, 0.0), tl.where(may_x, gz + gy, 0.0))
        reach = tl.maximum(reach, tl.where(may_z, gy + gx, 0.0))
    else:
        reach = tl.maximum(gy, gx)
    reach = reach / tl.where(bounded, clear, 1.0)
    return tl.where(bounded, centre - reach, -1e12), tl.where(bounded, centre + reach, 1e12)


@triton.jit
def indices(low: Block, high: Block, size: Block) -> tuple[Block, ...]:
    """The first index between two offsets from the middle of an axis, and how many there are."""
    end = size.to(low.dtype)
    first = tl.minimum(tl.maximum(tl.ceil(low + (end - 1) * 0.5 - 1e-3), 0.0), end)
    last = tl.maximum(tl.minimum(tl.floor(high + (end - 1) * 0.5 + 1e-3), end - 1), -1.0)
    return first.to(tl.int32), (last - first).to(tl.int32) + 1


@triton.jit
def about(view: Block, ROW: tl.constexpr, z: Block, y: Block, x: Block) -> tuple[Block, ...]:
    """One row of a view's directions, and of its moments taken about a point."""
    dz, dy, dx = triple(view + DIRECTION + 3 * ROW)
    mz, my, mx = triple(view + MOMENT + 3 * ROW)
    return dz, dy, dx, mz - y * dx + x * dy, my - x * dz + z * dx, mx - z * dy + y * dz


@kernel
def project_transpose(
    rays: Block, cells: Block, table: Block, tangents: Block,
    views: Size, rows: Size, bins: Size, depth: Size, height: Size, width: Size,
    SPATIAL: tl.constexpr, CURVED: tl.constexpr, LANES: tl.constexpr, LINES: tl.constexpr,
) -> None:  # fmt: skip
    """From weighted cells of rays to cells `(groups, parts, pixels, LANES)`.

    Each part is the sum over a share of the views.
    """
    real: tl.constexpr = table.dtype.element_ty
    k, i, j, exists = tile(depth, height, width, LINES)
    z, y, x = centred(k, depth, real), centred(i, height, real), centred(j, width, real)
    group, part, parts = tl.program_id(1).to(tl.int64), tl.program_id(2), tl.num_programs(2)
    lane = tl.arange(0, LANES)[None, :]
    middle_bin, middle_row = (bins - 1).to(real) * 0.5, (rows - 1).to(real) * 0.5
    total = tl.full((exists.shape[0], LANES), 0, real)
    for number in range(part, views, parts):
        wide = tl.cast(number, tl.int64)
        view, detector = table + wide * COLUMNS, (group * views + wide) * rows
        w = homogeneous(view + MATRIX, z, y, x, SPATIAL)
        may_z, may_y, may_x = exists, exists, exists
        if SPATIAL:
            may_z, may_y, may_x = _possible_axes(view, z, y, x)
        low, high = shadow(view, 1, z, y, x, w, may_z, may_y, may_x, SPATIAL)
        if CURVED:
            arc, inner = tl.load(view + ARC_STEP), tl.maximum(tl.maximum(low, -high), 0.0)
            least, most = 1 / secant(view, tl.maximum(-low, high)), 1 / secant(view, inner)
            low, high = atan(low * arc) / arc, atan(high * arc) / arc
        first_bin, bin_count = indices(low, high, bins)
        most_bins = tl.max(bin_count)
        dz0, dy0, dx0, qz0, qy0, qx0 = about(view, 0, z, y, x)
        dz1, dy1, dx1, qz1, qy1, qx1 = about(view, 1, z, y, x)
        if SPATIAL:
            dz2, dy2, dx2, qz2, qy2, qx2 = about(view, 2, z, y, x)
            low, high = shadow(view, 2, z, y, x, w, may_z, may_y, may_x, SPATIAL)
            if CURVED:
                low = tl.minimum(scaled_row(view, low, least), scaled_row(view, low, most))
                high = tl.maximum(scaled_row(view, high, least), scaled_row(view, high, most))
                low, high = tl.where(least > 1e-6, low, -1e12), tl.where(least > 1e-6, high, 1e12)
            first_row, row_count = indices(low, high, rows)
            for up in range(tl.max(row_count)):
                r = (first_row + up).to(real) - middle_row
                # In the order of `at_detector`, so that the major axis is the forward kernel's.
                rz, ry, rx = tl.fma(r, dz2, dz0), tl.fma(r, dy2, dy0), tl.fma(r, dx2, dx0)
                qz, qy, qx = qz0 + r * qz2, qy0 + r * qy2, qx0 + r * qx2
                line = rays + ((detector + first_row + up) * bins + first_bin) * LANES + lane
                for across in range(most_bins):
                    b = (first_bin + across).to(real) - middle_bin
                    if CURVED:
                        b = tl.load(
                            tangents + wide * bins + tl.minimum(first_bin + across, bins - 1)
                        )
                        flat = scaled_row(view, r, secant(view, b))
                        rz, ry = tl.fma(flat, dz2, dz0), tl.fma(flat, dy2, dy0)
                        rx, qz = tl.fma(flat, dx2, dx0), qz0 + flat * qz2
                        qy, qx = qy0 + flat * qy2, qx0 + flat * qx2
                    dz, dy, dx = tl.fma(b, dz1, rz), tl.fma(b, dy1, ry), tl.fma(b, dx1, rx)
                    along_z, along_x, major = major_axis(dz, dy, dx, SPATIAL)
                    one = tl.abs(tl.where(along_z, qy + b * qy1, qz + b * qz1))
                    other = tl.abs(tl.where(along_x, qy + b * qy1, qx + b * qx1))
                    one, other = tl.abs(major) - one, tl.abs(major) - other
                    touches = (one > 0) & (other > 0) & (up < row_count) & (across < bin_count)
                    total += one * other * tl.load(line + across * LANES, mask=touches, other=0.0)
        else:
            line = rays + (detector * bins + first_bin) * LANES + lane
            for across in range(most_bins):
                within = across < bin_count
                if CURVED:
                    b = tl.load(tangents + wide * bins + first_bin + across, mask=within, other=0.0)
                else:
                    b = (first_bin + across).to(real) - middle_bin
                major = tl.maximum(tl.abs(tl.fma(b, dy1, dy0)), tl.abs(tl.fma(b, dx1, dx0)))
                weight = major - tl.abs(qz0 + b * qz1)
                touches = within & (weight > 0)
                total += weight * tl.load(line + across * LANES, mask=touches, other=0.0)
    pixel = (((group * parts + part) * depth + k) * height + i) * width + j
    tl.store(cells + pixel * LANES + lane, total, mask=exists)
