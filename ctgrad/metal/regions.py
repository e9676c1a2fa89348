"""Masks, and projectors for the small parts of a grid that they cover."""

import math

import torch
from torch import Tensor

from ctgrad.operators.projector import Projector

Box = tuple[slice, ...]

_VIEWS = {2: 160, 3: 60}  # at least


def grown(mask: Tensor, ndim: int, pixels: int = 1) -> Tensor:
    """A batch of masks, dilated by so many pixels along each of the last `ndim` axes."""
    for axis in range(-ndim, 0):
        for _ in range(pixels):
            size = mask.shape[axis]
            inner = mask.narrow(axis, 0, size - 1) | mask.narrow(axis, 1, size - 1)
            first, last = mask.narrow(axis, 0, 1), mask.narrow(axis, size - 1, 1)
            mask = torch.cat([first, inner], axis) | torch.cat([inner, last], axis)
    return mask


def bounding_box(mask: Tensor, border: int = 0) -> Box:
    """Around a mask that is not empty."""
    points = mask.nonzero()
    ends = zip(points.amin(0).tolist(), points.amax(0).tolist(), mask.shape, strict=True)
    return tuple(slice(max(0, a - border), min(n, b + 1 + border)) for a, b, n in ends)


def box_projector(A: Projector, box: Box, finer: int = 1) -> Projector:
    """For a box of A's grid."""
    beam = A.beam.along(A.beam.to_vectors().detach(), A.beam.shape[-1])
    return Projector(beam, A.grid.part(box).refined(finer))


def view_step(A: Projector, least: float) -> int:
    """A step that leaves at least so many views in a turn. If it can, it keeps the four quarters of
    the scan alike, as the kernels then do four views at once."""
    views = A.sinogram_shape[0]
    most = max(1, int(views / (least * max(1, round(A.beam.span() / math.tau)))))
    return next((step for step in range(most, most // 2, -1) if views % (4 * step) == 0), most)


def sparse_views(y: Tensor, A: Projector) -> tuple[Tensor, Projector]:
    """One sinogram and its projector, with no more views than it takes to find metal."""
    step = max(1, len(y) // _VIEWS[A.grid.ndim])
    vectors = A.beam.to_vectors().detach()[::step].clone()
    return y[::step], Projector(A.beam.along(vectors, A.beam.shape[-1]), A.grid)


def lengths_in(mask: Tensor, A: Projector) -> Tensor:
    """Of each ray, in one mask. Of a volume, only its own part is projected, if that is small."""
    if not mask.any():
        return mask.new_zeros(A.sinogram_shape, dtype=torch.float32)
    box = bounding_box(mask, 2)
    if A.grid.ndim == 3 and 4 * mask[box].numel() < A.grid.size:
        mask, A = mask[box], box_projector(A, box)
    return A(mask.float())


def trace_of(mask: Tensor, A: Projector) -> Tensor:
    """The rays that meet one mask."""
    return lengths_in(mask, A) > 1e-3 * min(A.grid.spacing)
