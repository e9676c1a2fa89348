"""The bridge to DeepInverse, which `scripts/test_deepinverse` installs."""

import importlib.util

import pytest
import torch
from torch import nn

import ctgrad
from benchmarks.deepinverse import load
from ctgrad.phantoms import Ellipse
from tests.scenes import distance, noise

pytestmark = pytest.mark.skipif(
    importlib.util.find_spec("deepinv") is None, reason="DeepInverse is not installed"
)
A = ctgrad.Projector(ctgrad.ParallelBeam(60, 24), ctgrad.Grid((16, 16)))
X = ctgrad.fbp(Ellipse((1, 0), (6, 5)).chords(A.beam), A).float().expand(2, 1, 16, 16)


def test_deepinverse_inverts_our_projector():
    load()
    physics = A.to_deepinv(max_iter=200, tol=1e-6)
    assert torch.equal(physics(X), A(X))
    assert abs(physics.adjointness_test(X)) < 1e-4 * A(X).square().sum()
    assert distance(physics.A_dagger(physics(X)), X) < 0.02


def test_its_denoiser_serves_as_a_prior():
    y = A(X[0, 0]) + 0.5 * torch.randn(60, 24, generator=torch.Generator().manual_seed(0))
    image = ctgrad.PDHG(load().models.TVDenoiser(n_it_max=20), iterations=30)(y, A)
    assert distance(image, X[0, 0]) < distance(ctgrad.fbp(y, A), X[0, 0])


def test_its_denoiser_smooths_more_than_none():
    y = A(torch.ones(16, 16)) + 3 * noise(60, 24).float()
    smooth, plain = (
        ctgrad.PDHG(R, iterations=30)(y, A) for R in (load().models.TVDenoiser(), nn.Identity())
    )
    assert smooth.std() < 0.6 * plain.std()
