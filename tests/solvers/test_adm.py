import math

import cvxpy as cp
import numpy as np
import pytest
import torch

from ctgrad import ADM, FanBeam, Grid, InputError, ParallelBeam, Projector
from ctgrad.operators import Gradient, SymmetrisedGradient
from ctgrad.phantoms import Ellipse, mouse, polynomial, simulate
from ctgrad.physics import Spectrum
from ctgrad.prox import L2Ball, PShrink
from ctgrad.solvers.tuning import circulant
from ctgrad.solvers.tuning.misfit import expected_misfit
from tests.convex import WEIGHTS, A, Y, matrix
from tests.matrices import forward_differences, symmetrised
from tests.scenes import SCENES, distance, noise


def optimum(A, y, weights, order, misfit, price=None, lower=0.0, isotropic=True, ratio=0.8):
    def norm(parts):
        return cp.sum(cp.norm(cp.vstack(parts), 2 if isotropic else 1, axis=0))

    first = forward_differences(A.grid.shape, True, A.grid.spacing)
    x, slope = cp.Variable(A.grid.size), [cp.Variable(A.grid.size) for _ in first]
    cost = norm([d @ x - (order - 1) * w for d, w in zip(first, slope, strict=True)])
    cost += ratio * norm(symmetrised(first, slope))
    residual = matrix(A, A.grid.shape) @ x - y.flatten().numpy()
    length = cp.norm(cp.multiply(weights.flatten().numpy(), residual))
    bounds = [] if lower is None else [x >= lower]
    if price is None:
        bounds.append(length <= misfit)
    else:
        cost += price * cp.pos(length - misfit)
    least = cp.Problem(cp.Minimize(cost), bounds).solve("CLARABEL")
    return least, torch.tensor(x.value).reshape(A.grid.shape)


@pytest.mark.parametrize(
    "model",
    [
        {"order": 1, "misfit": 1.5},
        {"order": 1, "misfit": 1.5, "isotropic": False, "lower": None},
        {"order": 2, "misfit": 1.5},
        {"order": 2, "misfit": 0.1, "price": 1.5},
    ],
    ids=str,
)
def test_convex_models_reach_the_optimum(model):
    least, where = optimum(A, Y, WEIGHTS, **model)
    report = ADM(1000, 3e-6, p=1, ratio=0.8, threshold=0.05, **model).solve(Y, A, WEIGHTS)
    assert report.history["objective"][-1].item() == pytest.approx(least, rel=1e-3)
    assert distance(report.image, where) < 5e-3
    reached = (WEIGHTS * (A(where) - Y)).norm()
    assert report.details["misfit"].item() == pytest.approx(reached.item(), rel=1e-3)


@pytest.mark.slow
def test_tgv_reaches_the_optimum_in_3d_without_the_preconditioner():
    cone = Projector(SCENES["cone"][0][::2], Grid((4, 5, 6), (2.2, 2.6, 1.6)))
    y = cone((1 + noise(4, 5, 6)).clamp_min(0)) + 0.1 * noise(*cone.sinogram_shape)
    least, where = optimum(cone, y, torch.ones_like(y), 2, 8.0)
    report = ADM(1000, 3e-6, p=1, ratio=0.8, misfit=8.0, threshold=0.3, precondition=False).solve(
        y, cone
    )
    assert report.history["objective"][-1].item() == pytest.approx(least, rel=1e-3)
    assert distance(report.image, where) < 5e-3


@pytest.mark.parametrize("second", [None, 1.7])
@pytest.mark.parametrize("grid", [Grid((5, 6), (1.3, 0.7)), Grid((3, 4, 5), (2, 1, 1.2))], ids=str)
def test_fft_solves_match_dense_ones(grid, second):
    first = forward_differences(grid.shape, True, grid.spacing)
    picks = np.split(np.eye(grid.size * (grid.ndim + 1)), grid.ndim + 1)
    edges = np.vstack(
        [d @ picks[0] - bool(second) * w for d, w in zip(first, picks[1:], strict=True)]
    )
    bends = np.vstack(symmetrised(first, picks[1:]))
    dense = 0.4 * picks[0].T @ picks[0] + 2.5 * edges.T @ edges + (second or 0) * bends.T @ bends
    right = noise(grid.ndim + 1, *grid.shape)
    size = len(dense) if second else grid.size
    expected = np.linalg.solve(dense[:size, :size], right.flatten()[:size].numpy())
    one = torch.ones([1] * (grid.ndim + 1), dtype=torch.float64)
    factors = circulant.factorise(grid, 0.4 * one, 2.5 * one, second and second * one)
    image, slope = circulant.solve(factors, right[:1], right[None, 1:])
    found = torch.cat([image, slope[0]]) if second else image
    np.testing.assert_allclose(found.flatten(), expected, atol=1e-12)


@pytest.mark.parametrize(
    "name", ["parallel", "fan, symmetric", "curved", "cone, helical and tilted"]
)
def test_the_majorant_lies_just_above_the_normal_matrix(name):
    A = Projector(*SCENES[name])
    root = circulant.majorant(A, Y).rsqrt()
    scaled = matrix(lambda x: A(circulant.convolve(x, root)), A.grid.shape)
    assert 0.85 < np.linalg.norm(scaled, 2) ** 2 <= 1


def test_the_steps_are_those_of_a_two_block_adm():
    """With every split variable written out, and a dense solve for u and ω."""
    t, mu, tau, p, e, box = 0.03, 2.0 / 0.03 / A.norm(Y) ** 2, 1.3, 0.6, 0.5, 0.3 / 0.03
    D, E = Gradient(periodic=True), SymmetrisedGradient(periodic=True)
    near = mu * A.norm(Y) ** 2 / tau + box

    def normal(z):
        gap = (D(z[:, 0]) - z[:, 1:]) / t
        return torch.cat([(near * z[:, 0] + D.T(gap))[:, None], E.T(E(z[:, 1:])) / t - gap], 1)

    inverse = torch.tensor(matrix(normal, (3, *A.grid.shape))).inverse()
    x0, on_box = (noise(*A.grid.shape).abs() / 5).clamp(min=0.1), 0
    u, w, on_d, on_s, r = x0, 0 * D(x0), 0 * D(x0), 0 * E(D(x0)), 0 * Y
    for _ in range(6):
        d = PShrink(t, p, 0)(D(u) - w - t * on_d)
        s = PShrink(2 * t, p, 0)(E(w) - t * on_s)
        sigma = L2Ball(e, (0, 1))(A(u) - Y - r / mu)
        on_d, on_s = on_d + (d - D(u) + w) / t, on_s + (s - E(w)) / t
        r = r + mu * (sigma + Y - A(u))
        pull = d / t + on_d
        outside = u - (u + on_box / box).clamp(min=0.1)
        on_box = on_box + box * outside
        on_u = near * u - A.T(mu * (A(u) - Y - sigma) - r) + D.T(pull) - on_box - box * outside
        right = torch.cat([on_u[None], E.T(s / t + on_s) - pull])
        z = (inverse @ right.flatten()).reshape(right.shape)
        u, w = z[0], z[1:]
    penalties = {"threshold": t, "data_penalty": 2.0, "bend_penalty": 1.0}
    solver = ADM(
        6, 0, p=p, ratio=2, misfit=e, lower=0.1, inertia=0, precondition=False, **penalties
    )
    torch.testing.assert_close(solver(Y, A, x0=x0), u.clamp(min=0.1))


def test_p_below_1_recovers_more_from_an_exact_scan():
    few = Projector(ParallelBeam(np.arange(12) * math.pi / 12 + 0.1, 46), Grid((32, 32)))
    x, y = few.grid.coordinates()
    truth = ((x**2 + y**2 < 200) * (1 + x / 30) + ((x - 3).abs() + y.abs() < 6)).float()
    truth[8:11, 10:20:2] = 0
    convex, sparser = ADM(300, 0, p=torch.tensor([1.0, 0.6]), misfit=0)(few(truth), few)
    assert distance(sparser, truth) < distance(convex, truth) / 10


def test_inertia_lets_a_non_convex_model_settle():
    beam, grid = FanBeam(np.arange(30) * math.pi / 30, 180, 0.4, 300, 600), Grid((64, 64), 0.4)
    y = simulate(polynomial(), beam, grid, Spectrum.single(15.0), oversample=1).sinogram
    solver = ADM(200, 0, p=0.5, strength=0.3, inertia=torch.tensor([0.0, 0.95]))
    circling, settled = solver.solve(y, Projector(beam, grid)).history["change"][-20:].mean(0)
    assert settled < circling / 3


def test_the_misfit_is_estimated_from_uneven_noise_and_ignores_dead_rays():
    fan = Projector(FanBeam(40, 256, 0.3, 300, 600), Grid((16, 16), 2))
    clean = 0.2 * Ellipse((1, 0), (14, 11)).chords(fan.beam)
    added = 0.01 * (clean / 2).exp() * noise(*clean.shape)
    weights = 3.0 * (torch.arange(40) % 2)[:, None]
    y = clean + added + 5 * (weights == 0) * noise(*clean.shape, seed=1)
    found = expected_misfit(y[None], weights[None], fan).item()
    assert found == pytest.approx((weights * added).norm().item(), rel=0.1)


def test_a_scan_that_no_image_fits_is_not_fitted_at_any_cost():
    beam, grid = ParallelBeam(90, 64, 0.4), Grid((32, 32), 0.8)
    scan, many = simulate(mouse(), beam, grid, Spectrum.single(20.0)), Projector(beam, grid)
    y = scan.sinogram + 0.04 * noise(90, 16).float().repeat_interleave(4, -1)  # blurred noise
    report = ADM(100).solve(y, many)
    strict = ADM(100, misfit=report.parameters["misfit"])(y, many)
    assert report.details["misfit"] > report.parameters["misfit"]
    assert distance(report.image, scan.reference) < 0.8 * distance(strict, scan.reference)


def test_reported_parameters_repeat_the_solve():
    report = ADM(10, 0, strength=2.0).solve(Y, A)
    torch.testing.assert_close(ADM(10, 0, **report.parameters)(Y, A), report.image)


def test_mistakes_are_named():
    with pytest.raises(InputError, match=r"order must be 1 \(TV, TpV\) or 2"):
        ADM(order=1.2)
    with pytest.raises(InputError, match="one threshold for a whole image"):
        ADM(threshold=torch.ones(A.grid.shape))(Y, A)
