"""Slices of a body with implants. They are drawn by formula, after no licensed phantom's data."""

import math

import torch
from torch import Tensor

from ctgrad.phantoms.phantom import Density, Part, Phantom
from ctgrad.phantoms.shapes import Ellipse, Rectangle

_LUNG, _BLOOD = 0.26, 1.03  # as densities of soft tissue
_SHELL = 0.75  # ribs and vertebrae have about 1.4 g/cm³, where compact bone has 1.92


def texture(mean: float, spread: float, wavelength: float, seed: int) -> Density:
    """A density that varies at random about `mean`, over lengths of about `wavelength` mm."""
    draws = torch.rand(24, 4, generator=torch.Generator().manual_seed(seed)).tolist()

    def density(x: Tensor, y: Tensor, z: Tensor | float = 0.0) -> Tensor:
        waves = torch.zeros_like(x)
        for turn, phase, size, slope in draws:
            along = x * math.cos(math.pi * turn) + y * math.sin(math.pi * turn) + z * (slope - 0.5)
            waves += torch.cos(2 * math.pi * (along / (wavelength * (0.5 + size)) + phase))
        return (mean + spread * math.sqrt(2 / len(draws)) * waves).clamp_min(0)

    return density


def bone(shape: Ellipse, shell: float, marrow: Density = 1.0) -> list[Part]:
    """A hard shell around spongy bone."""
    inner = Ellipse(shape.center, [radius - shell for radius in shape.radii], shape.angle)
    return [Part(shape, "bone", _SHELL), Part(inner, "spongy_bone", marrow)]


def thorax(metal: str | None = "titanium") -> Phantom:
    """An NCAT-style chest, 330 mm wide, with two rods beside the spine.

    Args:
        metal: the material of the implants, or None for none.

    Example:
        >>> 'titanium' in ctgrad.phantoms.thorax().paint(ctgrad.Grid((64, 64), 5.6))
        True
    """
    parts = [
        Part(Ellipse((0, 0), (165, 118)), "fat"),
        Part(Ellipse((0, -2), (155, 107)), "soft_tissue"),
        Part(Ellipse((-76, 4), (53, 76), -0.22), "soft_tissue", _LUNG),
        Part(Ellipse((78, 0), (50, 74), 0.22), "soft_tissue", _LUNG),
        Part(Ellipse((18, 34), (56, 44), 0.6), "fat"),
        Part(Ellipse((18, 34), (52, 41), 0.6), "soft_tissue"),
        Part(Ellipse((36, 34), (25, 16), 0.7), "soft_tissue", _BLOOD),
        Part(Ellipse((-4, 42), (20, 11), 0.9), "soft_tissue", _BLOOD),
        Part(Ellipse((22, -22), (12, 12)), "soft_tissue", _BLOOD),
        Part(Ellipse((-6, -16), (6, 4)), "soft_tissue", 0.0),
    ]
    vessels = [(-62, 20, 4), (-88, -12, 3), (-70, -40, 2.5), (-98, 30, 2), (-58, 52, 1.5)]
    vessels += [(84, -8, 3.5), (100, 18, 2), (72, -44, 2.5), (106, -26, 1.5)]
    parts += [Part(Ellipse((x, y), (r, r)), "soft_tissue") for x, y, r in vessels]
    spots = [(-48, -88, 5, 1.03), (48, -88, 5, 0.97), (-28, 84, 4, 1.02), (-18, 4, 3, 1.05)]
    parts += [Part(Ellipse((x, y), (r, r)), "soft_tissue", density) for x, y, r, density in spots]
    for turn in (-0.98, -0.62, -0.22, 0.2, 0.62, 1.02):
        for side in (-1, 1):
            centre = (side * 142 * math.cos(turn), 96 * math.sin(turn) - 2)
            along = math.atan2(96 * math.cos(turn), -side * 142 * math.sin(turn))
            parts.append(Part(Ellipse(centre, (11, 5), along), "bone", _SHELL))
    parts += bone(Ellipse((0, 93), (16, 6)), 2.5)
    parts += [
        Part(Ellipse((-17, -73), (17, 4.5), 0.3), "bone", _SHELL),
        Part(Ellipse((17, -73), (17, 4.5), -0.3), "bone", _SHELL),
        Part(Ellipse((0, -88), (3.5, 13)), "bone", _SHELL),
        Part(Ellipse((0, -68), (12, 11)), "bone", _SHELL),
        *bone(Ellipse((0, -46), (19, 16)), 2.5),
        Part(Ellipse((0, -68), (7.5, 6.5)), "soft_tissue"),
    ]
    return Phantom(parts, _implants(metal, *(Ellipse((x, -87), (5.5, 5.5)) for x in (-24, 24))))


def head(metal: str | None = "iron") -> Phantom:
    """A head at the level of the ears, 200 mm long, with thick bone in line with two implants.

    Args:
        metal: the material of the implants, or None for none.

    Example:
        >>> 'steel' in ctgrad.phantoms.head("steel").paint(ctgrad.Grid((64, 64), 3.5))
        True
    """
    parts = [
        Part(Ellipse((0, 0), (82, 102)), "soft_tissue"),
        Part(Ellipse((0, 0), (77, 97)), "bone"),
        Part(Ellipse((0, -1), (70, 89)), "soft_tissue"),
        Part(Ellipse((-50, -12), (27, 10), 0.55), "bone"),
        Part(Ellipse((50, -12), (27, 10), -0.55), "bone"),
        Part(Ellipse((0, 14), (13, 9)), "bone", 0.8),
        Part(Ellipse((0, -80), (5, 14)), "bone"),
        Part(Ellipse((0, 72), (19, 20)), "bone", 0.9),
        Part(Ellipse((0, 72), (15, 16)), "soft_tissue", 0.0),
        Part(Rectangle((0, 72), (1, 16)), "bone", 0.8),
        Part(Ellipse((0, -22), (13, 15)), "soft_tissue", 0.97),
        Part(Ellipse((-26, -56), (9, 6), 0.4), "soft_tissue", 1.03),
        Part(Ellipse((28, -54), (4, 4)), "soft_tissue", 1.05),
    ]
    for side in (-1, 1):
        parts.append(Part(Ellipse((side * 35, 58), (12, 12)), "fat"))
        parts.append(Part(Ellipse((side * 35, 59), (9, 9)), "soft_tissue", 0.98))
        cells = [(60, -19, 2.2), (54, -12, 1.6), (64, -23, 1.3)]
        parts += [Part(Ellipse((side * x, y), (r, r)), "bone", 0.0) for x, y, r in cells]
    implants = _implants(metal, Ellipse((-31, 22), (4, 4)), Ellipse((27, 30), (3.2, 3.2)))
    return Phantom(parts, implants)


def skull(metal: str | None = "iron") -> Phantom:
    """The base of a skull and a jaw, with texture in its bone and tissue, and two fillings.

    Args:
        metal: the material of the implants, or None for none.

    Example:
        >>> 'gold' in ctgrad.phantoms.skull("gold").paint(ctgrad.Grid((64, 64), 3.5))
        True
    """
    spongy = texture(1.05, 0.12, 5, seed=1)
    parts = [
        Part(Ellipse((0, 0), (80, 101)), "fat"),
        Part(Ellipse((0, 0), (75, 96)), "soft_tissue", texture(1, 0.015, 14, seed=2)),
        *bone(Ellipse((0, -46), (54, 44)), 2, spongy),
        Part(Ellipse((0, -46), (46, 36)), "soft_tissue", texture(0.99, 0.012, 10, seed=3)),
        *bone(Ellipse((0, -2), (17, 11)), 1.5, spongy),
        *bone(Ellipse((0, 54), (36, 34)), 2, spongy),
        Part(Ellipse((0, 46), (24, 32)), "soft_tissue", texture(1, 0.02, 8, seed=4)),
        Part(Ellipse((0, 17), (13, 5)), "soft_tissue", 0.0),
    ]
    for side in (-1, 1):
        parts += bone(Ellipse((side * 53, 20), (5.5, 20), side * 0.25), 1.8, spongy)
        parts.append(Part(Ellipse((side * 34, 8), (9, 5), side * 0.6), "fat"))
        for turn in (0.15, 0.5, 0.85, 1.2):
            tooth = (side * 30 * math.sin(turn), 54 + 29 * math.cos(turn))
            parts.append(Part(Ellipse(tooth, (3.8, 3.8)), "bone", 1.1))
    return Phantom(parts, _implants(metal, *(Ellipse((x, 50), (3, 3)) for x in (-30, 30))))


def torso(metal: str | None = "titanium") -> Phantom:
    """A small trunk in 3D, 110 mm wide and high, with two tapered screws in its spine.

    Args:
        metal: the material of the implants, or None for none.

    Example:
        >>> 'bone' in ctgrad.phantoms.torso().paint(ctgrad.Grid((16, 16, 16), 7.0))
        True
    """
    parts = [
        Part(Ellipse((0, 0, 0), (56, 44, 58)), "fat"),
        Part(Ellipse((0, 0, 0), (52, 40, 54)), "soft_tissue"),
        Part(Ellipse((-25, 6, 10), (15, 22, 30), -0.2), "soft_tissue", _LUNG),
        Part(Ellipse((26, 6, 12), (14, 21, 28), 0.2), "soft_tissue", _LUNG),
        Part(Ellipse((4, 14, 0), (14, 11, 14), 0.5), "soft_tissue", 1.04),
        Part(Ellipse((-12, 8, -30), (7, 7, 7)), "soft_tissue", 0.95),
    ]
    for height in (-30, -15, 0, 15, 30):
        parts += bone(Ellipse((0, -18, height), (10, 8, 6.5)), 1.5)
    screws = [Ellipse((-15, -27, 0), (3.2, 3.2, 17)), Ellipse((15, -27, 3), (3.2, 3.2, 17))]
    return Phantom(parts, _implants(metal, *screws))


def _implants(metal: str | None, *shapes: Ellipse) -> list[Part]:
    return [] if metal is None else [Part(shape, metal) for shape in shapes]
