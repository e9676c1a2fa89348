"""A convex solver's optimum does not depend on its step sizes."""

import cvxpy as cp
import numpy as np
import pytest
import torch

import ctgrad
from ctgrad import JSR, TV, MetalMasks
from tests.convex import A, Y, differences, matrix
from tests.marks import slow
from tests.scenes import distance

OUTLINE = torch.zeros(A.grid.shape)
OUTLINE[5, 7] = 1
METAL = {"metal": MetalMasks(outline=OUTLINE), "margin": 0}
LONG = {"iterations": 600, "tol": 0}
SOLVERS = {
    "PDHG": lambda s: ctgrad.PDHG(TV(0.1), balance=s, **LONG),
    "TVMAR": lambda s: ctgrad.TVMAR(TV(0.1), balance=s, **LONG, **METAL),
    "TVTV": lambda s: ctgrad.TVTV(TV(0.3), sinogram_prior=TV(0.02), balance=s, **LONG, **METAL),
    "PrePDHG": lambda s: ctgrad.PrePDHG(TV(0.5), gamma=120 * s**0.3, metal=METAL["metal"], **LONG),
    "FixedPoint": lambda s: ctgrad.FixedPointProximity(TV(0.03), relaxation=1.8 / s**0.3, **LONG),
    "ADM": lambda s: ctgrad.ADM(p=1, order=1, misfit=2.0, threshold=0.02 * s, **LONG),
}


@pytest.mark.parametrize("name", [slow(n) if n in ("TVMAR", "TVTV") else n for n in SOLVERS])
def test_another_step_size_reaches_the_same_optimum(name):
    assert distance(*SOLVERS[name](torch.tensor([1.0, 3.0]))(Y, A)) < 5e-3


def test_jsr_minimises_its_model_at_two_step_sizes():
    priors = {"regularizer": TV(0.03, isotropic=False), "sinogram_prior": TV(0.03, isotropic=False)}
    solver = JSR(coupling=0.2, balance=torch.tensor([0.4, 1.2]), **priors, **LONG, **METAL)
    posed = solver.prepare(solver.pose(Y, A)[0])
    y, weights, scale = (t[0].numpy() for t in (posed.y, posed.weights, posed.values.scale))
    tie, offset = 0.2 * posed.values.typical_weight[0].item(), posed.values.offset[0].item()
    x, v = cp.Variable(A.grid.shape, nonneg=True), cp.Variable(A.sinogram_shape)
    cost = tie / 2 * cp.sum_squares(matrix(A) @ cp.vec(x, order="C") - cp.vec(v, order="C"))
    cost += cp.sum_squares(cp.multiply(weights, v - y)) / 2
    cost += 0.03 * sum(cp.sum(cp.abs(differences(u))) for u in (x, cp.multiply(scale, v + offset)))
    least = cp.Problem(cp.Minimize(cost)).solve("CLARABEL")
    report, tissue = solver.solve(Y, A), OUTLINE == 0
    assert report.history["objective"][-1].tolist() == pytest.approx([least] * 2, rel=4e-3)
    assert distance(report.image[:, tissue], torch.tensor(x.value)[tissue].expand(2, -1)) < 0.02


@pytest.mark.parametrize("step_size", [0.5, 3.0])
def test_tv_inpainting_minimises_its_model(step_size):
    report = ctgrad.TVInpainting(weight=0.05, step_size=step_size, **LONG, **METAL).solve(Y, A)
    f, kept = cp.Variable(A.sinogram_shape), np.asarray(~report.details["trace"], float)
    cost = cp.sum_squares(cp.multiply(kept, f - Y.numpy())) / 2
    least = cp.Problem(cp.Minimize(cost + 0.05 * cp.sum(cp.abs(differences(f))))).solve("CLARABEL")
    assert report.history["objective"][-1].item() == pytest.approx(least, rel=1e-3)
