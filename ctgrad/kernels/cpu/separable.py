"""Projection, its transpose and FDK's backprojection for a detector whose columns run along z.

All rays of a column share one path in the plane, and all voxels of a line along z share one bin.
So a step of that path blends two lines of voxels, and resamples the blend at the column's rows.
This is Joseph's model still. It holds for circles and helices, and on a cylinder.

The volume is taken one tile at a time, with z contiguous and zeros around it. Interpolation is
linear, so the tiles' projections add up to the volume's. A tile stays in the cache while a block of
views passes, and in the transpose each thread has a tile of its own.
"""

import itertools
import math
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ctgrad.geometry.rays import ray_frames
from ctgrad.kernels.cpu.lanes import aligned
from ctgrad.kernels.cpu.lines import PAD, WIDTH, blend, overlap, resample, stride_for, unblend
from ctgrad.kernels.cpu.pixels import flat_place
from ctgrad.kernels.cpu.simd import kernel
from ctgrad.kernels.cpu.threads import portion, share
from ctgrad.kernels.layout import AXIS_BIAS, Layout

Array = np.ndarray
Box = tuple[int, int, int, int, int, int]  # the first voxel, and the size, along z, y and x

_TILE_BYTES = 400_000  # within the L2 cache of most processors
_DEEPEST = 256  # slices of a tile
_BLOCK_BYTES = 1 << 27  # of the views that are held with their rows contiguous


class Separable:
    """The sweeps over a scan for which `Layout.separable` holds."""

    def __init__(self, vectors: Tensor, layout: Layout) -> None:
        self.layout, (self.views, self.rows, self.bins) = layout, layout.sinogram
        self.flipped = bool(vectors[0, 3, 2] < 0)  # the rows run down
        vectors = torch.cat([vectors[:, :3], vectors[:, 3:].abs()], 1)
        self.frames = layout.grid.to_index(ray_frames(vectors, layout.kind)).numpy()
        self.frames[:, 0, 0] += np.array(layout.grid.shape) / 2 - 0.5
        self.matrices = layout.with_arcs(vectors).numpy()
        # Rows that are closer than the slices are dealt out to phases, which are further apart.
        needed = layout.rows_per_slice(vectors)
        self.phases = math.ceil(needed.mean() - 1e-9), math.ceil(needed.max() - 1e-9)

    def project(self, volume: Tensor, sinogram: Tensor) -> None:
        """Write the sinogram of one volume."""
        boxes, pitch = list(self._tiles(volume)), stride_for(self.rows)

        def sweep(first: int, last: int) -> None:
            columns = _zeros((last - first) * self.bins * pitch, volume)
            scan = self.frames[first:last], self.matrices[first:last], self.layout.detector
            for box in boxes:
                tile = _tile(box, volume)
                _copy_tile(volume.numpy(), box, tile, stride_for(box[3]), False)
                _trace(tile, stride_for(box[3]), box, *scan, columns, pitch, (0, 0), (0, 0))
            _write_views(sinogram.numpy()[first:last], columns, pitch, *self._lengths(first))

        share(sweep, self.views, self._block(pitch * torch.get_num_threads(), volume, parts=True))

    def transpose(self, sinogram: Tensor, volume: Tensor) -> None:
        """Add the transpose of one sinogram to `volume`."""
        phases = self.phases
        strides = tuple(stride_for(-(-self.rows // each) + PAD) for each in phases)
        pitch = phases[0] * strides[0] + (phases[1] > phases[0]) * phases[1] * strides[1]

        def sweep(tile: Array, box: Box, columns: Array, views: slice) -> None:
            scan = self.frames[views], self.matrices[views], self.layout.detector
            _trace(tile, stride_for(box[3]), box, *scan, columns, pitch, phases, strides)

        self._gather(sinogram, volume, sweep, pitch, phases, strides, weighted=True)

    def backproject(self, sinogram: Tensor, volume: Tensor) -> None:
        """Add FDK's backprojection of one filtered sinogram to `volume`."""
        pitch = stride_for(self.rows)

        def sweep(tile: Array, box: Box, columns: Array, views: slice) -> None:
            scan = self.matrices[views], self.layout.detector
            _smear(tile, stride_for(box[3]), box, *scan, columns, pitch)

        self._gather(sinogram, volume, sweep, pitch, (1, 1), (pitch, pitch), weighted=False)

    def _gather(
        self, sinogram: Tensor, volume: Tensor, sweep: Callable[[Array, Box, Array, slice], None],
        pitch: int, phases: tuple[int, int], strides: tuple[int, ...], weighted: bool,
    ) -> None:  # fmt: skip
        """For each block of views, turn the rows contiguous, and then fill each tile."""
        boxes, block = list(self._tiles(volume)), self._block(pitch, volume, parts=False)
        columns, size = _zeros(block * self.bins * pitch, volume), self.bins * pitch
        for start in range(0, self.views, block):
            views = slice(start, min(start + block, self.views))

            def read(first: int, last: int, start: int = start) -> None:
                given = sinogram.numpy()[start + first : start + last]
                layout = columns[first * size :], pitch, phases, strides
                _read_views(given, *layout, *self._lengths(start + first), weighted)

            def fill(index: int, _: int, views: slice = views) -> None:
                box, tile = boxes[index], _tile(boxes[index], volume)
                sweep(tile, box, columns, views)
                _copy_tile(volume.numpy(), box, tile, stride_for(box[3]), True)

            share(read, views.stop - start, portion(views.stop - start))
            share(fill, len(boxes), 1)

    def _lengths(self, first: int) -> tuple[Array, Array, tuple[float, ...], bool]:
        return self.frames[first:], self.matrices[first:], self.layout.grid.spacing, self.flipped

    def _block(self, pitch: int, like: Tensor, parts: bool) -> int:
        """Views at a time. With `parts`, the threads get as many blocks each."""
        threads = torch.get_num_threads() if parts else 1
        numbers = max(math.prod(self.layout.sinogram) // 2, self.layout.grid.size // 4)
        room = min(_BLOCK_BYTES, like.element_size() * numbers)  # each block copies every tile
        most = max(8, max(room, 1 << 23) // (self.bins * pitch * like.element_size()))
        return -(-self.views // (threads * -(-self.views // (threads * most))))

    def _tiles(self, like: Tensor) -> Iterator[Box]:
        shape = self.layout.grid.shape
        depth = -(-shape[0] // (WIDTH * -(-shape[0] // _DEEPEST))) * WIDTH
        side = math.isqrt(_TILE_BYTES // (like.element_size() * (depth + WIDTH))) // 4 * 4
        side = min(side, max(16, -(-max(shape[1:]) // 4)))  # so that every thread has some
        steps = depth, side, side
        for corner in itertools.product(
            *(range(0, n, s) for n, s in zip(shape, steps, strict=True))
        ):
            z, y, x = (min(s, n - at) for n, s, at in zip(shape, steps, corner, strict=True))
            yield corner[0], corner[1], corner[2], z, y, x


def _zeros(size: int, like: Tensor) -> Array:
    """Lines, the first of which starts at `PAD`."""
    lines = aligned(size + 2 * PAD, like)
    lines.fill(0)
    return lines


def _tile(box: Box, like: Tensor) -> Array:
    """Its lines, with a border of one line all round."""
    return _zeros((box[4] + 2) * (box[5] + 2) * stride_for(box[3]), like)


@kernel
def _copy_tile(volume: Array, box: Box, tile: Array, stride: int, back: bool) -> None:
    """Fill the tile from the volume, or with `back` add it to the volume."""
    for z in range(box[3]):
        for y in range(box[4]):
            line = volume[box[0] + z, box[1] + y, box[2] : box[2] + box[5]]
            at = PAD + ((y + 1) * (box[5] + 2) + 1) * stride + z
            for x in range(len(line)):
                if back:
                    line[x] += tile[np.uint64(at + x * stride)]
                else:
                    tile[np.uint64(at + x * stride)] = line[x]


@kernel
def _columns(frame: Array, matrix: Array, spacing: tuple[float, ...], columns: Array) -> None:
    """For each column the squared length of a step within the plane, and its scale along z."""
    bins = columns.shape[1]
    for bin_ in range(bins):
        b, secant = flat_place(bin_ - (bins - 1) / 2, matrix[3, 0])
        y, x = abs(frame[1, 0, 1] + b * frame[1, 1, 1]), abs(frame[1, 0, 2] + b * frame[1, 1, 2])
        along = x if x * AXIS_BIAS[2] > y * AXIS_BIAS[1] else y
        columns[0, bin_] = ((y * spacing[1]) ** 2 + (x * spacing[2]) ** 2) / along**2
        columns[1, bin_] = (secant * spacing[0] / along) ** 2


@kernel
def _step_lengths(frame: Array, row: float, columns: Array, lengths: Array) -> None:
    """The length in mm of one step of each ray of a row, which counts from the middle."""
    rise = lengths.dtype.type((frame[1, 0, 0] + row * frame[1, 2, 0]) ** 2)
    for i in range(len(lengths)):
        lengths[i] = np.sqrt(columns[0, i] + rise * columns[1, i])


@kernel
def _write_views(
    views: Array, columns: Array, pitch: int, frames: Array, matrices: Array,
    spacing: tuple[float, ...], flipped: bool,
) -> None:  # fmt: skip
    _, rows, bins = views.shape
    lengths = np.zeros(bins, views.dtype)
    steps = np.zeros((2, bins), views.dtype)
    for view in range(len(views)):
        _columns(frames[view], matrices[view], spacing, steps)
        for row in range(rows):
            _step_lengths(frames[view], row - (rows - 1) / 2, steps, lengths)
            line, at = (
                views[view, rows - 1 - row if flipped else row],
                PAD + view * bins * pitch + row,
            )
            for bin_ in range(bins):
                line[bin_] = columns[np.uint64(at + bin_ * pitch)] * lengths[bin_]


@kernel
def _read_views(
    views: Array, columns: Array, pitch: int, phases: tuple[int, int], strides: tuple[int, int],
    frames: Array, matrices: Array, spacing: tuple[float, ...], flipped: bool, weighted: bool,
) -> None:  # fmt: skip
    """Deal each column's rows out to `phases[0]` lines, and to `phases[1]` if that is more."""
    _, rows, bins = views.shape
    lengths = np.ones(bins, views.dtype)
    steps = np.zeros((2, bins), views.dtype)
    for view in range(len(views)):
        _columns(frames[view], matrices[view], spacing, steps)
        for row in range(rows):
            if weighted:
                _step_lengths(frames[view], row - (rows - 1) / 2, steps, lengths)
            line = views[view, rows - 1 - row if flipped else row]
            for copy in range(1 + (phases[1] > phases[0])):
                at = PAD + view * bins * pitch + copy * phases[0] * strides[0]
                at += row % phases[copy] * strides[copy] + row // phases[copy]
                for bin_ in range(bins):
                    columns[np.uint64(at + bin_ * pitch)] = line[bin_] * lengths[bin_]


@kernel
def _bins_of(matrix: Array, box: Box, detector: tuple[int, int]) -> tuple[Any, Any]:
    """The bins whose columns may meet a tile. None if its shadow misses the rows."""
    left, right, low, high = np.inf, -np.inf, np.inf, -np.inf
    for y in (box[1] - 1, box[1] + box[4]):
        for x in (box[2] - 1, box[2] + box[5]):
            inverse = 1 / (matrix[0, 1] * y + matrix[0, 2] * x + matrix[0, 3])
            side = (matrix[1, 1] * y + matrix[1, 2] * x + matrix[1, 3]) * inverse
            level = matrix[2, 0] * box[0] + matrix[2, 1] * y + matrix[2, 2] * x + matrix[2, 3]
            left, right = min(left, side), max(right, side)
            low = min(low, (level - matrix[2, 0]) * inverse)
            high = max(high, (level + matrix[2, 0] * box[3]) * inverse)
    arc_step = matrix[3, 0]
    if arc_step != 0:
        left, right = np.arctan(left * arc_step) / arc_step, np.arctan(right * arc_step) / arc_step
        cosine, lift = np.cos(max(-left, right) * arc_step), matrix[3, 1]
        low, high = min(low, (low + lift) * cosine - lift), max(high, (high + lift) * cosine - lift)
    if min(high, -low) < -(detector[0] + 1) / 2:
        return 0, 0
    middle, bins = (detector[1] - 1) / 2, detector[1]
    return np.int64(min(max(left + middle, 0), bins)), np.int64(
        min(max(right + middle + 2, 0), bins)
    )


@kernel
def _trace(
    tile: Array, stride: int, box: Box, frames: Array, matrices: Array, detector: tuple[int, int],
    columns: Array, pitch: int, phases: tuple[int, int], strides: tuple[int, int],
) -> None:  # fmt: skip
    """Add a tile's projection to the columns or, if they have `phases`, their transpose to it."""
    (rows, bins), depth = detector, box[3]
    line = np.zeros(stride + 3 * PAD, tile.dtype)
    for view in range(len(frames)):
        frame = frames[view]
        first, last = _bins_of(matrices[view], box, detector)
        for bin_ in range(first, last):
            b, secant = flat_place(bin_ - (bins - 1) / 2, matrices[view, 3, 0])
            r = (matrices[view, 3, 1] - (rows - 1) / 2) * secant - matrices[view, 3, 1]
            along, across, forward, sideways = 1, 2, (box[5] + 2) * stride, stride
            heading = frame[1, 0, 1] + b * frame[1, 1, 1], frame[1, 0, 2] + b * frame[1, 1, 2]
            if abs(heading[1]) * AXIS_BIAS[2] > abs(heading[0]) * AXIS_BIAS[1]:
                along, across, forward, sideways = 2, 1, sideways, forward
            inverse = 1 / heading[along - 1]
            drift = heading[across - 1] * inverse
            travel = box[along] - frame[0, 0, along] - b * frame[0, 1, along]
            side = frame[0, 0, across] + b * frame[0, 1, across] + travel * drift - box[across] + 1
            climb, spread = (
                (frame[1, 0, 0] + r * frame[1, 2, 0]) * inverse,
                frame[1, 2, 0] * inverse * secant,
            )
            base, column = (
                frame[0, 0, 0] + r * frame[0, 2, 0] - box[0],
                PAD + (view * bins + bin_) * pitch,
            )
            for slab in range(box[3 + along]):
                place = side + slab * drift
                if not 0 < place < box[3 + across] + 1:
                    continue
                whole = np.int64(place)
                near, weights = (
                    PAD + (slab + 1) * forward + whole * sideways,
                    (1 - (place - whole), place - whole),
                )
                # Row i meets the lines at the slice `height + i · step`.
                height, step = (
                    base + (travel + slab) * climb,
                    frame[0, 2, 0] + (travel + slab) * spread,
                )
                low = np.int64(min(max(height - step - 1, 0), depth)) // WIDTH * WIDTH
                high = np.int64(min(max(height + rows * step + 2, 0), depth))
                if low >= high:
                    continue
                if phases[0] == 0:
                    blend(
                        line,
                        PAD + low,
                        tile,
                        near + low,
                        near + sideways + low,
                        weights,
                        high - low,
                    )
                    low, high = overlap(height, step, depth, rows)
                    resample(
                        columns, column + low, line, PAD, height + low * step, step, 1.0, high - low
                    )
                    continue
                copy = np.int64(step * phases[0] < 1 and phases[1] > phases[0])
                sharpness = step * phases[copy]
                rate = min(1.0, 1 / sharpness)
                for phase in range(phases[copy]):
                    origin = column + copy * phases[0] * strides[0] + phase * strides[copy]
                    start = (low - height - phase * step) * rate
                    resample(line, PAD + low, columns, origin, start, rate, sharpness, high - low)
                unblend(
                    line, PAD + low, tile, near + low, near + sideways + low, weights, high - low
                )


@kernel
def _smear(
    tile: Array, stride: int, box: Box, matrices: Array, detector: tuple[int, int], columns: Array,
    pitch: int,
) -> None:  # fmt: skip
    """Add to each line of a tile the two columns that it falls between, blended and resampled."""
    (rows, bins), depth = detector, box[3]
    line = np.zeros(pitch + 3 * PAD, tile.dtype)
    for view in range(len(matrices)):
        matrix = matrices[view]
        first, last = _bins_of(
            matrix, (box[0], box[1], box[2], depth, box[4], box[5]), (rows + 2, bins + 2)
        )
        for y in range(box[1], box[1] + box[4] if first < last else 0):
            for x in range(box[2], box[2] + box[5]):
                inverse = 1 / (matrix[0, 1] * y + matrix[0, 2] * x + matrix[0, 3])
                place = (matrix[1, 1] * y + matrix[1, 2] * x + matrix[1, 3]) * inverse
                level = matrix[2, 0] * box[0] + matrix[2, 1] * y + matrix[2, 2] * x + matrix[2, 3]
                row = level * inverse
                arc_step = matrix[3, 0]
                if arc_step != 0:
                    cosine = 1 / np.sqrt(1 + (place * arc_step) ** 2)
                    place, inverse = np.arctan(place * arc_step) / arc_step, inverse * cosine
                    row = (row + matrix[3, 1]) * cosine - matrix[3, 1]
                place, row = place + (bins + 1) / 2, row + (rows - 1) / 2
                step = matrix[2, 0] * inverse
                if not 0 < place < bins + 1:
                    continue
                whole, weight = int(place), inverse * inverse
                left, right = max(whole - 1, 0), min(whole, bins - 1)
                weights = (
                    (whole > 0) * weight * (1 - (place - whole)),
                    (whole < bins) * weight * (place - whole),
                )
                low = np.int64(min(max(row - 1, 0), rows)) // WIDTH * WIDTH
                high, at = (
                    np.int64(min(max(row + depth * step + 2, 0), rows)),
                    PAD + view * bins * pitch + low,
                )
                blend(
                    line,
                    PAD + low,
                    columns,
                    at + left * pitch,
                    at + right * pitch,
                    weights,
                    high - low,
                )
                low, high = overlap(row, step, rows, depth)
                at = PAD + ((y - box[1] + 1) * (box[5] + 2) + x - box[2] + 1) * stride + low
                resample(tile, at, line, PAD, row + low * step, step, 1.0, high - low)
