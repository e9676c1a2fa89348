"""Linear operators: each against its own dense matrix, and the shipped ones against SciPy."""

import copy
import pickle
import sys
import types

import numpy as np
import pytest
import torch
from scipy import ndimage, sparse
from scipy.sparse.linalg import lsqr
from torch import nn

import ctgrad
from ctgrad import InputError, LinearOperator, Projector
from ctgrad.operators import Binning, DetectorBlur, Diagonal, Gradient, Matrix, Views
from tests.convex import matrix
from tests.marks import slow
from tests.scenes import distance, noise

A = Projector(ctgrad.FanBeam(9, 14, 1.4, 40, 70, center=6.2), ctgrad.Grid((6, 7), (1.3, 0.9)))
M = matrix(A, A.grid.shape)


class Halve(LinearOperator):
    def forward(self, sinogram):
        return sinogram[..., ::2] - 0.3 * sinogram[..., 1::2]


class Shift(LinearOperator):
    def forward(self, image):
        return nn.functional.pad(image, (1, -1))


class Scaled(Projector):
    def __init__(self, *arguments):
        super().__init__(*arguments)
        self.gain = nn.Parameter(torch.tensor(1.0, dtype=torch.float64))

    def forward(self, image):
        return self.gain * super().forward(image)


class Shifted(Scaled):
    def forward(self, image):
        return 2 * super().forward(Shift()(image))


class ThroughNumpy(LinearOperator):
    def forward(self, sinogram):
        return torch.from_numpy(2 * sinogram.detach().numpy())


OPERATORS = {
    "own after": Halve() @ A,
    "own before": A @ Shift(),
    "nested": Halve() @ (DetectorBlur(0.8) @ A) @ Shift(),
    "algebra": np.float32(2) * A - A @ Shift() / 3 + -A * 0.5,
    "gains": noise(14) * A,
    "mask": A @ Diagonal(noise(6, 7) > 0),
    "views": Views([5, 0, 0], A.sinogram_shape) @ A,
    "sliced": (Halve() @ A)[1::3],
    "binned": Binning((3, 2)) @ DetectorBlur((0.6, 5.0)) @ A,
    "plain module": nn.AvgPool1d(2) @ (2 * A),
    "more axes": Gradient() @ A,
    "dense": Matrix(M, A.grid),
    "sparse": Matrix(sparse.csc_array(M), A.grid, A.sinogram_shape),
    "torch sparse": Matrix(torch.tensor(M).to_sparse(), A.grid.shape),
    "subclass": Shifted(A.beam, A.grid),
    "views of a subclass": Shifted(A.beam, A.grid)[::2],
}
operators = pytest.mark.parametrize("B", OPERATORS.values(), ids=OPERATORS)


@operators
def test_adjoint_and_norm_are_those_of_the_matrix(B):
    with torch.no_grad():
        dense = matrix(B, A.grid.shape)
    y = noise(*B(noise(2, 1, 6, 7)).shape, seed=1)
    expected = torch.from_numpy(y.flatten(2).numpy() @ dense).reshape(2, 1, 6, 7)
    assert distance(B.T(y), expected) < 1e-12
    with torch.inference_mode():
        assert distance(B.T(y[0, 0]), expected[0, 0]) < 1e-12
    assert 1 <= B.norm(y).item() / np.linalg.norm(dense, 2) < 1.05


@operators
def test_the_adjoint_is_differentiable_and_survives_copying(B):
    y = noise(*B(noise(6, 7)).shape).requires_grad_()
    assert torch.autograd.gradcheck(B.T, y, fast_mode=True)
    for other in (copy.deepcopy(B), pickle.loads(pickle.dumps(B))):
        assert torch.equal(other.T(y), B.T(y))


@operators
def test_cgls_reaches_the_least_squares_fit(B):
    with torch.no_grad():
        dense, y = matrix(B, A.grid.shape), B(noise(6, 7))
        weights = 1 + 0.1 * noise(*y.shape[-1:])
        found = ctgrad.CGLS(iterations=150, tol=0)(y, B, weights)
    assert np.abs(dense @ found.flatten().numpy() - y.flatten().numpy()).max() < 1e-5


def test_shipped_operators_do_what_scipy_and_numpy_do():
    y = noise(2, 6, 14)
    blurred = ndimage.gaussian_filter(y.numpy(), (0, 1.0, 5.0), mode="reflect")
    assert distance(DetectorBlur((1.0, 5.0))(y), torch.from_numpy(blurred)) < 1e-12
    assert distance(Binning((3, 2))(y), nn.functional.avg_pool2d(y, (3, 2))) < 1e-12
    x = noise(6, 7)
    assert distance(OPERATORS["sparse"](x), A(x)) < 1e-12
    assert distance(OPERATORS["views"](x), A[[5, 0, 0]](x)) < 1e-12


def test_an_operator_that_keeps_its_shape_needs_no_grid():
    x = noise(8, 9).abs()
    assert torch.equal(Shift().T(x), nn.functional.pad(x, (-1, 1)))
    blur = DetectorBlur((0.5, 0.5))
    assert distance(ctgrad.CGLS()(blur(x), blur), x) < 0.01


@pytest.mark.parametrize("mode", ["unroll", "checkpoint", slow("implicit")])
def test_an_operators_parameters_learn_through_a_solver(mode):
    B, y = Scaled(A.beam, A.grid), A(0.02 + 0.004 * noise(6, 7))
    long = {"iterations": 400, "tol": 1e-6} if mode == "implicit" else {"iterations": 4, "tol": 0}
    solver = ctgrad.PDHG(ctgrad.TV(0.3), differentiate=mode, **long)
    (gradient,) = torch.autograd.grad(solver(y, B).sum(), B.gain)
    with torch.no_grad():
        more, less = (solver(y, (1 + step) * A).sum() for step in (1e-3, -1e-3))
    assert gradient.item() == pytest.approx((more - less).item() / 2e-3, rel=2e-3)


def test_a_module_with_a_projectors_interface_is_taken():
    class Doubled(nn.Module):
        grid = A.grid

        def forward(self, image):
            return 2 * A(image)

    y, solver = A(noise(6, 7).abs()), ctgrad.PDHG(iterations=200)
    assert distance(solver(y, Doubled()), solver(y, 2 * A)) < 0.01


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda y: ctgrad.fbp(y, 2 * A), "FBP needs a plain Projector"),
        (lambda y: ctgrad.fbp(y, Shifted(A.beam, A.grid)), r"another operator \(Shifted\)"),
        (lambda y: ctgrad.find_metal(y, 2 * A), "needs a plain Projector"),
        (lambda y: ctgrad.FSPDHG()(y, 2 * A), "Give it weights"),
        (lambda y: Halve().T(y), "needs a grid"),
        (lambda y: ctgrad.PDHG()(y, Halve()), "has no grid"),
        (lambda y: ctgrad.PDHG()(y, Halve() @ A), r"needs \(\.\.\., 9, 7\)"),
        (lambda y: ctgrad.PDHG()(y, noise(3, 1, 14) * A), "same for every item"),
        (lambda y: (ThroughNumpy() @ A).T(y), "needs a T of its own"),
        (lambda y: (A + Halve() @ A)(noise(6, 7)), "have no sum"),
        (lambda y: A @ y, r"A\(x\)"),
        (lambda y: Binning(4)(y), "14 cannot be binned by 4"),
        (lambda y: Matrix(M.T, A.grid), "need a matrix of"),
    ],
)
def test_mistakes_are_named(call, message):
    with pytest.raises(InputError, match=message):
        call(noise(9, 14))


def test_scipy_solves_with_it():
    B, x = DetectorBlur(0.4) @ A, noise(6, 7)
    found = lsqr(B.to_scipy(), B(x).flatten().numpy(), atol=1e-12, btol=1e-12, iter_lim=500)[0]
    assert distance(torch.from_numpy(found), x.flatten()) < 1e-6
    np.testing.assert_allclose(A.to_scipy().T @ np.eye(9 * 14), M.T, atol=1e-12)


def test_without_deepinverse_the_error_says_what_to_install(monkeypatch):
    monkeypatch.setitem(sys.modules, "deepinv.physics", types.ModuleType("deepinv.physics"))
    with pytest.raises(ImportError, match="pip install deepinv"):
        A.to_deepinv()
