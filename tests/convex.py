"""A small problem in matrix form, for comparing solvers with CVXPY."""

import numpy as np
import torch

from ctgrad import Grid, ParallelBeam, Projector
from ctgrad.phantoms import Ellipse
from tests.scenes import noise

A = Projector(ParallelBeam(9, 15, 1.1), Grid((10, 12), 1.0))
Y = (
    0.2 * Ellipse((0, 0), (5, 4)).chords(A.beam)
    + 0.5 * Ellipse((1, 1), (2, 1.5)).chords(A.beam)
    + 0.05 * noise(*A.sinogram_shape)
)
WEIGHTS = (1 + 0.3 * noise(*A.sinogram_shape, seed=1)).abs() * (noise(*Y.shape, seed=2) > -1.5)


def matrix(operator, shape=A.grid.shape):
    """The dense matrix of a linear map that takes a batch."""
    size = int(np.prod(shape))
    return operator(torch.eye(size, dtype=torch.float64).reshape(size, *shape)).flatten(1).T.numpy()


def differences(image):
    """Forward differences of a CVXPY matrix, down and across, with zeros at the far edges."""
    import cvxpy as cp

    rows, columns = image.shape
    down = cp.vstack([cp.diff(image, axis=0), np.zeros((1, columns))])
    across = cp.hstack([cp.diff(image, axis=1), np.zeros((rows, 1))])
    return cp.vstack([cp.vec(down, order="C"), cp.vec(across, order="C")])


def optimum(penalty, upper=None, weights=WEIGHTS):
    """The least of ½ ‖W (A x − y)‖² + penalty(x) over 0 ≤ x ≤ upper, and where it lies."""
    import cvxpy as cp

    image = cp.Variable(A.grid.shape, nonneg=True)
    residual = matrix(A) @ cp.vec(image, order="C") - Y.flatten().numpy()
    cost = cp.sum_squares(cp.multiply(weights.flatten().numpy(), residual)) / 2 + penalty(image)
    value = cp.Problem(cp.Minimize(cost), [] if upper is None else [image <= upper]).solve(
        "CLARABEL"
    )
    return value, torch.tensor(image.value)
