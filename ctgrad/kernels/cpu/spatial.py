"""Projection in 3D on the CPU. Rays are computed from the per-view vectors as they are needed.

The volume is cut into slabs of slices, each padded with zeros and stored twice, with x and with y
as the contiguous axis. Interpolation is linear, so the slabs' projections add up to the volume's.
That bounds the memory, and in the transpose it gives each thread a slab of its own.
"""

import functools

import numpy as np
import torch
from torch import Tensor

from ctgrad.geometry.rays import ray_frames
from ctgrad.kernels.cpu.lanes import Pass, aligned, flat, interleave
from ctgrad.kernels.cpu.pixels import flat_place
from ctgrad.kernels.cpu.simd import FRACTION, kernel, ray_spread, ray_sum
from ctgrad.kernels.cpu.threads import portion, share
from ctgrad.kernels.layout import AXIS_BIAS, Layout
from ctgrad.kernels.symmetry import moved_strides

_PAD = 2  # one cell for the interpolation, and one for the rounding of a ray's ends
_SLAB_BYTES = 1 << 27
_MOST_SLICES = 32

Array = np.ndarray


class Spatial:
    """Some views of a 3D scan, and the sweeps over their rays."""

    def __init__(self, vectors: Tensor, layout: Layout) -> None:
        self.vectors, self.layout, self.shape = vectors, layout, layout.grid.shape
        self.frames = layout.grid.to_index(ray_frames(vectors, layout.kind)).numpy()
        self.arcs = layout.with_arcs(vectors)[:, 3].contiguous().numpy()
        self.rows: dict[tuple[int, int], Array] = {}

    def project(self, image: Tensor, sinogram: Tensor, sweep: Pass) -> None:
        """Add this pass's views to `sinogram`."""
        walks, depth = sweep.reading(self.shape), self._depth(image)
        for low in range(0, self.shape[0], depth):
            high = min(low + depth, self.shape[0])
            cells, strides = self._cells(high - low, image, sweep)
            inputs = flat(image), walks, self.shape, low
            share(functools.partial(_fill, cells, strides, *inputs), high - low, 4)
            trace = self._tracer(cells, strides, low, high, sinogram, sweep, transpose=False)
            share(trace, len(self.frames), portion(len(self.frames), 8))

    def transpose(self, sinogram: Tensor, image: Tensor, sweep: Pass) -> None:
        """Add the transpose of this pass's views to `image`."""

        def slab(low: int, high: int) -> None:
            cells, strides = self._cells(high - low, image, sweep)
            trace = self._tracer(cells, strides, low, high, sinogram, sweep, transpose=True)
            trace(0, len(self.frames))
            walks = [[moved_strides(m.T, self.shape, s[1:]) for s in strides] for m in sweep.moves]
            _drain(image.numpy(), cells, strides, np.array(walks), low, high, sweep.items)

        share(slab, self.shape[0], self._depth(image))

    def _depth(self, like: Tensor) -> int:
        each = 2 * self.shape[1] * self.shape[2] * 4 * like.element_size()  # for 4 lanes
        return max(1, min(_MOST_SLICES, _SLAB_BYTES // each, portion(self.shape[0], 1, least=4)))

    def _cells(self, depth: int, like: Tensor, sweep: Pass) -> tuple[Array, Array]:
        """A slab of zeros, and for each copy the cell of voxel 0 and the z, y and x strides."""
        height, width = ((size + 2 * _PAD) | 1 for size in self.shape[1:])
        plane, copy = height * width, height * width * (depth + 2 * _PAD)
        strides = np.array([[0, plane, width, 1], [copy, plane, 1, height]])
        strides[:, 0] += _PAD * strides[:, 1:].sum(1)
        cells = aligned(2 * copy * len(sweep.lanes), like)
        cells.fill(0)
        return cells, strides

    def _tracer(
        self, cells: Array, strides: Array, low: int, high: int, sinogram: Tensor, sweep: Pass,
        transpose: bool,
    ) -> functools.partial:  # fmt: skip
        detector = self.layout.detector
        if (low, high) not in self.rows:
            rows = self.layout.shadow(self.vectors, low, high)[..., 1] + (detector[0] - 1) / 2
            rows = (rows + torch.tensor([0, 2])).clamp(0, detector[0])
            self.rows[low, high] = rows.long().numpy()
        middle = np.array(self.shape, dtype=float) / 2 - 0.5 - (low, 0, 0)
        volume = (high - low, *self.shape[1:]), tuple(middle), self.layout.grid.spacing
        scan = (
            self.frames,
            self.arcs,
            detector,
            self.rows[low, high],
            flat(sinogram),
            sweep.starts,
            sweep.steps,
        )
        return functools.partial(_trace, cells, strides, *volume, *scan, transpose, sweep.lanes)


@kernel
def _fill(
    cells: Array, strides: Array, images: Array, walks: Array, shape: tuple[int, int, int],
    low: int, first: int, last: int,
) -> None:  # fmt: skip
    for z in range(first, last):
        for copy in range(2):
            for line in range(shape[1 + copy]):
                at = strides[copy, 0] + z * strides[copy, 1] + line * strides[copy, 2 + copy]
                outer, axis = (low + z, line * (1 - copy), line * copy), 2 - copy
                interleave(cells[at * len(walks) :], images, walks, outer, axis, shape[axis])


@kernel
def _drain(
    images: Array, cells: Array, strides: Array, walks: Array, low: int, high: int, items: Array
) -> None:
    for z in range(high - low):
        for y in range(images.shape[2]):
            for lane in range(len(items)):
                for copy in range(2 if items[lane] >= 0 else 0):
                    line, walk = images[items[lane], low + z, y], walks[lane, copy]
                    start = strides[copy, 0] + walk[0] + z * walk[1] + y * walk[2]
                    for x in range(len(line)):
                        line[x] += cells[np.uint64((start + x * walk[3]) * len(items) + lane)]


@kernel
def _clip(start: float, slope: float, size: int, low: float, high: float) -> tuple[float, float]:
    """Keep the steps from `low` to `high` in which `start + step * slope` is in (−1, size)."""
    if slope == 0:
        return (low, high) if -1 < start < size else (1.0, 0.0)
    enter, leave = (-1 - start) / slope, (size - start) / slope
    return max(low, np.ceil(min(enter, leave))), min(high, np.floor(max(enter, leave)))


@kernel
def _fixed(value: float) -> np.int64:
    return np.int64(np.rint(value * 2.0**FRACTION))


@kernel
def _trace(
    cells: Array, strides: Array, shape: tuple[int, int, int], middle: tuple[float, float, float],
    spacing: tuple[float, float, float], frames: Array, arcs: Array, detector: tuple[int, int],
    rows: Array, sinogram: Array, starts: Array, steps: Array, transpose: bool,
    lanes: tuple[int, ...], first: int, last: int,
) -> None:  # fmt: skip
    sums, point, heading = np.zeros(len(lanes), cells.dtype), np.zeros(3), np.zeros(3)
    for view in range(first, last):
        frame = frames[view]
        for row in range(rows[view, 0], rows[view, 1]):
            for bin_ in range(detector[1]):
                b, secant = flat_place(bin_ - (detector[1] - 1) / 2, arcs[view, 0])
                r = (row - (detector[0] - 1) / 2 + arcs[view, 1]) * secant - arcs[view, 1]
                length = 0.0
                for k in range(3):
                    point[k] = frame[0, 0, k] + b * frame[0, 1, k] + r * frame[0, 2, k] + middle[k]
                    heading[k] = frame[1, 0, k] + b * frame[1, 1, k] + r * frame[1, 2, k]
                    length += (heading[k] * spacing[k]) ** 2
                along, across, up, copy = 1, 2, 0, 0  # `across` is contiguous in that copy
                if abs(heading[2]) * AXIS_BIAS[2] > abs(heading[1]) * AXIS_BIAS[1]:
                    along, across, up, copy = 2, 1, 0, 1
                if abs(heading[0]) * AXIS_BIAS[0] > abs(heading[along]) * AXIS_BIAS[along]:
                    along, across, up, copy = 0, 2, 1, 0
                inverse = 1 / heading[along]
                drift, climb = heading[across] * inverse, heading[up] * inverse
                side, level = point[across] - point[along] * drift, point[up] - point[along] * climb
                low, high = _clip(level, climb, shape[up], 0.0, shape[along] - 1.0)
                low, high = _clip(side, drift, shape[across], low, high)
                if not low <= high:
                    continue
                length = np.sqrt(length) * abs(inverse)
                stride = strides[copy, along + 1]
                at = (strides[copy, 0] + int(low) * stride) * len(lanes)
                ray = (
                    int(high - low) + 1, stride, _fixed(side + low * drift), _fixed(drift),
                    strides[copy, up + 1], _fixed(level + low * climb), _fixed(climb),
                )  # fmt: skip
                for lane in range(len(lanes)):
                    sums[lane] = 0
                    if transpose and steps[view, lane]:
                        where = starts[view, lane] + row * detector[1] + bin_ * steps[view, lane]
                        sums[lane] = sinogram[np.uint64(where)] * length
                if transpose:
                    ray_spread(cells, at, ray, sums, lanes)
                    continue
                ray_sum(cells, at, ray, sums, lanes)
                for lane in range(len(lanes)):
                    if steps[view, lane]:
                        where = starts[view, lane] + row * detector[1] + bin_ * steps[view, lane]
                        sinogram[np.uint64(where)] += sums[lane] * length
