"""Geometries from ASTRA and tomosipo, checked with those libraries' own functions."""

import numpy as np
import pytest
import torch

from ctgrad import FanBeam, Grid, InputError, ParallelBeam, Projector, from_astra, from_tomosipo
from tests.scenes import IRREGULAR, distance

astra = pytest.importorskip("astra")


def spot(shape, index):
    """A smooth bright spot at an index of an array."""
    axes = np.ogrid[tuple(slice(size) for size in shape)]
    squared = sum((axis - at) ** 2 for axis, at in zip(axes, index, strict=True))
    return torch.tensor(np.exp(-squared / 3), dtype=torch.float32)


def centroids(views):
    """The (row, bin) of each view's centre of mass, from the middle of the detector."""
    shares = views / views.sum((1, 2), keepdim=True)
    rows, bins = (torch.arange(size) - (size - 1) / 2 for size in views.shape[1:])
    return torch.stack([shares.sum(2) @ rows, shares.sum(1) @ bins], 1).numpy()


PARALLEL = astra.create_proj_geom("parallel", 0.4, 90, IRREGULAR)
FAN = astra.create_proj_geom("fanflat", 0.7, 90, IRREGULAR, 70, 50)
PLANAR = {
    "parallel": PARALLEL,
    "fan": FAN,
    "virtual detector": astra.create_proj_geom("fanflat", 0.3, 90, IRREGULAR, 70, -20),
    "parallel vectors": astra.geom_postalignment(PARALLEL, 3.5),
    "fan vectors": astra.geom_postalignment(FAN, -2.5),
}


@pytest.mark.parametrize("window", [(-10, 10, -7.5, 7.5), (-7, 13, -9.5, 5.5)])
@pytest.mark.parametrize("scan", PLANAR.values(), ids=PLANAR)
def test_a_2d_astra_scan_projects_as_astra_does(scan, window):
    volume, x = astra.create_vol_geom(30, 40, *window), spot((15, 20), (5, 12))
    x = torch.nn.functional.interpolate(x[None, None], scale_factor=2, mode="bicubic")[0, 0]
    model = "linear" if "parallel" in scan["type"] else "line_fanflat"
    projector, expected = astra.create_projector(model, scan, volume), torch.zeros(11, 90)
    astra.projector.direct_FP(projector, x, out=expected)
    astra.projector.delete(projector)
    assert distance(Projector(*from_astra(scan, volume))(x), expected) < 0.035


def test_a_plain_astra_scan_becomes_a_plain_beam():
    volume = astra.create_vol_geom(30, 40)
    assert from_astra(PARALLEL, volume) == (ParallelBeam(IRREGULAR, 90, 0.4), Grid((30, 40)))
    assert repr(from_astra(FAN, volume)[0]) == repr(FanBeam(IRREGULAR, 90, 0.7, 70, 120))


CONE = astra.create_proj_geom("cone", 0.9, 1.1, 50, 60, IRREGULAR, 70, 50)
STACK = astra.create_proj_geom("parallel3d", 0.6, 0.7, 50, 60, IRREGULAR)
SPATIAL = {
    "cone": CONE,
    "parallel": STACK,
    "cone vectors": astra.geom_postalignment(CONE, (2.5, -1.5)),
    "parallel vectors": astra.geom_postalignment(STACK, (2.5, -1.5)),
}


@pytest.mark.parametrize("scan", SPATIAL.values(), ids=SPATIAL)
def test_a_voxel_of_a_3d_astra_scan_lands_where_astra_says(scan):
    """In ASTRA's volumes x, y and z all grow with their index, from the low side of the window."""
    from astra.experimental import projectPoint

    volume = astra.create_vol_geom(16, 20, 14, -9, 11, -10, 9.2, -5, 7.6)
    A, (x, y, z) = (
        Projector(*from_astra(scan, volume)),
        (-9 + 13.5, -10 + 5.5 * 1.2, -5 + 8.5 * 0.9),
    )
    expected = [projectPoint(scan, x, y, z, view)[::-1] for view in range(11)]
    found = centroids(A(spot((14, 16, 20), (8, 5, 13))))
    np.testing.assert_allclose(found + np.array([24.5, 29.5]), expected, atol=0.08)


def test_mistakes_with_astra_are_named():
    volume = astra.create_vol_geom(30, 40)
    for arguments, words in [
        ((volume, FAN), "projection geometry comes first"),
        ((CONE, volume), "cannot scan a 2D volume"),
        (({"type": "sparse_matrix"}, volume), "must be one of parallel"),
        ((7, volume), "two dicts"),
    ]:
        with pytest.raises(InputError, match=words):
            from_astra(*arguments)


@pytest.mark.parametrize("volume", ["shifted", "turned", "moving"])
@pytest.mark.parametrize("kind", ["cone", "parallel", "tilted"])
def test_a_voxel_of_a_tomosipo_scan_lands_where_tomosipo_says(kind, volume):
    ts = pytest.importorskip("tomosipo")
    pg = ts.cone(angles=7, shape=(50, 60), size=(55, 54), src_orig_dist=70, src_det_dist=120)
    if kind == "parallel":
        pg = ts.parallel(angles=7, shape=(50, 60), size=(35, 36))
    if kind == "tilted":
        pg = ts.rotate(pos=0, axis=(0, 1, 0), angles=0.3) * pg.to_vec()
    vg = ts.volume(shape=(14, 16, 20), pos=(1.0, -0.5, 2.0), size=(12.6, 19.2, 20))
    if volume != "shifted":
        angles = 0.4 if volume == "turned" else np.linspace(0, 2, 7)
        vg = ts.rotate(pos=0, axis=(1, 0.3, 0), angles=angles) * vg.to_vec()
    axes = vg.to_vec()
    points = axes.lower_left_corner + 8.5 * axes.w + 5.5 * axes.v + 13.5 * axes.u
    expected = [pg[view].project_point(points[view % len(points)])[0] for view in range(7)]
    found = centroids(Projector(*from_tomosipo(pg, vg))(spot((14, 16, 20), (8, 5, 13))))
    np.testing.assert_allclose(found, expected, atol=0.08)


def test_mistakes_with_tomosipo_are_named():
    ts = pytest.importorskip("tomosipo")
    pg, vg = ts.parallel(angles=7, shape=9), ts.volume(shape=9)
    moving = ts.rotate(pos=0, axis=(1, 0, 0), angles=[0, 1, 2]) * vg.to_vec()
    sheared = ts.volume_vec(shape=9, w=(1, 0, 0), v=(0, 1, 0.5), u=(0, 0, 1))
    for arguments, words in [
        ((vg, pg), "projection geometry and then a volume"),
        ((pg, moving), "3 steps, but the scan 7 views"),
        ((pg, sheared), "perpendicular"),
    ]:
        with pytest.raises(InputError, match=words):
            from_tomosipo(*arguments)
