"""Small scans with metal."""

import functools

import torch

from ctgrad import FanBeam, Grid, Projector
from ctgrad.app.runs.metrics import compare
from ctgrad.phantoms import Ellipse, Part, Phantom, Rectangle, simulate
from ctgrad.physics import PoissonNoise, Spectrum

A = Projector(FanBeam(240, 224, 1.6, 400, 700), Grid((96, 96), 1.8))
BODY = (
    Part(Ellipse((0, 0), (80, 62)), "soft_tissue"),
    Part(Ellipse((-40, 20), (18, 22)), "soft_tissue", 0.3),
    Part(Ellipse((0, -28), (13, 11)), "bone", 0.8),
    Part(Ellipse((35, 25), (10, 10)), "soft_tissue", 1.1),
)
IMPLANTS = {
    "none": (),
    "rod": (Part(Ellipse((25, -20), (6, 6)), "steel"),),
    "rods": (Part(Ellipse((-28, -25), (6, 6)), "steel"), Part(Ellipse((28, -22), (5, 5)), "steel")),
    "mixed": (
        Part(Rectangle((-30, -25), (9, 4), 0.4), "titanium"),
        Part(Ellipse((30, -20), (3, 3)), "gold"),
        Part(Ellipse((5, 30), (5, 4)), "steel"),
    ),
}


@functools.cache
def scan(name, kvp=120):
    return simulate(
        Phantom(BODY, IMPLANTS[name]), A.beam, A.grid, Spectrum.tube(kvp), PoissonNoise(2e5)
    )


def errors(image, simulated):
    """The RMSE in HU near the metal, and far from it."""
    arrays = [torch.as_tensor(each).numpy() for each in (image, *simulated[1:])]
    found = compare(*arrays[:2], 2, *arrays[2:])
    return found["hu_rmse_near_metal"], found["hu_rmse_far_from_metal"]
