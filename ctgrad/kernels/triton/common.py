"""Device functions that the kernels share.

A program works on one tile of rays or pixels, one to a thread, with a warp along the last axis of
the array. Tensors are `(tile, 1)` for what the lanes share and `(tile, LANES)` for their values.
"""

import inspect
from collections.abc import Callable
from typing import Any, TypeAlias

import triton
import triton.language as tl

from ctgrad.kernels import layout
from ctgrad.kernels.triton import tables

DIRECTION = tl.constexpr(tables.DIRECTION)
MOMENT = tl.constexpr(tables.MOMENT)
MATRIX = tl.constexpr(tables.MATRIX)
SOURCE = tl.constexpr(tables.SOURCE)
SPACING = tl.constexpr(tables.SPACING)
ARC_STEP = tl.constexpr(tables.ARC_STEP)
LIFT = tl.constexpr(tables.LIFT)
COLUMNS = tl.constexpr(tables.COLUMNS)
TILE_WIDTH = tl.constexpr(32)
_BIAS_Z, _BIAS_Y, _BIAS_X = (tl.constexpr(bias) for bias in layout.AXIS_BIAS)

Block: TypeAlias = tl.tensor
Size: TypeAlias = tl.int32


def kernel(function: Callable[..., None]) -> Any:
    """`triton.jit` for an entry point. No `Size` is specialised, so no new shape compiles anew."""
    parameters = inspect.signature(function).parameters.values()
    sizes = [each.name for each in parameters if each.annotation is Size]
    return triton.jit(function, do_not_specialize=sizes)


@triton.jit
def tile(planes: Block, height: Block, width: Block, LINES: tl.constexpr) -> tuple[Block, ...]:
    """This program's indices into `(planes, height, width)`, and which of them exist.

    Those past an end repeat the last, so that they are safe to read from.
    """
    across, at = (width + TILE_WIDTH - 1) // TILE_WIDTH, tl.arange(0, LINES * TILE_WIDTH)[:, None]
    line = (tl.program_id(0) // across).to(tl.int64) * LINES + at // TILE_WIDTH
    column = tl.program_id(0) % across * TILE_WIDTH + at % TILE_WIDTH
    lines = planes.to(tl.int64) * height
    exists = (line < lines) & (column < width)
    line = tl.minimum(line, lines - 1)
    return line // height, line % height, tl.minimum(column, width - 1), exists


@triton.jit
def centred(index: Block, size: Block, real: tl.constexpr) -> Block:
    """An index counted from the middle of its axis."""
    return index.to(real) - (size - 1).to(real) * 0.5


@triton.jit
def triple(at: Block) -> tuple[Block, ...]:
    return tl.load(at), tl.load(at + 1), tl.load(at + 2)


@triton.jit
def at_detector(at: Block, b: Block, r: Block, SPATIAL: tl.constexpr) -> tuple[Block, ...]:
    """A direction or a moment, for bin b and row r.

    The multiply-adds are explicit, so that every kernel rounds a direction alike and a ray has the
    same major axis in both directions.
    """
    z, y, x = tl.load(at), tl.load(at + 1), tl.load(at + 2)
    if SPATIAL:
        z = tl.fma(r, tl.load(at + 6), z)
        y = tl.fma(r, tl.load(at + 7), y)
        x = tl.fma(r, tl.load(at + 8), x)
    z = tl.fma(b, tl.load(at + 3), z)
    return z, tl.fma(b, tl.load(at + 4), y), tl.fma(b, tl.load(at + 5), x)


@triton.jit
def major_axis(dz: Block, dy: Block, dx: Block, SPATIAL: tl.constexpr) -> tuple[Block, ...]:
    """Whether a ray steps along z, whether along x, and its direction's component on that axis."""
    if SPATIAL:
        z, y, x = tl.abs(dz) * _BIAS_Z, tl.abs(dy) * _BIAS_Y, tl.abs(dx) * _BIAS_X
        along_z = z >= tl.maximum(y, x)
        along_x = x > tl.maximum(z, y)
        major = tl.where(along_z, dz, tl.where(along_x, dx, dy))
    else:
        along_x = tl.abs(dx) > tl.abs(dy)
        along_z = tl.full(along_x.shape, 0, tl.int1)
        major = tl.where(along_x, dx, dy)
    return along_z, along_x, major


@triton.jit
def step_length(view: Block, dz: Block, dy: Block, dx: Block, major: Block) -> Block:
    """How far a ray travels from one slab to the next, in mm."""
    z, y, x = triple(view + SPACING)
    z, y, x = z * dz / major, y * dy / major, x * dx / major
    return tl.sqrt(z * z + y * y + x * x)


@triton.jit
def flat_bin(
    tangents: Block, view: Block, column: Block, bins: Block, CURVED: tl.constexpr
) -> Block:
    """The b of a bin's ray: on a curved detector, that of the same ray on a flat one."""
    if CURVED:
        b = tl.load(tangents + view * bins + column)
    else:
        b = centred(column, bins, tangents.dtype.element_ty)
    return b


@triton.jit
def secant(view: Block, b: Block) -> Block:
    """How much further apart the rows of a curved detector are on the flat one, at its b."""
    tangent = b * tl.load(view + ARC_STEP)
    return tl.sqrt(tl.fma(tangent, tangent, 1.0))


@triton.jit
def scaled_row(view: Block, r: Block, factor: Block) -> Block:
    """With its height above the source times `factor`."""
    lift = tl.load(view + LIFT)
    return tl.fma(r + lift, factor, -lift)


@triton.jit
def homogeneous(at: Block, z: Block, y: Block, x: Block, SPATIAL: tl.constexpr) -> Block:
    """One row of a view's matrix, applied to a point."""
    value = tl.load(at + 3) + tl.load(at + 1) * y + tl.load(at + 2) * x
    if SPATIAL:
        value += tl.load(at) * z
    return value


@triton.jit
def atan(tangent: Block) -> Block:
    """By halving the angle and a series, which every target and the interpreter can run."""
    HALVINGS: tl.constexpr = 3 if tangent.dtype == tl.float64 else 2
    TERMS: tl.constexpr = 11 if tangent.dtype == tl.float64 else 8
    for _ in tl.static_range(HALVINGS):
        tangent = tangent / (1 + tl.sqrt(1 + tangent * tangent))
    square, series = tangent * tangent, tl.full(tangent.shape, 0, tangent.dtype)
    for term in tl.static_range(TERMS):
        series = 1 / (2 * (TERMS - term) - 1) - square * series
    return tangent * series * (1 << HALVINGS)


@triton.jit
def held(lane: Block, batch: Block, moves: Block, LANES: tl.constexpr) -> tuple[Block, ...]:
    """The batch item and the move that a lane of this program holds, and whether it is used."""
    item = tl.program_id(1).to(tl.int64) * (LANES // moves) + lane // moves
    return item, lane % moves, item < batch


@triton.jit
def served(
    targets: Block, view: Block, lane: Block, batch: Block, moves: Block, all_views: Block,
    rows: Block, bins: Block, LANES: tl.constexpr,
) -> tuple[Block, ...]:  # fmt: skip
    """Where a lane's view starts in the sinograms, ±1 to its next bin, and whether it has one."""
    item, move, used = held(lane, batch, moves, LANES)
    target = tl.load(targets + view * moves + move)
    first = (item * all_views + (target >> 1)) * rows * bins + (target & 1) * (bins - 1)
    return first, 1 - 2 * (target & 1), used & (target >= 0)
