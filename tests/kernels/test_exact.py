"""The 2D projector against the exact line integrals of ellipses, and against ASTRA."""

import math

import numpy as np
import pytest
import torch

from ctgrad import FanBeam, Grid, ParallelBeam, Projector, VectorBeam
from ctgrad.phantoms import Ellipse
from tests.scenes import IRREGULAR, distance, shaken

GRID = Grid((90, 130), (0.5, 0.4))
ELLIPSE = Ellipse((6.0, -4.0), (15.0, 9.0), 0.5)
BEAMS = {
    "parallel": ParallelBeam(IRREGULAR, 101, 0.6, center=46.3),
    "parallel, even": ParallelBeam(24, 100, 0.6),
    "flat": FanBeam(IRREGULAR, 111, 1.0, 70, 120, center=58.2),
    "flat, even": FanBeam(24, 110, 1.0, 70, 120),
    "curved": FanBeam(IRREGULAR, 111, 1.0, 70, 120, center=58.2, curved=True),
    "vectors": shaken(FanBeam(9, 111, 1.0, 70, 120)),
    "vectors, parallel": shaken(ParallelBeam(9, 101, 0.6), parallel=True),
    "vectors, curved": shaken(FanBeam(9, 111, 1.0, 70, 120), curved=True),
}


def painted(shape, grid):
    image, (window, cover) = torch.zeros(grid.shape), shape.cover(grid)
    image[window] = cover
    return image


@pytest.mark.parametrize("backend", ["reference", "cpu"])
@pytest.mark.parametrize("beam", BEAMS.values(), ids=BEAMS)
def test_an_off_centre_ellipse_on_an_oblong_grid(beam, backend):
    result, exact = Projector(beam, GRID, backend)(painted(ELLIPSE, GRID)), ELLIPSE.chords(beam)
    assert distance(result, exact) < 0.015  # nearly all of it in the rays that graze the edge
    assert distance(result[exact > 15], exact[exact > 15]) < 3e-3


@pytest.mark.parametrize("kind", ["parallel", "flat", "curved"])
def test_a_gaussian_against_rays_written_out_by_hand(kind):
    """This uses neither the beam's own rays nor the grid's own coordinates."""
    beam, (x0, y0), width = BEAMS[kind], (5.0, -3.0), 3.5
    x, y = (np.arange(130) - 64.5) * 0.4, (44.5 - np.arange(90)[:, None]) * 0.5
    image = np.exp(-((x - x0) ** 2 + (y - y0) ** 2) / (2 * width**2))
    offset = (np.arange(beam.bins) - beam.center) * beam.bin_size
    fan = {"parallel": 0, "flat": np.arctan(offset / 120), "curved": offset / 120}[kind]
    normal, reach = IRREGULAR[:, None] - fan, offset if kind == "parallel" else 70 * np.sin(fan)
    miss = x0 * np.cos(normal) + y0 * np.sin(normal) - reach
    exact = math.sqrt(2 * math.pi) * width * np.exp(-(miss**2) / (2 * width**2))
    assert distance(Projector(beam, GRID)(torch.tensor(image)), torch.tensor(exact)) < 2e-3


def test_the_error_falls_as_the_pixels_shrink():
    beam, coarse = BEAMS["flat"], Grid((23, 33), (2.0, 1.6))
    grids = [coarse.refined(factor) for factor in (1, 2, 4, 8)]
    errors = [
        distance(Projector(beam, g)(painted(ELLIPSE, g)), ELLIPSE.chords(beam)) for g in grids
    ]
    assert (np.diff(np.log2(errors)) < -0.8).all()


def astra_pair(model, scan, grid, image, sinogram):
    astra = pytest.importorskip("astra")
    height, width = (length / 2 for length in grid.extent)
    volume = astra.create_vol_geom(*grid.shape, -width, width, -height, height)
    projector = astra.create_projector(model, astra.create_proj_geom(*scan), volume)
    forward, back = np.zeros(sinogram.shape, np.float32), np.zeros(grid.shape, np.float32)
    astra.projector.direct_FP(projector, image.numpy(), out=forward)
    astra.projector.direct_BP(projector, sinogram.numpy(), out=back)
    astra.projector.delete(projector)
    return torch.from_numpy(forward), torch.from_numpy(back)


def flat(beam):
    return beam.to_vectors().flatten(1).numpy()


ASTRA = {
    "parallel": (ParallelBeam(IRREGULAR, 101, 0.3), ("parallel", 0.3, 101, IRREGULAR)),
    "off centre": (BEAMS["parallel"], ("parallel_vec", 101, flat(BEAMS["parallel"]))),
    "fan": (FanBeam(IRREGULAR, 333, 0.3, 70, 120), ("fanflat", 0.3, 333, IRREGULAR, 70, 50)),
    "vectors": (
        shaken(FanBeam(9, 333, 0.3, 70, 120)),
        ("fanflat_vec", 333, flat(shaken(FanBeam(9, 333, 0.3, 70, 120)))),
    ),
}


@pytest.mark.parametrize("name", ["parallel", "off centre"])
def test_astras_joseph_projector_gives_the_same_numbers_even_for_noise(name):
    (beam, scan), grid = ASTRA[name], Grid((70, 90), 0.45)
    generator = torch.Generator().manual_seed(0)
    x, y = (torch.randn(shape, generator=generator) for shape in (grid.shape, beam.shape))
    forward, back = astra_pair("linear", scan, grid, x, y)
    assert distance(Projector(beam, grid)(x), forward) < 1e-3
    assert distance(Projector(beam, grid).T(y), back) < 1e-3


@pytest.mark.parametrize("name", ["fan", "vectors"])
def test_astras_line_projector_needs_no_flip_and_no_factor(name):
    (beam, scan), grid = ASTRA[name], Grid((90, 110), 0.45)
    x, y = painted(ELLIPSE, grid), ELLIPSE.chords(beam).float()
    forward, back = astra_pair("line_fanflat", scan, grid, x, y)
    assert distance(Projector(beam, grid)(x), forward) < 0.01
    assert distance(Projector(beam, grid).T(y), back) < 0.03  # its model leaves moiré


def test_a_curved_detector_is_so_many_flat_ones_of_one_bin():
    """ASTRA has no curved detector, but it can be given each ray as a view of its own."""
    beam, grid = BEAMS["curved"], Grid((90, 110), 0.45)
    theta, fan = np.meshgrid(IRREGULAR, (np.arange(111) - 58.2) / 120, indexing="ij")
    source = 70 * np.stack([np.sin(theta), -np.cos(theta)], -1)
    ahead = np.stack([-np.sin(theta - fan), np.cos(theta - fan)], -1)
    rays = np.concatenate([source, source + 120 * ahead, ahead[..., ::-1] * [1, -1]], -1)
    x, y = painted(ELLIPSE, grid), torch.zeros(rays[..., 0].size, 1)
    forward, _ = astra_pair("line_fanflat", ("fanflat_vec", 1, rays.reshape(-1, 6)), grid, x, y)
    assert distance(Projector(beam, grid)(x), forward.reshape(beam.shape)) < 0.01
    singly = Projector(VectorBeam(rays.reshape(-1, 6), 1), grid)(x)
    assert distance(Projector(beam, grid)(x), singly.reshape(beam.shape)) < 1e-5
