"""Shapes with exact line integrals, the phantoms made of them, and their simulated scans."""

from ctgrad.phantoms.anatomy import head, skull, thorax, torso
from ctgrad.phantoms.bins import simulate_bins
from ctgrad.phantoms.casting import casting
from ctgrad.phantoms.dataset import RandomScans
from ctgrad.phantoms.image import from_density, from_hounsfield, from_labels
from ctgrad.phantoms.mouse import mouse
from ctgrad.phantoms.phantom import Part, Phantom
from ctgrad.phantoms.polynomial import polynomial
from ctgrad.phantoms.shapes import Ellipse, Rectangle
from ctgrad.phantoms.simulation import Simulation, simulate
from ctgrad.phantoms.spectral import spectral

__all__ = [
    "Ellipse",
    "Part",
    "Phantom",
    "RandomScans",
    "Rectangle",
    "Simulation",
    "casting",
    "from_density",
    "from_hounsfield",
    "from_labels",
    "head",
    "mouse",
    "polynomial",
    "simulate",
    "simulate_bins",
    "skull",
    "spectral",
    "thorax",
    "torso",
]
