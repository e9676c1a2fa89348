"""The networks, and the losses that need no reference."""

import pytest
import torch

import ctgrad
from ctgrad import ConeBeam, FanBeam, Grid, InputError, Projector, learning
from ctgrad.learning import FBPUNet, LearnedPrimalDual
from tests.scenes import distance, noise

kinds = pytest.mark.parametrize("kind", [LearnedPrimalDual, FBPUNet])


def projector(ndim, unit=1.0):
    if ndim == 2:
        return Projector(FanBeam(20, 27, 1.3 * unit, 50 * unit, 80 * unit), Grid((17, 19), unit))
    return Projector(ConeBeam(8, 9, 15, 1.7 * unit, 40 * unit, 70 * unit), Grid((6, 9, 11), unit))


def test_the_published_sizes():
    """Adler and Öktem count 2.4 · 10⁵ weights in the convolutions, and the U-Net has 31 million."""
    counts = [
        sum(each.numel() for each in kind().parameters()) for kind in (LearnedPrimalDual, FBPUNet)
    ]
    assert counts == [pytest.approx(2.5e5, 0.05), pytest.approx(31e6, 0.01)]


@kinds
@pytest.mark.parametrize("size", ["published", "small"])
@pytest.mark.parametrize("ndim", [2, 3])
def test_any_units_give_the_same_picture_and_every_weight_learns(kind, size, ndim):
    torch.manual_seed(0)
    network, A = kind(size, ndim, 2, 4).double().eval(), projector(ndim)
    y = A(0.02 * noise(2, *A.grid.shape).abs())
    image = network(y, A)
    assert image.shape == (2, *A.grid.shape)
    assert distance(network(1000 * y, A) / 1000, image) < 1e-8
    assert distance(network(y, projector(ndim, 0.1)) / 10, image) < 1e-5
    assert distance(network(y[1], A), image[1]) < 1e-10
    image.square().sum().backward()
    assert all(each.grad.abs().max() > 0 for each in network.parameters())


@kinds
def test_a_volume_is_refused_by_a_network_for_slices(kind):
    with pytest.raises(InputError, match="for 2D scans"):
        kind("small")(torch.ones(8, 9, 15), projector(3))


@pytest.mark.parametrize("loss", [learning.noise2inverse_loss, learning.left_out_loss])
def test_a_loss_without_a_reference_is_least_near_the_best_filter(loss):
    A = Projector(ctgrad.ParallelBeam(240, 48))
    x = ctgrad.phantoms.Phantom(
        [ctgrad.phantoms.Part(ctgrad.phantoms.Ellipse((2, 0), (17, 12)), "a")]
    ).paint(A.grid)["a"]
    y = A(x) + 12 * noise(240, 48).float()
    methods = [lambda y, A, at=at: ctgrad.fbp(y, A, "hann", at) for at in (0.04, 0.1, 0.3, 1.0)]
    true = torch.stack([(each(y, A) - x).norm() for each in methods])
    found = torch.stack([sum(loss(each, y, A, fold) for fold in range(4)) for each in methods])
    assert 0 < true.argmin() == found.argmin() < 3
