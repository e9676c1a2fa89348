"""The ray model in plain torch. It runs on any device, and every other back end is held to it.

Projection is Joseph's: a ray takes one sample in each slab of pixels along the axis that it
follows most closely, interpolated linearly within the slab, with zeros outside the grid. FBP's
backprojection is pixel-driven: each pixel reads each view where it falls on the detector, weighted
by the inverse square of its relative distance from the source.

Both are sparse matrices. They are made a block at a time, so memory stays bounded.
"""

import functools
import itertools
import math
from collections.abc import Callable, Iterator, Sequence
from typing import ClassVar

import torch
from torch import Tensor

from ctgrad.geometry.grid import Grid
from ctgrad.geometry.rays import norm, ray_frames, rays
from ctgrad.hardware import widest
from ctgrad.kernels.gridding import Gridding
from ctgrad.kernels.layout import AXIS_BIAS, Layout

# Columns and values of a block of matrix rows, each (rows, entries), once for each neighbour.
Taps = list[tuple[Tensor, Tensor]]
# The rows that a block covers, and a function that makes it from the per-view vectors.
Block = tuple[slice, Callable[[Tensor], Taps]]


class Kernels:
    """The linear maps of one geometry on one device. A back end overrides those it has.

    Each takes a contiguous tensor with exactly one batch axis and returns a new one of the same
    dtype. `vectors` are float64 on the CPU.
    """

    dtypes: ClassVar[tuple[torch.dtype, ...]] = (torch.float32, torch.float64)  # others: float32
    tolerance: ClassVar[float] = 1e-4  # how far from the reference the first-use check allows
    gridder: ClassVar[type[Gridding]] = Gridding

    def __init__(self, vectors: Tensor, layout: Layout, device: torch.device) -> None:
        self.vectors, self.layout, self.device = vectors, layout, device

    def project(self, image: Tensor) -> Tensor:
        return self._gather(self._ray_blocks(len(image)), image, self.layout.sinogram)

    def project_transpose(self, sinogram: Tensor) -> Tensor:
        return self._scatter(self._ray_blocks(len(sinogram)), sinogram, self.layout.grid.shape)

    def backproject(self, sinogram: Tensor) -> Tensor:
        return self._gather(self._pixel_blocks(len(sinogram)), sinogram, self.layout.grid.shape)

    def backproject_transpose(self, image: Tensor) -> Tensor:
        return self._scatter(self._pixel_blocks(len(image)), image, self.layout.sinogram)

    def gridding(self, spectra: Tensor) -> Tensor:
        """Backprojection from the views' spectra. See `Gridding`."""
        images = [self._gridding.backproject(each) for each in spectra]
        return images[0][None] if len(images) == 1 else torch.stack(images)

    def gridding_transpose(self, image: Tensor) -> Tensor:
        return torch.stack([self._gridding.transpose(each) for each in image])

    @functools.cached_property
    def _gridding(self) -> Gridding:
        with torch.device("cpu"):
            return self.gridder(self.vectors, self.layout, self.device)

    def vectors_gradient(self, name: str, source: Tensor, target: Tensor) -> Tensor:
        """The gradient of ⟨target, map(source)⟩ for the vectors; the map is not a transpose."""
        blocks = self._ray_blocks if name == "project" else self._pixel_blocks
        source, target = source.flatten(1), target.flatten(1)
        vectors, total = self._placed.detach().requires_grad_(), torch.zeros_like(self._placed)
        for rows, taps in blocks(len(source)):
            with torch.enable_grad():
                pairing = (_apply(taps(vectors), source) * target[:, rows]).sum()
            total += torch.autograd.grad(pairing, vectors)[0]
        return total.cpu().double()

    @functools.cached_property
    def _placed(self) -> Tensor:
        return self.vectors.to(widest(self.device)).to(self.device)

    def _gather(self, blocks: Iterator[Block], source: Tensor, shape: Sequence[int]) -> Tensor:
        result = source.new_zeros(len(source), math.prod(shape))
        for rows, taps in blocks:
            result[:, rows] += _apply(taps(self._placed), source.flatten(1))
        return result.reshape(-1, *shape)

    def _scatter(self, blocks: Iterator[Block], source: Tensor, shape: Sequence[int]) -> Tensor:
        result = source.new_zeros(len(source), math.prod(shape))
        for rows, taps in blocks:
            values = source.flatten(1)[:, rows, None]
            for columns, weights in taps(self._placed):
                result.index_add_(1, columns.flatten(), (values * weights.to(values)).flatten(1))
        return result.reshape(-1, *shape)

    def _budget(self, batch: int) -> int:
        """How many entries a block may have."""
        return (1 << (19 if self.device.type == "cpu" else 23)) // math.ceil(batch / 4)

    def _ray_blocks(self, batch: int) -> Iterator[Block]:
        """Whole views where they fit in a block, and parts of one view where they do not."""
        views, each = self.layout.sinogram[0], math.prod(self.layout.detector)
        most = max(1, self._budget(batch) // max(self.layout.grid.shape))
        for view in range(0, views, max(1, most // each)):
            some = slice(view, min(views, view + max(1, most // each)))
            for first in range(0, (some.stop - view) * each, most):
                part = slice(first, min(first + most, (some.stop - view) * each))
                rows = slice(view * each + part.start, view * each + part.stop)
                yield rows, functools.partial(_ray_taps, self.layout, some, part)

    def _pixel_blocks(self, batch: int) -> Iterator[Block]:
        pixels, budget = self.layout.grid.size, self._budget(batch)
        views = max(1, budget // pixels)
        for view in range(0, self.layout.sinogram[0], views):
            for first in range(0, pixels, budget):
                rows = slice(first, min(first + budget, pixels))
                yield rows, functools.partial(_pixel_taps, self.layout, view, views, rows)


def joseph_steps(origin: Tensor, direction: Tensor, grid: Grid) -> tuple[Tensor, ...]:
    """How rays `(n, ndim)` in mm cross the grid.

    Returns each ray's axes in the order that it uses them (first the one that it steps along),
    its index on the other axes in slab 0, their change from slab to slab, and the length of a step.
    """
    heading = grid.to_index(direction)
    bias = heading.new_tensor(AXIS_BIAS if grid.ndim == 3 else (1.0, 1.0))
    major = (heading.abs() * bias).argmax(-1, keepdim=True)
    axes = (major + torch.arange(grid.ndim, device=major.device)) % grid.ndim
    point = (grid.to_index(origin) + (origin.new_tensor(grid.shape) - 1) / 2).gather(-1, axes)
    heading = heading.gather(-1, axes)
    slope = heading[:, 1:] / heading[:, :1]
    return axes, point[:, 1:] - point[:, :1] * slope, slope, norm(direction) / heading[:, :1].abs()


def _ray_taps(layout: Layout, views: slice, part: slice, vectors: Tensor) -> Taps:
    grid = layout.grid
    origin, direction = rays(ray_frames(vectors[views], layout.kind), layout.kind, layout.detector)
    axes, start, slope, length = joseph_steps(
        origin.flatten(0, -2)[part], direction.flatten(0, -2)[part], grid
    )
    sizes = axes.new_tensor(grid.shape)[axes, None].unbind(1)
    strides = axes.new_tensor(_strides(grid.shape))[axes, None].unbind(1)
    slab = torch.arange(max(grid.shape), device=axes.device)
    inside = slab < sizes[0]
    positions = (start[..., None] + slope[..., None] * slab).unbind(1)
    return _interpolation(
        slab * inside * strides[0], length * inside, positions, sizes[1:], strides[1:]
    )


def _pixel_taps(layout: Layout, first: int, views: int, pixels: slice, vectors: Tensor) -> Taps:
    matrices, step = layout.index_matrices(vectors[first : first + views])
    flat = torch.arange(pixels.start, pixels.stop, device=vectors.device)
    shape, detector = layout.grid.shape, layout.detector
    indices = [flat // stride % size for stride, size in zip(_strides(shape), shape, strict=True)]
    points = torch.stack([*indices, torch.ones_like(flat)], -1).to(matrices)
    depth, *scaled = torch.einsum("vij,pj->ipv", matrices, points)
    if layout.kind == "curved":
        weight = 1 / (depth.square() + (scaled[0] * step).square())
        lift = layout.bends(vectors[first : first + views])[0]
        offsets = [(each + lift * depth) * weight.sqrt() - lift for each in scaled[1:]]
        offsets.append(torch.atan2(scaled[0] * step, depth) / step)
    else:
        weight, offsets = depth**-2, [each / depth for each in reversed(scaled)]
    positions = [each + (size - 1) / 2 for each, size in zip(offsets, detector, strict=True)]
    base = (first + torch.arange(len(matrices), device=flat.device)) * math.prod(detector)
    return _interpolation(base, weight, positions, detector, _strides(detector))


def _interpolation(
    base: Tensor,
    weight: Tensor,
    positions: Sequence[Tensor],
    sizes: Sequence[Tensor | int],
    strides: Sequence[Tensor | int],
) -> Taps:
    """Linear interpolation along each axis of `positions`, with zeros outside `sizes`."""
    neighbours = []
    for position, size, stride in zip(positions, sizes, strides, strict=True):
        below = position.detach().floor()
        fraction, index = position - below, below.long()
        pair = []
        for where, share in ((index, 1 - fraction), (index + 1, fraction)):
            inside = (where >= 0) & (where < size)
            pair.append((where * inside * stride, share * inside))
        neighbours.append(pair)
    return [
        (
            sum((tap[0] for tap in taps), base),
            functools.reduce(torch.mul, (t[1] for t in taps), weight),
        )
        for taps in itertools.product(*neighbours)
    ]


def _apply(taps: Taps, source: Tensor) -> Tensor:
    parts = [(source[:, columns] * weights.to(source)).sum(-1) for columns, weights in taps]
    return functools.reduce(torch.add, parts)


def _strides(shape: Sequence[int]) -> list[int]:
    return [math.prod(shape[axis + 1 :]) for axis in range(len(shape))]
