"""The row and column sums of an operator, from which SART and SQS take their steps.

They bound AᵀA only if no entry of A is negative. For any other operator, ‖A‖² takes their place.
"""

import torch
from torch import Tensor

from ctgrad.operators.lanczos import scrambled
from ctgrad.operators.projector import ForwardModel
from ctgrad.parameters import readable

_GRAZING = 1e-3  # of a pixel: a ray that is shorter than this inside the grid has missed it


def row_sums(A: ForwardModel, like: Tensor, signed: bool) -> Tensor:
    """Each ray's length in the grid, with a batch axis of 1."""
    if signed:
        return A.norm(like).expand(1, *A.sinogram_shape)
    return A(like.new_ones(1, *A.grid.shape))


def column_sums(A: ForwardModel, weights: Tensor, signed: bool) -> Tensor:
    """`Aᵀ weights`, for weights that are not negative and end in the sinogram's shape."""
    if signed:
        heaviest = weights.amax(tuple(range(-A.grid.ndim, 0)), keepdim=True)
        return (A.norm(weights) * heaviest).expand(*weights.shape[: -A.grid.ndim], *A.grid.shape)
    return A.T(weights)


def inverse_lengths(A: ForwardModel, like: Tensor, signed: bool) -> Tensor:
    """H: 1 over each ray's length in the grid, or 0 if it misses. It has a batch axis of 1."""
    lengths = row_sums(A, like, signed)
    pixel = min(A.grid.spacing) if A.as_projector() else lengths.max() / max(A.grid.shape) + 1e-30
    return (lengths > _GRAZING * pixel) / lengths.clamp_min(_GRAZING * pixel)


@torch.no_grad()
def has_negative_entries(A: ForwardModel, like: Tensor) -> bool:
    """As far as one pixel, some scattered pixels and a flat image show."""
    if A.as_projector() is not None or not readable(like):
        return False
    images = like.new_zeros(3, A.grid.size)
    images[0, (A.grid.size + A.grid.shape[-1]) // 2 - 1], images[2] = 1, 1
    images[1] = scrambled([A.grid.size], like) > 0.49
    found = A(images.reshape(3, *A.grid.shape)).flatten(1)
    return bool((found.amin(1) < -1e-4 * found.amax(1)).any())
