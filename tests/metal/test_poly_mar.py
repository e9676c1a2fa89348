"""What PolyMAR shows beside the metal, inside it and far from it."""

import pytest
import torch

import ctgrad
from ctgrad import NMAR, PolyMAR
from ctgrad.metal.polychromatic import halo
from ctgrad.metal.regions import grown
from ctgrad.phantoms import Ellipse, Part, Phantom, Rectangle, simulate
from ctgrad.physics import PoissonNoise
from tests.app.folders import SMALL
from tests.metal.scans import BODY, A, scan
from tests.scenes import distance

WATER = scan("none").water
ORDINARY = ctgrad.fbp(simulate(Phantom(BODY), A.beam, A.grid).sinogram, A)


def painted(shape):
    return simulate(Phantom([Part(shape, "soft_tissue")]), A.beam, A.grid).reference > WATER / 2


def scanned(*parts, photons=2e5):
    return simulate(Phantom((*BODY, *parts)), A.beam, A.grid, noise=PoissonNoise(photons)).sinogram


def hu(difference):
    return 1000 * difference.square().mean().sqrt().item() / WATER


def test_the_hollow_of_a_cup_is_shown_as_tissue_and_marked():
    outer, inner = (Ellipse((30, -15), (radius, radius)) for radius in (22, 18))
    opening = Part(Rectangle((42, -15), (12, 23), 0), "soft_tissue")
    y = scanned(Part(outer, "steel"), Part(inner, "soft_tissue"), opening)
    generous = ctgrad.MetalMasks(outline=painted(outer) & ~painted(opening.shape))
    report = PolyMAR(iterations=20, metal=generous).solve(y, A)
    hollow = painted(Ellipse((30, -15), (11, 11))) & generous.outline
    assert report.image[hollow].max() < 2 * WATER
    assert report.details["undecided"][hollow].all()
    wall = generous.outline & ~grown(painted(inner), 2)
    assert (report.image[wall] > 4 * WATER).float().mean() > 0.8


def test_the_starved_core_of_a_solid_piece_is_metal():
    head = Ellipse((30, -15), (20, 20))
    report = PolyMAR(iterations=5).solve(scanned(Part(head, "steel")), A)
    assert not report.details["undecided"].any()
    assert report.image[painted(Ellipse((30, -15), (16, 16)))].min() > 4 * WATER


@pytest.mark.slow
def test_the_halo_of_uncorrected_scatter_is_taken_away(monkeypatch):
    """The scatter is a Gaussian blur of the intensity times the line integral."""
    B = ctgrad.Projector(ctgrad.FanBeam(200, 900, 1.0, 550, 950), ctgrad.Grid((128, 128), 0.8))
    taps = (-((torch.arange(-24, 25) / 8) ** 2) / 2).exp()

    def scattered(*implants):
        body = Part(Ellipse((0, 0), (48, 44)), "soft_tissue")
        y = simulate(Phantom([body], implants), B.beam, B.grid).sinogram[:, None]
        scatter = torch.conv1d(y * (-y).exp(), taps[None, None] / taps.sum(), padding=24)
        return -((-y).exp() + 0.02 * scatter).log()[:, 0]

    radius = (torch.arange(128.0) - 63.5).hypot(torch.arange(128.0)[:, None] - 63.5)
    ring = (radius > 5) & (radius < 9)
    y, clean = scattered(Part(Ellipse((0, 0), (2, 2)), "gold")), ctgrad.fbp(scattered(), B)
    left = (PolyMAR()(y, B) - clean)[ring].mean()
    monkeypatch.setattr(halo, "_MOST", 0.0)
    assert left.abs() < 0.6 * (PolyMAR()(y, B) - clean)[ring].mean()


def test_far_from_small_implants_it_is_nearer_the_ordinary_image_than_fbp_and_nmar():
    pin = Ellipse((25, -20), (2, 2))
    y = scanned(Part(pin, "titanium"), photons=1e5)
    far = (ORDINARY > WATER / 5) & ~grown(painted(pin), 2, 8)
    images = PolyMAR()(y, A), NMAR()(y, A), ctgrad.fbp(y, A)
    ours, *others = (hu((each - ORDINARY)[far]) for each in images)
    assert ours < 0.9 * min(others)


def test_it_converges_and_half_the_views_give_nearly_the_same_tissue():
    y = scan("rods").sinogram
    whole, half = (PolyMAR(view_step=step).solve(y, A) for step in (1, 2))
    tissue = (ORDINARY > WATER / 5) & ~grown(whole.details["metal"] > 0, 2, 2)
    assert (whole.converged, half.converged) == (True, True)
    assert half.details["weights"].shape == y.shape
    assert hu((half.image - ORDINARY)[tissue]) < 1.15 * hu((whole.image - ORDINARY)[tissue])


@pytest.mark.slow
def test_settling_the_sinogram_comes_sooner_to_the_same_image():
    y = scan("rods").sinogram
    tissue = ~grown(scan("rods").metal > 0, 2, 2)
    limit, plain, settled = (
        PolyMAR(iterations=count, tol=0, texture=0.0, sinogram_steps=steps)(y, A)[tissue]
        for count, steps in ((300, 0), (40, 0), (40, 3))
    )
    assert distance(settled, limit) < 0.8 * distance(plain, limit)


def test_a_scan_without_metal_gets_none_and_ends_sooner():
    none, rods = (PolyMAR().solve(scan(name).sinogram, A) for name in ("none", "rods"))
    assert not (none.details["metal"].any() or none.details["undecided"].any())
    assert none.image.max() < 1.1 * ORDINARY.max()
    assert none.iterations < rods.iterations


@pytest.mark.parametrize(("metal", "named"), [("gold", True), ("null", False)])
def test_fs_pdhg_names_it_once_it_finds_metal(app, capsys, metal, named):
    app("algo=fs_pdhg", "algo.iterations=3", f"data.metal={metal}", *SMALL)
    assert ("algo=poly_mar" in capsys.readouterr().out) == named
