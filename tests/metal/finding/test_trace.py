"""Segmentation, trace, weights and interpolation, against the shapes that were scanned."""

import numpy as np
import pytest
import torch

from ctgrad import fbp, find_metal, metal_weights
from ctgrad.metal.finding.search import density_within
from ctgrad.metal.polychromatic.hollows import least_excess
from ctgrad.metal.polychromatic.outline import outline
from ctgrad.metal.regions import grown
from ctgrad.operators.filters import interpolate
from tests.metal.scans import IMPLANTS, A, scan
from tests.scenes import distance, noise


@pytest.mark.parametrize("name", IMPLANTS)
@pytest.mark.parametrize(("kvp", "scale"), [(80, 1), (140, 1000)])
def test_every_piece_is_found_and_nothing_else(name, kvp, scale):
    simulated = scan(name, kvp)
    labels = find_metal(scale * simulated.sinogram, A).labels
    assert labels.max() == len(IMPLANTS[name])
    assert (labels > 0)[simulated.metal > 0.95].all()
    assert ((labels > 0) & (simulated.metal == 0)).sum() <= 4


def test_a_threshold_can_be_set():
    y = scan("rods").sinogram
    assert find_metal(y, A, threshold=5.0).labels.max() == 0
    assert find_metal(y, A, threshold=0.03).labels[63, 48] > 0  # the bone


def test_the_masks_are_the_rays_through_the_pieces():
    y = scan("rods").sinogram
    found = find_metal(y, A)
    first, second = (part.shape.chords(A.beam) for part in IMPLANTS["rods"])
    assert found.trace[first + second > 0].all()
    assert found.trace.sum() < 1.45 * (first + second > 0).sum()
    assert found.overlap[first * second > 0].all()
    assert found.overlap.sum() < 2 * (first * second > 0).sum()
    assert torch.equal(found.starved, found.trace & (y >= 0.94 * y.max()))


def test_the_weight_is_zero_on_the_mask_and_finite_in_air():
    y = scan("rods").sinogram
    found = find_metal(y, A)
    weights = metal_weights(y, A, found)
    assert (y < 0).any()
    assert (weights[found.overlap | found.starved] == 0).all()
    assert 0.5 < (weights[found.trace] > 0).float().mean() < 0.95
    assert (weights[~grown(found.trace, 1, 3)] > 0).all()
    assert weights.max() == 1
    through = (y > 2) & (weights > 0)
    assert (weights * y.sqrt())[through].std() < 1e-5
    assert torch.equal(metal_weights(y, A, found, "trace") == 0, found.trace)
    assert torch.equal((metal_weights(y, A, found, "overlap") == 0) | found.starved, weights == 0)


def test_interpolation_is_numpys():
    y, missing = noise(30, 17), noise(30, 17, seed=1) > 0
    bins = np.arange(17)
    expected = [
        np.interp(bins, bins[~m], row[~m]) for row, m in zip(y, missing.numpy(), strict=True)
    ]
    np.testing.assert_allclose(interpolate(y, missing), expected, atol=1e-12)
    assert interpolate(y, torch.ones_like(missing)).isfinite().all()


def test_the_outline_is_finer_than_the_grid():
    y = scan("rod").sinogram
    found, exact = find_metal(y, A), IMPLANTS["rod"][0].shape.chords(A.beam)
    contrast = density_within(y, found.labels > 0, A, found.background.item()) / found.background
    least = least_excess(y, found.labels > 0, A)
    fine = outline(contrast, fbp(y, A), least, found.labels, 1, A).lengths
    assert distance(fine, exact) < min(0.08, 0.6 * distance(A((found.labels > 0).float()), exact))
