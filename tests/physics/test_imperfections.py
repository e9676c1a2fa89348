"""Scatter, the bowtie filter and blur, each against what it must do to a disc of water."""

import math

import pytest
import torch

from ctgrad import ConeBeam, FanBeam, Grid, InputError, ParallelBeam
from ctgrad.phantoms import Ellipse, Part, Phantom, RandomScans, simulate
from ctgrad.physics import Imperfections, PoissonNoise, Spectrum, attenuation

BEAM, GRID = FanBeam(16, 200, 2.0, 500, 1000), Grid((100, 100), 2.0)
DISC = Phantom([Part(Ellipse((0, 0), (70, 70)), "water")])


def scan(phantom=DISC, spectrum=Spectrum.single(70), noise=None, beam=BEAM, grid=GRID, **keys):  # noqa: B008
    return simulate(
        phantom, beam, grid, spectrum, noise, imperfections=Imperfections(**keys)
    ).sinogram


def test_scatter_has_the_ratio_that_is_asked_for():
    primary = scan()
    ratio = (primary - scan(scatter=0.2)).exp() - 1
    assert float(ratio[primary > 0.25].median()) == pytest.approx(0.2, rel=0.05)
    assert ratio[0, 100] > 2 * ratio[0, 33] > 0


@pytest.mark.parametrize("key", ["focal_spot", "detector_blur"])
def test_blur_has_its_width_and_keeps_the_photons(key):
    """At a magnification of 2, the focal spot's image is as wide as the spot."""
    wire = Phantom([Part(Ellipse((0, 0), (2, 2)), "water")])
    sharp, blurred = (1 - (-scan(wire, **keys)[0].double()).exp() for keys in ({}, {key: 12.0}))
    places = (torch.arange(200) - 99.5) * 2.0
    before, after = ((each * places**2).sum() / each.sum() for each in (sharp, blurred))
    assert float(math.sqrt(8 * math.log(2) * (after - before))) == pytest.approx(12, rel=0.02)
    assert float(blurred.sum()) == pytest.approx(float(sharp.sum()), rel=1e-3)


def test_a_cone_beam_is_blurred_along_its_rows_too():
    ball = Phantom([Part(Ellipse((0, 0, 0), (3, 3, 3)), "water")])
    on = {"beam": ConeBeam(2, 21, 21, 2.0, 500, 1000), "grid": Grid((12, 12, 12))}
    view = scan(ball, detector_blur=10.0, **on)[0]
    assert view[15, 10].item() == pytest.approx(view[10, 15].item(), rel=0.1)
    assert view[15, 10] > 0.1 * view[10, 10]


def test_a_bowtie_thins_the_beam_and_is_calibrated_away():
    thin = scan(noise=PoissonNoise(1e4), bowtie=30.0, beam=FanBeam(2000, 200, 2.0, 500, 1000))
    expected = math.exp(30 * 0.995**2 * attenuation("aluminium", 70.0) / 2) / 100
    assert float(thin[:, 0].std()) == pytest.approx(float(expected), rel=0.06)
    torch.testing.assert_close(
        *(scan(spectrum=None, bowtie=mm) for mm in (0, 30)), atol=5e-3, rtol=5e-3
    )


def test_a_bowtie_hardens_the_beam():
    def raw(mm):
        scanner = Imperfections(bowtie=mm)
        return simulate(DISC, BEAM, GRID, precorrect=False, imperfections=scanner).sinogram[0]

    assert float(raw(30)[100]) == pytest.approx(float(raw(0)[100]), rel=1e-3)
    assert raw(30)[40] < 0.96 * raw(0)[40]


def test_random_scans_have_them():
    ideal, real = (
        RandomScans(BEAM, GRID, noise=None, imperfections=each)[0]
        for each in (None, Imperfections(0.1))
    )
    assert torch.equal(ideal.metal, real.metal)
    assert real.sinogram.max() < 0.95 * ideal.sinogram.max()


def test_what_cannot_be_is_refused():
    with pytest.raises(InputError, match="scatter must be at least 0"):
        Imperfections(scatter=-1)
    with pytest.raises(InputError, match="no focal spot"):
        scan(focal_spot=1.0, beam=ParallelBeam(4, 200))
