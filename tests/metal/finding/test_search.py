"""The search in the sinogram, on scans with scatter, blur and starved rays, and users' outlines."""

import functools

import pytest
import torch

import ctgrad
from ctgrad import NMAR, Grid, InputError, MetalMasks, PolyMAR, Projector, find_metal
from ctgrad.metal.regions import grown
from ctgrad.phantoms import Ellipse, Part, Phantom, simulate
from ctgrad.physics import Imperfections, PoissonNoise, Spectrum
from tests.metal.scans import BODY, A, errors, scan

REAL = Imperfections(scatter=0.03, focal_spot=1.0, detector_blur=1.0)
METHODS = [getattr(ctgrad, name) for name in ("LIMAR", "NMAR", "BCMAR", "TVMAR", "TVTV", "JSR")]
METHODS += [ctgrad.FSPDHG, ctgrad.PrePDHG, PolyMAR]


def disc(x, y, radius, material, density=1.0):
    return Part(Ellipse((x, y), (radius, radius)), material, density)


HARD = {
    "thick": [disc(-30, -15, 17, "steel"), disc(35, -10, 14, "steel")],
    "cup": [disc(20, 0, 24, "titanium"), disc(20, 0, 18, "water"), disc(20, 0, 9, "steel")],
    "seeds": [disc(x, y, 0.8, "gold") for x, y in ((-9.9, 0.9), (8.1, 4.5), (0.9, 17.1))],
}


@functools.cache
def hard(name):
    phantom = Phantom(BODY, HARD[name])
    y = simulate(phantom, A.beam, A.grid, noise=PoissonNoise(3e4), imperfections=REAL).sinogram
    maps = phantom.paint(A.grid)
    return y, sum(maps.get(metal, 0) for metal in ("steel", "titanium", "gold"))


def missed(labels, cover):
    return ((labels == 0) & (cover >= 0.5)).sum() / (cover >= 0.5).sum()


@pytest.mark.parametrize("name", HARD)
def test_hard_metal_is_found_and_hollows_stay_empty(name):
    y, cover = hard(name)
    labels = find_metal(y, A).labels
    assert missed(labels, cover) < 0.1
    assert not labels[~grown(cover > 0, 2)].any()


def test_the_papers_threshold_is_there_and_misses_thick_metal():
    y, cover = hard("thick")
    assert missed(find_metal(y, A, method="threshold").labels, cover) > 0.2


@pytest.mark.parametrize("kvp", [100, 140])
def test_teeth_and_contrast_agent_are_not_metal(kvp):
    teeth = [disc(x, 35, 5.5, "bone", 1.7) for x in (-12, 0, 12)]
    teeth += [disc(x, 35, 3, "bone", 1.1) for x in (-12, 0, 12)]
    phantom = Phantom((*BODY, *teeth, disc(45, -15, 9, "iodine", 0.017)))
    simulated = simulate(phantom, A.beam, A.grid, Spectrum.tube(kvp), PoissonNoise(2e5))
    assert simulated.reference.max() > 3.8 * simulated.water
    assert not find_metal(simulated.sinogram, A).trace.any()


@pytest.mark.parametrize("kind", [NMAR, ctgrad.FSPDHG, PolyMAR])
def test_metal_outside_the_grid(kind):
    rods = [disc(-62, 0, 6, "steel"), disc(60, -10, 6, "steel")]
    inner = Projector(A.beam, Grid((48, 48), 1.8))
    y = simulate(Phantom(BODY, rods), A.beam, A.grid, noise=PoissonNoise(2e5)).sinogram
    clean = ctgrad.fbp(simulate(Phantom(BODY), A.beam, A.grid).sinogram, inner, "hann")
    report = kind(iterations=min(30, kind().iterations)).solve(y, inner)
    assert not report.details["metal"].any()
    assert report.details["trace"][sum(rod.shape.chords(A.beam) for rod in rods) > 0].all()
    assert (report.image - clean).norm() < 0.6 * (ctgrad.fbp(y, inner, "hann") - clean).norm()


def test_metal_in_a_volume():
    beam, grid = ctgrad.ConeBeam(60, 28, 64, 3.5, 400, 700), Grid((20, 48, 48), 2.4)
    body = Part(Ellipse((0, 0, 0), (50, 40, 22)), "soft_tissue")
    balls = [Part(Ellipse(at, (7, 7, 7)), "steel") for at in ((-20, 0, 8), (20, 5, -6))]
    simulated = simulate(Phantom([body], balls), beam, grid, imperfections=REAL)
    labels = find_metal(simulated.sinogram, Projector(beam, grid)).labels
    assert labels.max() == 2
    assert missed(labels, simulated.metal) < 0.1
    assert not labels[~grown(simulated.metal > 0, 3)].any()


@pytest.mark.parametrize("kind", METHODS)
def test_every_method_takes_an_outline_and_a_margin(kind):
    outline = torch.zeros(A.grid.shape, dtype=torch.bool)
    outline[60, 32] = True
    masks = MetalMasks(outline=outline, margin=3.6)
    details = kind(iterations=1, metal=masks).solve(scan("rods").sinogram, A).details
    rows, columns = torch.meshgrid(torch.arange(96), torch.arange(96), indexing="ij")
    assert torch.equal(details["metal"] > 0, (rows - 60) ** 2 + (columns - 32) ** 2 <= 4)


def test_an_outline_that_misses_a_piece_leaves_it_unexplained():
    simulated = scan("rods")
    whole, right = simulated.metal > 0, torch.arange(96) > 48
    outlines = torch.stack([whole, whole & right])
    left = (
        NMAR(metal=MetalMasks(outline=outlines)).solve(simulated.sinogram, A).details["unexplained"]
    )
    assert not left[0].any()
    assert left[1][(simulated.metal == 1) & ~right].all()
    assert not left[1][:, right].any()


def test_a_generous_outline_keeps_the_tissue_inside_it():
    simulated = scan("rod")
    masks = MetalMasks(outline=simulated.metal > 0, margin=4.0)
    ours, nmar = (
        each(simulated.sinogram, A)
        for each in (PolyMAR(iterations=40, metal=masks), NMAR(metal=masks))
    )
    assert errors(ours, simulated)[0] < 0.6 * errors(nmar, simulated)[0]


@pytest.mark.parametrize("outline", [torch.ones(48, 48), torch.ones(96), "mask.png"])
def test_a_wrong_outline_is_refused(outline):
    y = scan("rod").sinogram
    with pytest.raises(InputError, match="outline"):
        NMAR(metal=MetalMasks(outline=outline))(y, A)
    with pytest.raises(InputError, match="outline"):
        find_metal(y, A, outline=outline)
