"""Data terms: against CVXPY, brute force and finite differences, and on the scans they are for."""

import cvxpy as cp
import pytest
import torch
from torch import nn

import ctgrad
from ctgrad import PDHG, SQS, TV, Huber, InputError, LeastSquares, Poisson
from ctgrad.data_terms.base import RayNoise
from ctgrad.phantoms import Ellipse
from tests import convex
from tests.marks import slow, slow_but
from tests.scenes import distance, noise
from tests.solvers import small


class LogCosh(ctgrad.DataTerm):
    def __init__(self, width=0.1):
        super().__init__()
        self.declare("above 0", width=width)

    def cost(self, projection, y, values):
        z = (projection - y) / values.width
        return values.width**2 * (torch.logaddexp(z, -z) - 0.6931471805599453)


class Absolute(LeastSquares):
    """It inherits closed forms that do not hold for it."""

    def cost(self, projection, y, values):
        return (projection - y).abs()


def in_cvxpy(name, v, y):
    z = (v - y) / 0.1
    return {
        "least squares": cp.square(v - y) / 2,
        "poisson": 20 * cp.multiply(torch.exp(-torch.tensor(y)).numpy(), cp.exp(y - v) - 1 + v - y),
        "huber": cp.huber(v - y, 0.04) / 2,
        "log cosh": 0.01 * (cp.logistic(2 * z) - z - 0.6931471805599453),
        "absolute": cp.abs(v - y),
    }[name]


TERMS = {
    "least squares": LeastSquares(),
    "poisson": Poisson(20.0),
    "huber": Huber(0.04),
    "log cosh": LogCosh(),
    "absolute": Absolute(),
}


@pytest.mark.parametrize("name", slow_but(["least squares", "poisson", "huber"], TERMS))
def test_the_optimum_is_cvxpys(name):
    A, y, weights = convex.A, convex.Y, convex.WEIGHTS
    image = cp.Variable(A.grid.shape, nonneg=True)
    costs = in_cvxpy(name, convex.matrix(A) @ cp.vec(image, order="C"), y.flatten().numpy())
    prior = 0.1 * cp.sum(cp.norm(convex.differences(image), axis=0))
    cost = weights.square().flatten().numpy() @ costs + prior
    least = cp.Problem(cp.Minimize(cost)).solve("CLARABEL")
    solver = PDHG(TV(0.1), data_term=TERMS[name], iterations=450, tol=1e-5)
    report = solver.solve(y.float(), A, weights)
    image.value = report.image.double().numpy()
    assert cost.value == pytest.approx(least, rel=4e-3)
    assert report.history["objective"][-1].item() == pytest.approx(cost.value, rel=1e-4)


@pytest.mark.parametrize("name", slow_but(["least squares", "poisson", "huber"], TERMS))
def test_the_prox_is_the_brute_force_minimum(name):
    term, point, y = TERMS[name], 2 * noise(60), 2 + noise(60, seed=1)
    step = (3 * noise(60, seed=2)).exp() * (torch.arange(60) > 2)
    values = term.with_step(term.tune(term.given(y), RayNoise(y.new_tensor(0.1), y)), step)
    trials = torch.linspace(-8, 8, 16001, dtype=torch.float64)[:, None]
    best = ((trials - point).square() / 2 + step * term(trials, y)).argmin(0)
    assert (term.prox(point, y, values) - trials[best, 0]).abs().max() < 1e-3


@pytest.mark.parametrize("name", ["poisson", "huber", slow("log cosh")])
def test_sqs_and_pdhg_agree(name):
    smooth = ctgrad.SmoothTV(0.1, smoothing=2e-3)
    first = SQS(smooth, 600, 1e-6, data_term=TERMS[name])(convex.Y, convex.A)
    second = PDHG(TV(0.1), 150, data_term=TERMS[name])(convex.Y, convex.A)
    assert distance(first, second) < 0.03


@pytest.mark.parametrize("mode", ["unroll", "checkpoint", slow("implicit")])
@pytest.mark.parametrize(("kind", "value"), [(Poisson, 30.0), (Huber, 0.006), (LogCosh, 0.02)])
def test_gradients_are_those_of_finite_differences(kind, value, mode):
    long = {"iterations": 1200, "tol": 2e-5} if mode == "implicit" else {"iterations": 5, "tol": 0}
    direction = 0.01 * noise(*small.Y.shape, seed=5)

    def loss(step):
        term = kind(value * (1 + step))
        solver = SQS if mode == "implicit" and kind is LogCosh else PDHG
        prior = ctgrad.SmoothTV(0.01, smoothing=0.01) if solver is SQS else TV(0.002)
        # Two solves that stop at different iterations would spoil their difference.
        even = (
            {"iterations": 600, "tol": 0} if long["tol"] and not torch.is_grad_enabled() else long
        )
        image = solver(prior, differentiate=mode, data_term=term, **even)(
            small.Y + step * direction, small.A
        )
        return (image * small.PROBE).sum()

    step = torch.zeros((), dtype=torch.float64, requires_grad=True)
    (gradient,) = torch.autograd.grad(loss(step), step)
    assert gradient.item() == pytest.approx(small.slope(loss, 1e-4), rel=0.02)


A = ctgrad.Projector(ctgrad.ParallelBeam(60, 64), ctgrad.Grid((40, 40), 1.5))
RADIUS = (A.grid.coordinates()[0] ** 2 + A.grid.coordinates()[1] ** 2).sqrt()
DISC = 0.04 * ((24 - RADIUS) / 1.5 + 0.5).clamp(0, 1)
LINES = 0.04 * Ellipse((0, 0), (24, 24)).chords(A.beam).float()


@pytest.mark.parametrize(("photons", "stated"), [(30.0, 30.0), (30.0, None), (6.0, 6.0)])
def test_poisson_has_the_right_level_at_a_few_photons(photons, stated):
    counts = torch.poisson(photons * torch.exp(-LINES), torch.Generator().manual_seed(0))
    image = PDHG(data_term=Poisson(stated))(-torch.log(counts / photons), A)
    plain = PDHG()(-torch.log(counts.clamp_min(1) / photons), A)
    assert image[RADIUS < 18].mean().item() == pytest.approx(0.04, rel=0.03)
    assert distance(image, DISC) < 0.9 * distance(plain, DISC)


@pytest.mark.parametrize("kind", [PDHG, SQS])
def test_huber_removes_the_streaks_of_wild_rays(kind):
    y = LINES + 0.01 * noise(*LINES.shape).float()
    wild = y + 5 * (noise(*y.shape, seed=1) > 2.57)
    clean = distance(kind()(y, A), DISC)
    assert distance(kind(data_term=Huber())(wild, A), DISC) < 1.2 * clean
    assert distance(kind()(wild, A), DISC) > 5 * clean


def test_photons_may_differ_by_bin_or_by_item():
    y = torch.stack([LINES, 0.5 * LINES])

    def solve(y, photons):
        return PDHG(TV(1.0), 3, data_term=Poisson(photons))(y, A)

    flat = torch.linspace(50, 100, 64)
    assert distance(solve(LINES, flat), solve(LINES, flat.expand(60, 64))) < 1e-6
    assert distance(solve(y, torch.tensor([20.0, 90.0]))[1], solve(y[1], 90.0)) < 1e-5


def test_an_own_term_builds_no_graph_that_nothing_needs():
    assert not PDHG(data_term=LogCosh(), iterations=2)(LINES, A).requires_grad


def test_mistakes_are_named():
    class Summed(ctgrad.DataTerm):
        def cost(self, projection, y, values):
            return (projection - y).square().sum()

    with pytest.raises(InputError, match="one value for each ray"):
        PDHG(data_term=Summed())(LINES, A)
    with pytest.raises(InputError, match="subclass of DataTerm"):
        PDHG(data_term=nn.MSELoss())
    with pytest.raises(InputError, match="PolyMAR is for least squares alone"):
        ctgrad.PolyMAR(data_term=Huber())
    with pytest.raises(InputError, match="needs its photons"):
        Poisson()(LINES, LINES)
