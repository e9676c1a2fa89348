"""A metal casting, which hardens the beam far more than a body does."""

import math

import torch

from ctgrad.phantoms.phantom import Part, Phantom
from ctgrad.phantoms.shapes import Ellipse, Rectangle, Shape


def casting(metal: str = "iron") -> Phantom:
    """A housing 36 mm wide, with a concave bay, a rib, two bores and many empty inclusions.

    Args:
        metal: the material of the housing.

    Example:
        >>> 'iron' in ctgrad.phantoms.casting().paint(ctgrad.Grid((32, 32), 1.2))
        True
    """

    def hollow(shape: Shape) -> Part:
        return Part(shape, metal, 0.0)

    parts = [
        Part(Ellipse((0, -0.5), (17.5, 16)), metal),
        Part(Rectangle((0, -12), (12, 3.2)), metal),
        hollow(Ellipse((0.5, 9), (11.5, 10), 0.15)),
        Part(Rectangle((2, 1.5), (1.6, 4), -0.2), metal),
        Part(Ellipse((2.8, 5.4), (1.6, 1.6)), metal),
        hollow(Ellipse((-12.5, -4), (1.8, 1.8))),
        hollow(Ellipse((12, -6), (1.3, 1.3))),
        hollow(Ellipse((6, -12), (2.2, 0.12), 0.5)),
    ]
    draws = torch.rand(60, 5, generator=torch.Generator().manual_seed(3)).tolist()
    for reach, turn, size, stretch, angle in draws:
        x, y = reach * math.cos(2 * math.pi * turn), reach * math.sin(2 * math.pi * turn)
        radius = 0.08 + 0.6 * size**2 * (1.1 - reach)
        radii = (radius * (1 + stretch), radius)
        parts.append(hollow(Ellipse((7 * x - 1.5, 4 * y - 7.5), radii, math.pi * angle)))
    return Phantom(parts)
