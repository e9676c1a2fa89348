"""A small scan for tests of the loop and of gradients."""

import torch
from torch import nn

from ctgrad import FanBeam, Grid, Projector
from ctgrad.phantoms import Ellipse
from tests.scenes import noise

A = Projector(FanBeam(24, 21, 1.3, 50, 80, center=9.6), Grid((10, 12), 1.2))
PROBE = noise(*A.grid.shape, seed=9)


def scan(seed=0):
    body = 0.02 * Ellipse((0, 0.3), (6, 5), 0.3 * seed).chords(A.beam)
    bone = 0.03 * Ellipse((2 - seed, 1), (2, 1.5)).chords(A.beam)
    return body + bone + 0.004 * noise(*A.sinogram_shape, seed=seed)


Y = scan()
BATCH = torch.stack([Y, scan(1), scan(2)])


def learned(value):
    return nn.Parameter(torch.as_tensor(value, dtype=torch.float64).clone())


def denoiser():
    """A small network, with the same weights each time."""
    with torch.random.fork_rng():
        torch.manual_seed(0)
        layers = nn.Conv2d(1, 3, 3, padding=1), nn.Tanh(), nn.Conv2d(3, 1, 3, padding=1)
    return nn.Sequential(*layers).double()


def slope(function, step=1e-6):
    """The derivative at 0 of a function of one number, by central differences."""
    with torch.no_grad():
        return float(function(step) - function(-step)) / (2 * step)
