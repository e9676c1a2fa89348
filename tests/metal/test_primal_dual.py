"""Pre-PDHG and FS-PDHG against CVXPY, each other, and the paper's convergence theory."""

import pytest
import torch

from ctgrad import AITV, FSPDHG, TV, InputError, PrePDHG
from ctgrad.metal.conditions import tuned
from ctgrad.operators.differences import Gradient
from tests.convex import WEIGHTS, A, Y, differences, matrix, optimum
from tests.marks import slow
from tests.scenes import distance, noise

WEIGHT, UPPER = 0.3, 0.5
PRINTED = {"precondition": False, "inner_steps": 0, "extrapolate": False}


@pytest.fixture(scope="module")
def best():
    import cvxpy as cp

    return optimum(lambda x: WEIGHT * cp.norm1(differences(x)), UPPER)


@pytest.mark.parametrize(
    ("kind", "options"), [(FSPDHG, {}), slow(FSPDHG, PRINTED), (PrePDHG, {})], ids=str
)
def test_the_convex_case_reaches_cvxpys_optimum(kind, options, best):
    solver = kind(AITV(alpha=0, weight=WEIGHT), 4000, 1e-6, upper=UPPER, **options)
    report = solver.solve(Y, A, WEIGHTS)
    assert report.image.max() == pytest.approx(UPPER)  # the box is in force, and not divided by γ
    assert report.history["objective"][-1] == pytest.approx(best[0], rel=1e-4)
    assert distance(report.image, best[1]) < 2e-3


@pytest.mark.slow
def test_the_two_agree_when_the_model_is_not_convex():
    prior = AITV(weight=WEIGHT, smoothing=0.02)
    costs = [
        kind(prior, 600, 1e-5).solve(Y, A, WEIGHTS).history["objective"][-1].item()
        for kind in (FSPDHG, PrePDHG)
    ]
    assert costs[0] == pytest.approx(costs[1], rel=0.01)


def test_gamma_follows_the_norm():
    weighted = torch.tensor(matrix(A)) * WEIGHTS.reshape(-1, 1)
    gamma = PrePDHG(iterations=0).solve(Y, A, WEIGHTS).parameters["gamma"]
    assert 1 < gamma / torch.linalg.matrix_norm(weighted, 2) ** 2 < 1.2


def test_the_auxiliary_function_falls_under_condition_1():
    alpha, eta = 0.75, 0.1
    solver = PrePDHG(AITV(alpha, WEIGHT, smoothing=eta), gamma=300.0, dual_step=2.0)
    assert all(solver.conditions(Y, A, WEIGHTS).values())
    problem = tuned(solver, Y, A, WEIGHTS)

    def auxiliary(state, before):
        """(4.3), in the paper's own scale."""
        u, moved = state.image, state.image - before.image
        p, q = state.dual.anisotropic / WEIGHT, state.dual.isotropic
        data = (WEIGHTS * (A(u) - Y)).square().sum() / (2 * WEIGHT)
        metric = (300 * moved.square().sum() - (WEIGHTS * A(moved)).square().sum()) / WEIGHT
        return (
            data - eta / 2 * p.square().sum() + (Gradient()(u) * (p + alpha * q)).sum() + metric / 2
        )

    states = [solver.init(problem)]
    for _ in range(300):
        states.append(solver.step(states[-1], problem))
    values = torch.stack([auxiliary(*pair) for pair in zip(states[1:], states, strict=False)])
    assert values.diff().max() <= 1e-10
    assert values[-1] < 0.9 * values[0]


def test_conditions_name_what_fails():
    assert list(PrePDHG().conditions(Y, A, WEIGHTS).values()) == [True, False]
    assert not all(FSPDHG().conditions(Y, A, WEIGHTS).values())
    prior = AITV(weight=1.0, smoothing=0.1, edge_rate=0.01)
    steps = {"primal_step": 1e-3, "sinogram_step": 0.1, "multiplier_step": 200.0, "dual_step": 5.0}
    assert all(FSPDHG(prior, **steps).conditions(Y, A, WEIGHTS).values())
    for name, value, failing in (
        ("primal_step", 1e-2, 1),
        ("multiplier_step", 80.0, 2),
        ("dual_step", 100.0, 0),
    ):
        met = FSPDHG(prior, **steps | {name: value}).conditions(Y, A, WEIGHTS)
        assert list(met.values()) == [n != failing for n in range(3)]
    with pytest.raises(InputError, match="AITV"):
        FSPDHG(TV()).conditions(Y, A)


def test_alpha_helps_where_edges_are_sharp_and_the_model_is_exact():
    truth = torch.zeros(A.grid.shape, dtype=torch.float64)
    truth[1:9, 2:10], truth[3:6, 4:7] = 0.2, 0.7
    prior = AITV(torch.tensor([[0.0], [0.75]]), torch.tensor([[0.03, 0.1, 0.3, 1.0]]))
    images = FSPDHG(prior, 200)(A(truth) + 0.05 * noise(*Y.shape), A, torch.ones(()))
    convex, other = (images - truth).square().sum((-2, -1)).amin(1)
    assert other < 0.8 * convex
