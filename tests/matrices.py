"""Differences as dense matrices that act on a flattened image, built without ctgrad."""

from functools import reduce

import numpy as np
from scipy.linalg import toeplitz
from scipy.special import binom


def along(axis, matrix, shape):
    return reduce(np.kron, [matrix if n == axis else np.eye(size) for n, size in enumerate(shape)])


def forward_differences(shape, periodic, spacing=None):
    """One matrix for each axis."""
    spacing, found = spacing or [1] * len(shape), []
    for axis, size in enumerate(shape):
        matrix = np.roll(np.eye(size), 1, 1) - np.eye(size)
        matrix[-1] *= periodic
        found.append(along(axis, matrix * min(spacing) / spacing[axis], shape))
    return found


def symmetrised(differences, field):
    """Every entry of (∇v + ∇vᵀ) / 2, with backward differences."""
    pairs = list(zip(differences, field, strict=True))
    return [-(d.T @ w + e.T @ v) / 2 for d, v in pairs for e, w in pairs]


def fractional(size, order, side="left", border="zero"):
    """B^α, C^α or S^α of Chen, Guo and Lu. A repeated edge makes each row add up to zero."""
    left = toeplitz((-1.0) ** np.arange(size) * binom(order, np.arange(size)), np.zeros(size))
    if border == "edge":
        left[:, 0] -= left.sum(1)
    right = left[::-1, ::-1]
    return {"left": left, "right": right, "riesz": (left + right) / 2}[side]
