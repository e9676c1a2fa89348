"""Cone and 3D parallel beams against exact ellipsoids, against 2D, and through FDK."""

import math

import numpy as np
import pytest
import torch

from ctgrad import CGLS, FSPDHG, ConeBeam, FanBeam, Grid, InputError, ParallelBeam, Projector, fbp
from ctgrad.phantoms import Ellipse
from tests.kernels.test_exact import painted
from tests.scenes import IRREGULAR, distance, noise, shaken

GRID = Grid((50, 64, 80), (0.7, 0.6, 0.5))
ELLIPSOID = Ellipse((3.0, -2.0, 2.5), (14.0, 10.0, 12.0), 0.5)
PANEL = {"rows": 37, "bins": 45, "bin_size": 1.7, "source_to_axis": 70, "source_to_detector": 120}
TILTED = {"center": 20.3, "center_row": 19.4, "roll": 0.2, "tilt": -0.3, "yaw": 0.25}
BEAMS = {
    "circle": ConeBeam(8, **PANEL),
    "offset and tilted": ConeBeam(IRREGULAR[:5], **PANEL, row_size=1.9, **TILTED),
    "helix": ConeBeam(np.linspace(-7, 7, 6), **PANEL, pitch=12.0),
    "parallel": ParallelBeam(IRREGULAR[:5], 45, 1.0, rows=37, row_size=1.1, **TILTED),
    "vectors": shaken(ConeBeam(5, **PANEL), rows=37),
}


@pytest.mark.parametrize("beam", BEAMS.values(), ids=BEAMS)
def test_an_off_centre_ellipsoid_matches_its_exact_integrals(beam):
    result, exact = Projector(beam, GRID)(painted(ELLIPSOID, GRID)), ELLIPSOID.chords(beam)
    assert distance(result, exact) < 0.025  # nearly all of it in the rays that graze the edge
    assert distance(result[exact > 15], exact[exact > 15]) < 3e-3


def test_the_error_falls_as_the_voxels_shrink():
    beam, coarse = BEAMS["offset and tilted"], Grid((14, 16, 20), (2.4, 2.2, 2.0))
    grids, exact = [coarse.refined(factor) for factor in (1, 2, 4)], ELLIPSOID.chords(beam)
    errors = [distance(Projector(beam, grid)(painted(ELLIPSOID, grid)), exact) for grid in grids]
    assert (np.diff(np.log2(errors)) < -0.8).all()


def test_a_helix_against_rays_written_out_by_hand():
    """This uses neither the beam's own rays nor the grid's own coordinates."""
    theta, centre, width = np.linspace(-5, 6, 5)[:, None, None], np.array([3.0, -2.0, 2.5]), 3.0
    beam = ConeBeam(theta.ravel(), **PANEL, center=20.3, row_size=1.9, center_row=19.4, pitch=9.0)
    z, y, x = np.ogrid[:50, :64, :80]
    squared = (
        ((x - 39.5) * 0.5 - 3) ** 2 + ((31.5 - y) * 0.6 + 2) ** 2 + ((z - 24.5) * 0.7 - 2.5) ** 2
    )
    u, v = (np.arange(45) - 20.3) * 1.7, (np.arange(37)[:, None] - 19.4) * 1.9
    sin, cos = np.sin(theta), np.cos(theta)
    source = np.stack([70 * sin, -70 * cos, 9.0 * theta / (2 * math.pi)], -1)
    ray = np.stack(np.broadcast_arrays(u * cos - 120 * sin, u * sin + 120 * cos, v), -1)
    miss = (np.cross(centre - source, ray) ** 2).sum(-1) / (ray**2).sum(-1)
    exact = math.sqrt(2 * math.pi) * width * np.exp(-miss / (2 * width**2))
    result = Projector(beam, GRID)(torch.tensor(np.exp(-squared / (2 * width**2))))
    assert distance(result, torch.tensor(exact)) < 6e-3


@pytest.mark.parametrize("backend", ["reference", "cpu"])
def test_a_one_row_cone_equals_the_fan(backend):
    grid, slab = Grid((11, 18), (1.3, 0.7)), Grid((1, 11, 18), (2.0, 1.3, 0.7))
    fan = Projector(FanBeam(IRREGULAR, 25, 1.4, 40, 70, center=13.2), grid, backend)
    cone = Projector(ConeBeam(IRREGULAR, 1, 25, 1.4, 40, 70, center=13.2), slab, backend)
    x, y = noise(11, 18), noise(11, 25)
    assert distance(cone(x[None])[:, 0], fan(x)) < 1e-12
    assert distance(cone.T(y[:, None])[0], fan.T(y)) < 1e-12
    assert distance(fbp(y[:, None], cone)[0], fbp(y, fan)) < 1e-9


def test_a_parallel_beam_in_3d_is_a_stack_of_slices():
    flat = Projector(ParallelBeam(IRREGULAR, 23, 0.9, 9.7), Grid((11, 18), (1.3, 0.7)))
    beam = ParallelBeam(IRREGULAR, 23, 0.9, 9.7, rows=4, row_size=2.0)
    stack, x = Projector(beam, Grid((4, 11, 18), (2.0, 1.3, 0.7))), noise(4, 11, 18)
    assert distance(stack(x).transpose(0, 1), flat(x)) < 1e-12
    assert distance(fbp(stack(x), stack), fbp(flat(x), flat)) < 1e-9


SCANNER = {
    "rows": 48,
    "bins": 64,
    "bin_size": 1.5,
    "source_to_axis": 120,
    "source_to_detector": 200,
}
SHORT = np.linspace(0, math.pi + 2 * math.atan(48 / 200), 70)
FDK = {
    "circle": ConeBeam(90, **SCANNER),
    "short scan": ConeBeam(SHORT + 0.7, **SCANNER),
    "short scan, the other way": ConeBeam(-SHORT, **SCANNER),
    "offset": ConeBeam(90, **SCANNER, center=28.3, center_row=20.6),
    "half fan": ConeBeam(120, **SCANNER, center=9.5),
    "tilted": ConeBeam(90, **SCANNER, roll=0.04, tilt=0.1, yaw=-0.08),
    "short, offset and tilted": ConeBeam(SHORT, **SCANNER, center=29.8, roll=0.03, tilt=-0.06),
    "parallel": ParallelBeam(60, 64, 0.9, rows=48),
}


@pytest.mark.parametrize("beam", FDK.values(), ids=FDK)
def test_fdk_of_a_ball_reads_its_attenuation_on_the_central_slice(beam):
    grid = Grid((3, 44, 48), (1.0, 1.1, 1.0))
    y = 0.02 * Ellipse((3.0, -2.0, 0.0), (14.0,) * 3).chords(beam)
    image, (x, y, _) = fbp(y.float(), Projector(beam, grid))[1], grid.coordinates()
    radius = ((x - 3) ** 2 + (y + 2) ** 2).sqrt()
    assert (image[radius < 11] / 0.02 - 1).abs().max() < 0.01
    assert (image[(radius > 17) & (radius < 20)].mean() / 0.02).abs() < 0.01


def test_fdk_puts_an_ellipsoid_where_it_is():
    grid = Grid((36, 40, 44), (1.0, 1.1, 1.0))
    image = fbp(ELLIPSOID.chords(FDK["tilted"]).float(), Projector(FDK["tilted"], grid))
    assert distance(image, painted(ELLIPSOID, grid)) < 0.1


def test_an_uneven_helix_is_refused_by_fbp_and_solved_by_cgls():
    beam = ConeBeam(  # steps that alternate would be a flying focal spot
        np.linspace(-12, 12, 90) + 0.05 * (np.arange(90) % 3), 8, 24, 2.0, 70, 120, pitch=6.0
    )
    A, shape = Projector(beam, Grid((20, 20, 20), 1.2)), Ellipse((1, -1, 1), (8, 7, 9))
    y = 0.02 * shape.chords(beam).float()
    with pytest.raises(InputError, match=r"helix.*iterative"):
        fbp(y, A)
    image = CGLS(iterations=12, tol=0)(y, A)
    assert abs(image[7:14, 8:13, 8:13].mean() / 0.02 - 1) < 0.01
    assert distance(image, 0.02 * painted(shape, A.grid)) < 0.22  # a few voxels are mostly edge


def test_fs_pdhg_beats_fdk_on_a_volume_with_metal():
    beam, grid = ConeBeam(36, 20, 32, 1.7, 70, 120), Grid((14, 24, 24), 1.2)
    body, pins = (
        Ellipse((0, 0, 0), (12, 10, 7)),
        [Ellipse((x, 1, 0), (1.6, 1.6, 3)) for x in (-5, 5)],
    )
    metal = sum(0.4 * pin.chords(beam) for pin in pins)
    y = (0.02 * body.chords(beam) + metal - 0.12 * metal**2 + 0.003 * noise(*beam.shape)).float()
    near = sum(painted(Ellipse(pin.center, (3.2, 3.2, 4.6)), grid) for pin in pins) > 0
    A, truth = Projector(beam, grid), 0.02 * painted(body, grid)
    solved, plain = (
        distance(x[~near], truth[~near]) for x in (FSPDHG(iterations=60)(y, A), fbp(y, A))
    )
    assert solved < 0.5 * plain
