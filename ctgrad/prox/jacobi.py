"""Eigenvectors of many small Gram matrices, in a fixed count of operations.

`torch.linalg.eigh` waits for a GPU, to see whether it has succeeded. One-sided Jacobi needs no such
check. It turns pairs of columns of a Cholesky factor until all are orthogonal, and they are then
the eigenvectors, times the roots of the eigenvalues. Each round turns n / 2 pairs in one product.
"""

import functools
import math

import torch
from torch import Tensor
from torch.nn.functional import linear

LARGEST = 16  # rows of a matrix for which this is worth while


def orthogonal_factor(gram: Tensor, sweeps: int) -> Tensor:
    """B with orthogonal columns, in no set order, and `B Bᵀ = gram`. It has no gradient."""
    size = gram.shape[-1]
    ridge, least, rounds = _tables(size, gram.dtype, gram.device)
    definite = linear(gram.flatten(-2), ridge, least).view_as(gram)
    factor = torch.linalg.cholesky_ex(definite).L
    for probe, halves, phases in rounds * sweeps:
        twice_beside, gap = linear((factor.mT @ factor).flatten(-2), probe).chunk(2, -1)
        factor = factor @ linear(twice_beside.atan2(gap), halves, phases).cos().view_as(gram)
    return factor


@functools.cache
def _tables(
    size: int, dtype: torch.dtype, device: torch.device
) -> tuple[Tensor, Tensor, list[tuple[Tensor, ...]]]:
    """The affine map that adds a few roundings of the trace to the diagonal, and the rounds."""
    with torch.inference_mode(False), torch.device("cpu"):
        diagonal, limits = torch.eye(size, dtype=dtype).flatten(), torch.finfo(dtype)
        ridge = torch.eye(size**2, dtype=dtype) + 4 * limits.eps * diagonal.outer(diagonal)
        rounds = [
            tuple(each.to(dtype).to(device) for each in _round(size, bits))
            for bits in range(1, 1 << (size - 1).bit_length())
        ]
        return ridge.to(device), (limits.tiny**0.75 * diagonal).to(device), rounds


def _round(size: int, bits: int) -> tuple[Tensor, Tensor, Tensor]:
    """For the pairs i, j that differ in these bits: the map from a flat matrix to each 2 aᵢⱼ and
    aᵢᵢ − aⱼⱼ, and that from twice their angles to the arc cosines of the flat rotation."""
    pairs = [(i, i ^ bits) for i in range(size) if i < i ^ bits < size]
    probe, halves = torch.zeros(2, len(pairs), size, size), torch.zeros(size, size, len(pairs))
    for pair, (i, j) in enumerate(pairs):
        probe[[0, 1, 1], pair, [i, i, j], [j, i, j]] = torch.tensor([2.0, 1, -1])
        halves[[i, j, i, j], [i, j, j, i], pair] = torch.tensor([0.5, 0.5, 0.5, -0.5])
    phases = math.pi / 2 * (1 - torch.eye(size, dtype=torch.float64))
    return probe.view(-1, size**2), halves.flatten(0, 1), phases.flatten()
