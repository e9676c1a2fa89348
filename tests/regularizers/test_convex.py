"""Each convex regularizer, with each general solver, against CVXPY."""

import cvxpy as cp
import numpy as np
import pytest
import torch

import ctgrad
from ctgrad import PDHG, TFV, TGV, TV, FixedPointProximity, InputError, Projector, Wavelet
from ctgrad.operators import WaveletTransform
from tests.convex import WEIGHTS, A, Y, matrix, optimum
from tests.marks import slow
from tests.matrices import along, forward_differences, fractional, symmetrised
from tests.scenes import SPATIAL, distance, noise

SHAPE, WEIGHT = A.grid.shape, 0.2
FIRST = forward_differences(SHAPE, periodic=False)


class Curvature(ctgrad.Regularizer):
    """A user's own: only the linear map."""

    def analyse(self, image, grid, values):
        return (image.roll(1, -1) - 2 * image + image.roll(-1, -1))[:, None]


def grouped(parts):
    return cp.sum(cp.norm(cp.vstack(parts), axis=0))


def tfv(x):
    parts = [along(n, fractional(size, 1.3, border="edge"), SHAPE) for n, size in enumerate(SHAPE)]
    return cp.norm1(np.vstack(parts) @ x)


def tgv(x):
    slope = [cp.Variable(x.size) for _ in FIRST]
    edges = [d @ x - w for d, w in zip(FIRST, slope, strict=True)]
    return grouped(edges) + 0.7 * grouped(symmetrised(FIRST, slope))


def wavelet(x):
    transform = WaveletTransform("db2", 1)
    details = matrix(transform)[transform.details(torch.empty(SHAPE)).flatten().numpy() > 0]
    moved = matrix(lambda image: image.roll((1, 1), (1, 2)))
    return (cp.norm1(details @ x) + cp.norm1(details @ moved @ x)) / 2


def curvature(x):
    across = forward_differences(SHAPE, periodic=True)[1]
    return cp.norm1(across.T @ across @ x)


MODELS = {
    "tv": (TV(WEIGHT), lambda x: grouped([d @ x for d in FIRST])),
    "anisotropic tv": (TV(WEIGHT, isotropic=False), lambda x: cp.norm1(np.vstack(FIRST) @ x)),
    "tfv": (TFV(1.3, WEIGHT), tfv),
    "tgv": (TGV(WEIGHT, ratio=0.7), tgv),
    "wavelet": (Wavelet("db2", WEIGHT, levels=1, shifts=2), wavelet),
    "a user's own": (Curvature(WEIGHT), curvature),
}


def check(solver, name):
    least, where = optimum(lambda x: WEIGHT * MODELS[name][1](cp.vec(x, order="C")), upper=0.6)
    report = solver.solve(Y, A, WEIGHTS)
    assert where.max() > 0.599
    assert report.history["objective"][-1].item() == pytest.approx(least, rel=1e-3)
    assert distance(report.image, where) < 5e-3


@pytest.mark.parametrize("name", MODELS)
def test_pdhg_reaches_the_optimum(name):
    check(PDHG(MODELS[name][0], 700, 1e-5, upper=0.6), name)


def test_tgv_with_a_single_extrapolated_step():
    check(PDHG(MODELS["tgv"][0], 2000, 1e-5, upper=0.6, inner_steps=0), "tgv")


@pytest.mark.parametrize("steps", [slow("fast"), "printed"])
def test_the_fixed_point_scheme_reaches_the_optimum_in_the_norm_of_h(steps):
    lengths = torch.tensor(matrix(A).sum(1)).reshape(Y.shape)
    weights = WEIGHTS * torch.where(lengths > 0, lengths.rsqrt(), 0)
    assert (lengths == 0).any()
    least, where = optimum(lambda x: 0.05 * tfv(cp.vec(x, order="C")), weights=weights)
    report = FixedPointProximity(TFV(1.3, 0.05), 1500, 1e-5, steps=steps).solve(Y, A, WEIGHTS)
    assert report.history["objective"][-1].item() == pytest.approx(least, rel=2e-3)
    assert distance(report.image, where) < 0.01


@pytest.mark.parametrize("steps", ["printed", "proven"])
def test_only_the_proven_steps_meet_condition_40(steps):
    used = FixedPointProximity(iterations=0, steps=steps).solve(Y, A).parameters
    dense, lam = matrix(A), used["relaxation"].item()
    seen = dense[dense.sum(1) > 0]
    eta = np.linalg.norm(seen.T @ (seen / seen.sum(1, keepdims=True)), 2)
    q = lam / used["primal_step"].expand(SHAPE).flatten().numpy() - 2 * lam * eta
    D = matrix(ctgrad.operators.FractionalGradient())
    met = q.min() > 0 and lam * used["dual_step"] * np.linalg.norm(D / np.sqrt(q), 2) ** 2 < 1
    assert bool(met) == (steps == "proven")


@pytest.mark.parametrize("kind", [TFV, TGV, Wavelet])
def test_in_3d_in_any_units_and_on_any_device(kind):
    cone = Projector(*SPATIAL["cone"])
    y = cone(noise(2, *cone.grid.shape).abs())
    solver = PDHG(kind(), 4, 0)
    assert distance(solver(1000 * y[1], cone) / 1000, solver(y, cone)[1]) < 1e-9
    assert solver(y.to("meta"), cone).shape == (2, *cone.grid.shape)


@pytest.mark.parametrize(
    "make", [lambda s: TFV(1.2 * s), lambda s: TGV(ratio=0.05 * s), lambda s: Wavelet(strength=s)]
)
def test_parameters_have_gradients_and_a_value_for_each_item(make):
    def solve(scale):
        return PDHG(make(scale), 4, 0)(Y, A)

    scales = torch.tensor([1.0, 0.6], dtype=torch.float64, requires_grad=True)
    assert torch.autograd.gradcheck(solve, scales, fast_mode=True)
    assert distance(solve(scales)[1], solve(0.6)) < 1e-9 < distance(solve(1.0), solve(0.6))


def test_mistakes_are_named():
    with pytest.raises(InputError, match="order must be at most 2"):
        TFV(order=12)
    with pytest.raises(InputError, match="shifts must be a whole number"):
        Wavelet(shifts=0)
    with pytest.raises(InputError, match="steps must be one of fast, printed, proven"):
        FixedPointProximity(steps="paper")
