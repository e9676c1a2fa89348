"""The estimated weights, against the noise that was put in."""

import pytest
import torch

import ctgrad
from ctgrad import ParallelBeam, Projector, photon_weights
from ctgrad.phantoms import Ellipse
from ctgrad.physics import GaussianNoise, PoissonNoise

A = Projector(ParallelBeam(200, 256, 1.4))
CLEAN = 0.02 * Ellipse((5, 0), (150, 100)).chords(A.beam).float()


@pytest.mark.parametrize("noise", [PoissonNoise(2e4), PoissonNoise(1e5, 20), GaussianNoise(0.05)])
def test_they_follow_the_true_noise_in_any_units(noise):
    y = noise(CLEAN, torch.Generator().manual_seed(0))
    found, true = photon_weights(y, A) ** -2, noise.weights(CLEAN) ** -2
    floor = 0.25 * true[(CLEAN - 3.9).abs() < 0.1].mean()
    for level in (2, 3.5, 5, 5.9):
        rays = (CLEAN - level).abs() < 0.1
        assert (found / (true + floor))[rays].median().item() == pytest.approx(1, abs=0.2)
    torch.testing.assert_close(photon_weights(1000 * y, A) * 1000, found.rsqrt(), rtol=1e-3, atol=0)


def test_a_scan_without_noise_or_without_an_object_gets_finite_weights():
    weights = photon_weights(torch.stack([CLEAN, 0 * CLEAN]), A).flatten(1)
    assert (weights.amax(1) / weights.amin(1)).max() < 3


def test_a_metal_method_keeps_its_discarded_rays():
    from tests.metal.scans import A, scan

    y, solver = scan("rods").sinogram, ctgrad.FSPDHG(iterations=1)
    usual = solver.solve(y, A).details["weights"]
    solver.weighs_photons = True
    torch.testing.assert_close(
        solver.solve(y, A).details["weights"], photon_weights(y, A) * (usual > 0)
    )
    assert not usual.all()
