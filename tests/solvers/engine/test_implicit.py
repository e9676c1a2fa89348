"""Gradients at a fixed point, against finite differences and against linear algebra."""

import functools
import warnings
from typing import NamedTuple

import pytest
import torch
from torch import Tensor, nn

import ctgrad
from ctgrad import PDHG, TV, ConvergenceWarning, InputError, PerIteration, Projector, Solver
from tests.convex import matrix
from tests.marks import slow_but
from tests.scenes import distance, noise
from tests.solvers.small import BATCH, PROBE, A, Y, learned, slope


class State(NamedTuple):
    image: Tensor
    hidden: Tensor
    steps: Tensor


class Ridge(Solver):
    """Gradient descent on `½ ‖A x − y‖² + ½ ridge ‖x‖²`. Its step never reads `image`."""

    def __init__(self, ridge, iterations=400, tol=1e-10, differentiate="implicit"):
        super().__init__(iterations, tol, differentiate)
        self.declare("above 0", ridge=ridge)

    def init(self, problem):
        zero = 0 * problem.A.T(problem.y)
        return State(zero, zero, torch.zeros(len(zero), dtype=torch.int64))

    def step(self, state, problem):
        A, x, ridge = problem.A, state.hidden, problem.values.ridge
        x = x - (A.T(A(x) - problem.y) + ridge * x) / (500 + ridge)
        return State(x.clone(), x, state.steps + 1)

    def objective(self, state, problem):
        return state.image.new_zeros(len(state.image))


@pytest.mark.slow
def test_a_converged_convex_problem_matches_finite_differences():
    """Each input is moved along one direction. The moved problems are solved as one batch."""
    start = [Y, 1 + 0.1 * noise(*Y.shape, seed=1), torch.tensor([[0.02]]), torch.tensor([[0.04]])]
    start = [each.double() for each in start]
    ways = [0.1 * noise(*Y.shape, seed=2), noise(*Y.shape, seed=3), start[2], start[3]]

    def loss(y, weights, weight, upper):
        solver = PDHG(TV(weight, isotropic=False), 2000, 1e-9, "implicit", upper=upper)
        return (solver(y, A, weights) * PROBE).sum((-2, -1))

    inputs = [each.clone().requires_grad_() for each in start]
    with warnings.catch_warnings():
        warnings.simplefilter("error", ConvergenceWarning)
        gradients = torch.autograd.grad(loss(*inputs), inputs)
    moves = 1e-4 * torch.cat([torch.eye(4), -torch.eye(4)]).double()[..., None, None]
    losses = loss(*[x + moves[:, i] * ways[i] for i, x in enumerate(start)])
    found = torch.stack([(g * way).sum() for g, way in zip(gradients, ways, strict=True)])
    assert found.abs().min() > 1e-4
    torch.testing.assert_close(found, (losses[:4] - losses[4:]) / 2e-4, rtol=0.01, atol=0)


def test_ridge_regression_matches_its_closed_form():
    y, ridge, dense = Y.clone().requires_grad_(), learned(200.0), torch.tensor(matrix(A, (10, 12)))
    exact = torch.linalg.solve(dense.T @ dense + ridge * torch.eye(120), dense.T @ y.flatten())
    expected = torch.autograd.grad(exact @ PROBE.flatten(), (y, ridge))
    found = torch.autograd.grad((Ridge(ridge)(y, A) * PROBE).sum(), (y, ridge))
    torch.testing.assert_close(found, expected, rtol=1e-6, atol=1e-12)


def test_the_geometry_gets_its_gradient():
    def loss(center):
        return (Ridge(400.0)(Y, Projector(A.beam.replaced(center=center), A.grid)) * PROBE).sum()

    center = learned(9.6)
    loss(center).backward()
    assert center.grad.item() == pytest.approx(slope(lambda h: loss(9.6 + h)), rel=1e-3)


def test_a_denoiser_is_differentiated_as_it_was_when_it_solved():
    """`functional_call` has put the module's own weights back before the backward pass."""
    blur = nn.Conv2d(1, 1, 3, padding=1, bias=False).double()
    solver = PDHG(blur, 300, 1e-7, "implicit", lower=None)
    kernel = torch.tensor([[0, 1, 0], [1, 10, 1], [0, 1, 0]]).double()[None, None] / 16

    def loss(scale):
        weights = {"regularizer.denoiser.weight": scale * kernel}
        return (torch.func.functional_call(solver, weights, (Y, A)) * PROBE).sum()

    scale = learned(1.0)
    loss(scale).backward()
    assert scale.grad.item() == pytest.approx(slope(lambda h: loss(1 + h), 1e-3), rel=0.01)


def test_an_item_has_the_same_gradient_in_a_batch():
    def gradient(y, ridge):
        y = y.clone().requires_grad_()
        return torch.autograd.grad((Ridge(ridge, tol=1e-2)(y, A) * PROBE).sum(), y)[0]

    together = gradient(BATCH[:2], torch.tensor([500.0, 20.0]))
    assert distance(together[0], gradient(BATCH[0], 500.0)) < 1e-12
    assert distance(together[1], gradient(BATCH[1], 20.0)) < 1e-12


def test_the_start_has_a_gradient_of_zero():
    x0 = torch.zeros(A.grid.shape, requires_grad=True)
    PDHG(tol=1e-2, differentiate="implicit")(Y, A, x0=x0).sum().backward()
    assert torch.equal(x0.grad, torch.zeros_like(x0))


@pytest.mark.parametrize("tol", [0, 1e-6])
def test_each_solve_warns_if_it_has_not_converged(tol):
    with pytest.warns(ConvergenceWarning, match="Ridge's solve has not converged in 6 iterations"):
        image = Ridge(learned(20.0), 6, tol)(Y, A)
    with pytest.warns(ConvergenceWarning, match="backward solve has not converged.*Raise"):
        image.sum().backward()


@pytest.mark.filterwarnings("error")
def test_no_warning_when_converged_or_without_a_gradient():
    Ridge(learned(500.0), 40, tol=0)(Y, A).sum().backward()
    assert not Ridge(20.0, 6)(Y, A).requires_grad
    with torch.no_grad():
        Ridge(learned(20.0), 6)(Y, A)


def test_forward_mode_is_not_lost():
    solver = Ridge(200.0, 8, tol=0)
    image, tangent = torch.func.jvp(lambda y: solver(y, A), (Y,), (Y,))
    assert distance(tangent, image) < 1e-12  # the solver is linear


def test_what_cannot_apply_says_why():
    with pytest.raises(InputError, match="PerIteration parameter makes each step differ"):
        Ridge(PerIteration([1.0, 2.0]))(Y, A)
    for mode in ("implicit", "checkpoint"):
        solver = Ridge(200.0, 2, 0, mode)
        with pytest.raises(InputError, match=rf'{mode}.*torch\.func.*Use "unroll"'):
            torch.func.grad(lambda y, solver=solver: solver(y, A).sum())(Y)


CONVEX = {
    "PDHG": PDHG,
    "ADM": functools.partial(ctgrad.ADM, order=1, p=1),
    "SQS": ctgrad.SQS,
}


@pytest.mark.parametrize("name", slow_but(["PDHG"], CONVEX))
def test_at_the_default_tolerance_the_gradient_is_within_2_percent(name):
    y, kind = (Y + 0.01 * noise(*Y.shape, seed=4)).double().requires_grad_(), CONVEX[name]
    (gradient,) = torch.autograd.grad((kind(differentiate="implicit")(y, A) * PROBE).sum(), y)
    step = 1e-4 * gradient / gradient.norm()
    with torch.no_grad():
        ahead, behind = kind(iterations=1000, tol=0)(torch.stack([y + step, y - step]), A)
    slope = ((ahead - behind) * PROBE).sum().item() / 2e-4
    assert slope == pytest.approx(gradient.norm().item(), rel=0.02)
