"""The decomposition that a GPU uses, against LAPACK."""

import pytest
import torch

from ctgrad.prox.jacobi import orthogonal_factor


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("size", [1, 2, 5, 8, 11, 16])
def test_jacobi_decomposes_as_lapack_does(size, dtype):
    """At 16 rows every matrix is singular."""
    rows = torch.randn(50, size, 12, generator=torch.Generator().manual_seed(0)).to(dtype)
    grams = torch.cat([rows @ rows.mT, torch.ones(1, size, size), torch.zeros(1, size, size)])
    factor, limit = orthogonal_factor(grams, 7), 1e4 * torch.finfo(dtype).eps
    lengths = factor.norm(dim=-2, keepdim=True)
    assert (lengths[:, 0].square().sort().values - torch.linalg.eigvalsh(grams)).abs().max() < limit
    assert (factor @ factor.mT - grams).abs().max() < limit
    vectors = factor / lengths
    assert (vectors.mT @ vectors - torch.eye(size)).abs().max() < limit**0.5
