"""What `reconstruct` chooses, judged by true images that it never sees."""

import numpy as np
import pytest
import torch

import ctgrad
from ctgrad import (
    PDHG,
    TV,
    Grid,
    InputError,
    ParallelBeam,
    Projector,
    metrics,
    phantoms,
    reconstruct,
)
from ctgrad.choice import automatic
from ctgrad.choice.cross_validation import prediction_error
from ctgrad.physics import PoissonNoise
from tests.scenes import distance

A = Projector(ParallelBeam(80, 64, 5.6))
SCAN = phantoms.simulate(phantoms.thorax(None), A.beam, A.grid, noise=PoissonNoise(5e3))


def test_it_beats_pdhg_and_says_what_it_chose(capsys):
    ours, plain = (metrics.psnr(f(SCAN.sinogram, A), SCAN.reference) for f in (reconstruct, PDHG()))
    assert ours > plain + 2
    assert "left-out views" in capsys.readouterr().err


@pytest.mark.slow
def test_a_real_detector_misleads_the_noise_rule_but_not_the_choice(samples):
    raw = np.fromfile(samples / "xradia/xradia_slice0700.2Dsinodata", "<f4")
    y = torch.tensor(raw).reshape(225, 256, 4).mean(-1)
    B = Projector(ParallelBeam(225, 256, center=133.76))
    chosen, by_rule = (
        prediction_error(f(y[::3], B[::3]), y[1::3], B[1::3])
        for f in (reconstruct, ctgrad.LearnedPDHG())
    )
    assert chosen < 0.95 * by_rule


def test_cross_validation_finds_about_the_best_strength_where_the_residual_does_not():
    solver = PDHG(TV(strength=torch.tensor([0.01, 0.1, 0.3, 1.0, 4.0])))
    images = solver(SCAN.sinogram, A)
    psnr = metrics.psnr(images, SCAN.reference)
    assert psnr[ctgrad.cross_validation(solver, SCAN.sinogram, A).argmin()] > psnr.max() - 0.7
    assert psnr[(A(images) - SCAN.sinogram).norm(dim=(1, 2)).argmin()] < psnr.max() - 2


def test_the_views_that_are_scored_are_never_seen():
    seen = []

    def method(y, B):
        seen.extend(y[:, 0].tolist())
        return torch.zeros(B.grid.shape)

    error = ctgrad.cross_validation(method, torch.arange(80.0)[:, None].expand(80, 64), A)
    unseen = torch.tensor(sorted({*range(80)} - {*seen})).float()
    assert len(unseen) == 8
    torch.testing.assert_close(error, unseen.square().mean().sqrt())


def test_metal_goes_to_poly_mar_and_each_item_chooses_alone(capsys):
    B = Projector(ParallelBeam(48, 48, 7.5))
    y = torch.stack(
        [phantoms.simulate(phantoms.thorax(m), B.beam, B.grid).sinogram for m in ("steel", None)]
    )
    images = reconstruct(y, B)
    assert ["poly_mar" in line for line in capsys.readouterr().err.splitlines()] == [True, False]
    assert torch.equal(images[0], ctgrad.PolyMAR()(y[0], B))
    assert torch.equal(images[1], reconstruct(y[1], B, verbose=False))
    assert capsys.readouterr().err == ""


def test_too_few_views_fall_back_to_the_noise_rule(capsys):
    image = reconstruct(SCAN.sinogram[::8], A[::8])
    assert "10 views are too few" in capsys.readouterr().err
    assert distance(image, SCAN.reference) < 0.4


@pytest.mark.slow
def test_other_units_another_operator_and_a_gradient():
    y = SCAN.sinogram.clone().requires_grad_()
    image = reconstruct(y, A)
    assert distance(reconstruct(1000 * SCAN.sinogram, A) / 1000, image) < 1e-3
    assert distance(reconstruct(2 * SCAN.sinogram, 2 * A), image) < 0.1
    assert torch.autograd.grad(image.sum(), y)[0].abs().max() > 0


@pytest.mark.slow
def test_a_volume_is_chosen_for_on_a_slab(monkeypatch):
    beam, grid = ctgrad.ConeBeam(40, 44, 40, 12.0, 900, 1300), Grid((36, 32, 32), 8.0)
    scan = phantoms.RandomScans(beam, grid, implants=(0, 0), noise=PoissonNoise(3e3))[0]
    B, choose, depths = Projector(beam, grid), automatic.choose, []
    monkeypatch.setattr(
        automatic, "choose", lambda y, A: depths.append(A.grid.shape[0]) or choose(y, A)
    )
    ours, plain = (
        metrics.psnr(f(scan.sinogram, B), scan.reference, ndim=3) for f in (reconstruct, PDHG())
    )
    assert ours > plain + 1
    assert depths[0] < 14


def test_bad_input_is_named():
    with pytest.raises(InputError, match="NaN"):
        reconstruct(SCAN.sinogram.index_fill(0, torch.tensor([5]), torch.nan), A)
    with pytest.raises(InputError, match="transposed"):
        reconstruct(SCAN.sinogram.T, A)
    with pytest.raises(InputError, match="sinogram first"):
        reconstruct(A, SCAN.sinogram)
