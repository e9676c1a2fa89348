"""Simulated scans against exact line integrals, and phantoms from images against those images."""

import pytest
import torch

from ctgrad import FanBeam, Grid, InputError, Projector, fbp
from ctgrad.phantoms import Ellipse, Part, Phantom, from_hounsfield, from_labels, simulate
from ctgrad.physics import PoissonNoise, Spectrum, attenuation
from tests.scenes import distance

BEAM, GRID = FanBeam(120, 160, 2.6, 400, 700), Grid((64, 64), 3.6)
DISC = Ellipse((8, -5), (90, 90))


def test_one_energy_gives_the_exact_integrals_and_not_the_matrixs():
    insert = Ellipse((30, 10), (20, 12), 0.4)
    phantom = Phantom([Part(DISC, "water"), Part(insert, "bone")])
    scan = simulate(phantom, BEAM, GRID, Spectrum.single(60))
    water, bone = (attenuation(name, 60.0) for name in ("water", "bone"))
    exact = water * DISC.chords(BEAM) + (bone - water) * insert.chords(BEAM)
    assert distance(scan.sinogram, exact) < 0.006
    assert distance(Projector(BEAM, GRID)(scan.reference), exact) > 2 * distance(
        scan.sinogram, exact
    )


@pytest.mark.parametrize(("precorrect", "cupping"), [(True, 0.0), (False, 0.035)])
def test_water_precorrection_removes_cupping(precorrect, cupping):
    scan = simulate(Phantom([Part(DISC, "water")]), BEAM, GRID, precorrect=precorrect)
    row = fbp(scan.sinogram, Projector(BEAM, GRID), "hann")[33] / scan.water
    assert (row[12:14].mean() - row[32:36].mean()).item() == pytest.approx(cupping, abs=0.015)
    assert (row[33].item() == pytest.approx(1, abs=0.005)) == precorrect


def test_a_seed_fixes_the_noise():
    phantom, noise = Phantom([Part(DISC, "water")]), PoissonNoise(1e4)
    scans = [simulate(phantom, BEAM, GRID, None, noise, seed=seed).sinogram for seed in (1, 1, 2)]
    assert torch.equal(scans[0], scans[1])
    assert not torch.equal(scans[0], scans[2])


def test_hounsfield_units_come_back_in_their_place():
    image = torch.full((20, 30), -2000.0)  # a scanner's padding
    image[2:8, 3:12], image[10:18, 5:12], image[4:16, 18:27] = -700, 60, 1400
    scan = simulate(
        from_hounsfield(image, (3, 2)), BEAM, Grid((30, 40), (3, 2)), Spectrum.single(70)
    )
    found = (1000 * (scan.reference / scan.water - 1))[5:25, 5:35]
    assert found[[0, 5, 14, 10], [0, 7, 8, 22]].tolist() == pytest.approx(
        [-1000, -700, 60, 1400], abs=1
    )


def test_labels_take_their_materials():
    labels = torch.zeros(12, 12)
    labels[:6], labels[:3] = 1, 2
    maps = from_labels(labels, 1.0, ["air", "fat", "bone"]).paint(Grid((12, 12)))
    torch.testing.assert_close(maps["bone"] * 2 + maps["fat"], labels, atol=1e-5, rtol=0)
    with pytest.raises(InputError, match="no material is given for 1 of the image's 3 labels: 2"):
        from_labels(labels, 1.0, ["air", "fat"])
