"""The shape of each piece of metal to a fraction of a pixel, and each ray's length inside it.

A pixel grid cannot hold the sharp edge of something 30 times as dense as its surroundings, and
what it misses rings into the tissue. So each piece is outlined on a small, finer grid of its own.
"""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ctgrad.metal.host import on_host
from ctgrad.metal.polychromatic import hollows
from ctgrad.metal.regions import Box, bounding_box, box_projector
from ctgrad.operators.projector import Projector

_FINER = {2: 4, 3: 2}
_BORDER = 4  # pixels around a piece
_STEPS = 4  # of density, for each doubling. Steps, like masks, rightly have no gradient.
# Attenuations above the background's, over the background's:
_LEAST = 2.0  # an outline may be generous, and bone inside it is no metal
_SPILL = 5.0  # what the fit may give a pixel of tissue in a corner of the metal
_HALO = 0.27  # likewise, as a part of the densest pixel within 6


class Outline(NamedTuple):
    box: Box
    cover: Tensor  # how much of each pixel of the box is metal
    density: Tensor  # what to show there, over the piece's mean: it may be made of several metals
    undecided: Tensor  # what the outline holds, and the data do not show to be metal
    lengths: Tensor  # in mm, for every ray
    depths: Tensor  # the lengths weighted by the density


def outline(
    contrast: Tensor, image: Tensor, least: Tensor, labels: Tensor, piece: int, A: Projector
) -> Outline:
    """The edge lies at half of the highest `contrast` close by.

    Args:
        image: a smooth FBP.
        least: each pixel's `least_excess`.
    """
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
    painted = own | (shown > 0)
    undecided = reach & hollows.undecided(painted, on_host(image[box]), on_host(least[box]))
    shown *= ~undecided
    mean = ndimage.uniform_filter(values * (cover > 0), 3) / ndimage.uniform_filter(cover, 3).clip(
        1e-3
    )
    density = 2 ** ((np.log2(mean.clip(1)) * _STEPS).round() / _STEPS)
    density /= max(1.0, (density * cover).sum() / max(cover.sum(), 1e-3))
    shapes = np.stack([inside, inside * ndimage.zoom(density, order=0, **zoom)])
    lengths, depths = box_projector(A, box, factor)(torch.from_numpy(shapes).to(contrast))
    images = (torch.from_numpy(each).to(contrast) for each in (cover, shown * density, undecided))
    return Outline(box, next(images), next(images), next(images) > 0, lengths, depths)


def _certainty(values: np.ndarray) -> np.ndarray:
    """From 0 to 1. The fit spills into the corners between parts, and around the densest one."""
    from scipy import ndimage

    scale = min(1.0, values.max() / (2 * _SPILL))  # a piece thinner than a pixel reads low
    spill = np.maximum(_SPILL * scale, _HALO * ndimage.maximum_filter(values, 13))
    ridge = values >= 0.95 * ndimage.maximum_filter(values, 5)
    return np.maximum(((values - spill) / (2 * scale + 1e-9)).clip(0, 1), ridge)


def _shrunk(mask: np.ndarray, factor: int) -> np.ndarray:
    blocks = mask.reshape([n for size in mask.shape for n in (size // factor, factor)])
    return blocks.mean(tuple(range(1, 2 * mask.ndim, 2)))
