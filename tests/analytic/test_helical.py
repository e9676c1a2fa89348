"""Weighted FBP."""

import numpy as np
import pytest
import torch

from ctgrad import ConeBeam, Grid, InputError, Projector, fbp
from ctgrad.phantoms import Ellipse, Part, Phantom
from tests.scenes import distance, noise

SHAPES = Ellipse((1, 0), (17, 15)), Ellipse((6, -4, 2), (5, 4, 4))
GRID = Grid((20, 40, 40))


def helix(pitch, sense=1):
    turns = 20 / abs(pitch) + 2
    angles = sense * np.linspace(-np.pi * turns, np.pi * turns, int(91 * turns))
    return ConeBeam(angles, 12, 48, 1.5, 100, 150, center=24.2, pitch=pitch)


@pytest.mark.parametrize(("pitch", "sense"), [(6.0, 1), (-12.0, 1), (16.0, -1)])
def test_the_values_are_right_at_any_pitch_and_in_either_sense(pitch, sense):
    A = Projector(helix(pitch, sense), GRID)
    image = fbp(sum(0.02 * shape.chords(A.beam) for shape in SHAPES).float(), A)
    truth = 0.02 * sum(Phantom([Part(shape, "a")]).paint(GRID)["a"] for shape in SHAPES)
    assert distance(image, truth) < 0.09
    assert distance(image[:, 14:20, 10:18], truth[:, 14:20, 10:18]) < 0.02
    assert image[11:13, 23:25, 25:27].mean().item() == pytest.approx(0.04, rel=0.03)


def test_the_differentiable_path_is_the_same_map():
    A = Projector(helix(16.0), Grid((5, 8, 9), 3.0, (2, 1, 0)))
    y = noise(2, *A.sinogram_shape)
    image = fbp(y.clone().requires_grad_(), A)
    assert distance(image, fbp(y, A)) < 1e-10
    y.requires_grad_()
    product = (fbp(y, A) * noise(*image.shape)).sum()
    assert (torch.autograd.grad(product, y)[0] * y).sum().item() == pytest.approx(product.item())


@pytest.mark.parametrize("thickness", [0.7, 1.6, 3.0, 5.0])  # in rows
def test_the_kernel_equals_the_reference_in_float32_over_several_tiles(thickness):
    grid = Grid((19, 18, 35), (thickness, 1, 1))
    ours, reference = (Projector(helix(16.0), grid, backend) for backend in ("cpu", "reference"))
    y = noise(*ours.sinogram_shape, dtype=torch.float32)
    assert distance(fbp(y, ours), fbp(y.double(), reference)) < 1e-4


def test_a_long_scan_in_shares_gives_the_same_image(monkeypatch):
    A = Projector(helix(12.0), GRID)
    y = sum(0.02 * shape.chords(A.beam) for shape in SHAPES)
    whole = fbp(y, A)
    monkeypatch.setattr("ctgrad.analytic.helical.AT_ONCE", y.numel() // 3 + 1)  # of 45 views
    assert distance(fbp(y, A), whole) < 1e-3


def test_uneven_steps_are_refused():
    A = Projector(helix(12.0)[[*range(100), *range(120, 300)]], GRID)
    with pytest.raises(InputError, match="even helix"):
        fbp(torch.zeros(A.sinogram_shape), A)
