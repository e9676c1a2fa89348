"""The norm of a preconditioned AᵀA, from a few products with it."""

from collections.abc import Callable

import torch
from torch import Tensor

from ctgrad.geometry import Grid
from ctgrad.regularizers.base import scrambled

_MARGIN = 1.1  # Lanczos approaches the norm from below


def symmetric_norm(
    apply: Callable[[Tensor], Tensor], grid: Grid, like: Tensor, steps: int
) -> Tensor:
    """A bound on the norm of a positive semidefinite map, which takes a batch of one image."""
    vector = scrambled(grid, like)[None] + 0.05
    basis, images = [vector / vector.norm()], []
    for _ in range(min(steps, grid.size)):
        vector = apply(basis[-1])
        images.append(vector)
        for earlier in basis * 2:
            vector = vector - earlier * (earlier * vector).sum()
        basis.append(vector / vector.norm().clamp_min(1e-6 * images[-1].norm()))
    small = torch.stack(basis[:-1]).flatten(1) @ torch.stack(images).flatten(1).T
    return _MARGIN * torch.linalg.eigvalsh(small)[-1]
