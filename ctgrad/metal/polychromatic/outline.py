"""The shape of each piece of metal to a fraction of a pixel, and each ray's length inside it.

A pixel grid cannot hold the sharp edge of something 30 times as dense as its surroundings, and
what it misses rings into the tissue. So each piece is outlined on a small, finer grid of its own.
"""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ctgrad.metal.host import on_host
from ctgrad.metal.regions import Box, bounding_box, box_projector
from ctgrad.operators.projector import Projector

_FINER = {2: 4, 3: 2}
_BORDER = 4  # pixels around a piece
_STEPS = 4  # of density, for each doubling. Steps, like masks, rightly have no gradient.
_WIDEST_HOLLOW = 12  # pixels: the radius of the largest gap that counts as inside a piece
_WALL = 0.45  # of a wall's height in FBP: its edge, a little outside the half height
# Attenuations above the background's, over the background's:
_LEAST = 2.0  # an outline may be generous, and bone inside it is no metal
_SPILL = 5.0  # what the fit may give a pixel of tissue in a corner of the metal
_HALO = 0.27  # likewise, as a part of the densest pixel within 6


class Outline(NamedTuple):
    box: Box
    cover: Tensor  # how much of each pixel of the box is metal
    density: Tensor  # what to show there, over the piece's mean: it may be made of several metals
    lengths: Tensor  # in mm, for every ray
    depths: Tensor  # the lengths weighted by the density


def outline(contrast: Tensor, image: Tensor, labels: Tensor, piece: int, A: Projector) -> Outline:
    """The edge lies at half of the highest `contrast` close by. `image` is a smooth FBP."""
    from scipy import ndimage

    ndim, factor, box = A.grid.ndim, _FINER[A.grid.ndim], bounding_box(labels == piece, _BORDER)
    touching, own = np.ones((3,) * ndim, bool), on_host(labels[box] == piece)
    reach = ndimage.binary_dilation(own, touching) & (own | on_host(labels[box] == 0))
    values = on_host(contrast[box]).astype(np.float64)
    peak = ndimage.maximum_filter(values * reach, 5)
    deep = ndimage.binary_erosion(own, iterations=4)
    edge = np.where(deep, 0, peak / 2).clip(_LEAST)
    zoom = {"zoom": factor, "mode": "nearest", "grid_mode": True}
    inside = ndimage.zoom(values, **zoom) > ndimage.zoom(edge, order=1, **zoom)
    inside |= ndimage.binary_closing(inside, iterations=factor) & ndimage.zoom(own, order=0, **zoom)
    inside &= ndimage.zoom(reach, order=0, **zoom)
    cover = _shrunk(inside, factor)
    shown = cover * np.where(deep, 1, (16 * _certainty(values * reach)).round() / 16)
    shown *= ~_lining(own, on_host(image[box]))
    mean = ndimage.uniform_filter(values * (cover > 0), 3) / ndimage.uniform_filter(cover, 3).clip(
        1e-3
    )
    density = 2 ** ((np.log2(mean.clip(1)) * _STEPS).round() / _STEPS)
    density /= max(1.0, (density * cover).sum() / max(cover.sum(), 1e-3))
    shapes = np.stack([inside, inside * ndimage.zoom(density, order=0, **zoom)])
    lengths, depths = box_projector(A, box, factor)(torch.from_numpy(shapes).to(contrast))
    images = (torch.from_numpy(each).to(contrast) for each in (cover, shown * density))
    return Outline(box, next(images), next(images), lengths, depths)


def _certainty(values: np.ndarray) -> np.ndarray:
    """From 0 to 1. The fit spills into the corners between parts, and around the densest one."""
    from scipy import ndimage

    scale = min(1.0, values.max() / (2 * _SPILL))  # a piece thinner than a pixel reads low
    spill = np.maximum(_SPILL * scale, _HALO * ndimage.maximum_filter(values, 13))
    ridge = values >= 0.95 * ndimage.maximum_filter(values, 5)
    return np.maximum(((values - spill) / (2 * scale + 1e-9)).clip(0, 1), ridge)


def _lining(own: np.ndarray, image: np.ndarray) -> np.ndarray:
    """What the fit has added to the inside of a ring or a cup, where every ray is saturated.

    FBP shows such a wall at its true thickness, between the two places where it is half as high.
    """
    from scipy import ndimage

    hull = ndimage.binary_fill_holes(closed(own, _WIDEST_HOLLOW))
    low, high = ndimage.minimum_filter(image, 9), ndimage.maximum_filter(image, 9)
    faint = (image < low + _WALL * (high - low)) & ndimage.binary_erosion(hull, iterations=3)
    hollow = ndimage.binary_opening(hull & ~own)
    return ndimage.binary_dilation(hollow, iterations=_WIDEST_HOLLOW, mask=faint) & faint


def closed(mask: np.ndarray, radius: int) -> np.ndarray:
    """With every gap filled that a ball of this radius, in pixels, cannot enter."""
    from scipy.ndimage import distance_transform_edt

    wide = distance_transform_edt(~np.pad(mask, radius + 1)) <= radius
    return (distance_transform_edt(wide) > radius)[(slice(radius + 1, -radius - 1),) * mask.ndim]


def lumens(metal: np.ndarray) -> np.ndarray:
    """The spaces that `metal` surrounds in the plane of the last two axes, numbered from 1."""
    from scipy import ndimage

    in_plane = ndimage.generate_binary_structure(2, 1)[(None,) * (metal.ndim - 2)]
    return ndimage.label(ndimage.binary_fill_holes(metal, in_plane) & ~metal)[0]


def _shrunk(mask: np.ndarray, factor: int) -> np.ndarray:
    blocks = mask.reshape([n for size in mask.shape for n in (size // factor, factor)])
    return blocks.mean(tuple(range(1, 2 * mask.ndim, 2)))
