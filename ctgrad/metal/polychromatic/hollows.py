"""The spaces within and between pieces of metal, of which the data say little."""

import numpy as np
import torch
from torch import Tensor

from ctgrad.metal.regions import grown, trace_of
from ctgrad.operators.filters import interpolate
from ctgrad.operators.projector import Projector
from ctgrad.solvers.tuning.statistics import level, ratio

_WALL, _RIDGE = 0.45, 0.75  # of a wall's height in FBP: a hollow lies lower, and reaches this high
_REACH = 6  # pixels from a hollow to the ridge of its wall, at most
# What metal adds to a ray, as a part of a typical line integral:
_SATURATED, _STARVED = 0.3, 0.9  # from here on it tells little of the thickness, and nothing
_SHARPNESS = 12.0  # of the soft minimum of that


def undecided(piece: np.ndarray, image: np.ndarray, least: np.ndarray) -> np.ndarray:
    """What an outline has taken of the inside of a ring or a cup, where every ray is saturated.

    The FBP `image` shows the inner face of such a wall as a ridge. The core of a solid piece is
    faint too, but its wall is closed, and even the `least_excess` of its rays is starved.
    """
    from scipy import ndimage

    wall = piece & (image > _WALL * np.quantile(image[piece], 0.9))
    ridge = wall & (image > _RIDGE * ndimage.maximum_filter(image, 2 * _REACH + 1))
    inner = lumens(wall)
    solid = np.isin(inner, inner[(least > _STARVED) & (inner > 0)])
    hollow = _hull(ridge) & ~ridge & ~solid
    filled = hollow & piece & (least > _SATURATED) & ~ndimage.binary_dilation(wall)
    hollow |= _hull(wall) & ~wall & ~solid
    return ndimage.binary_dilation(filled, iterations=_REACH, mask=hollow)


def least_excess(y: Tensor, metal: Tensor, A: Projector) -> Tensor:
    """For each pixel, a soft minimum of what the `metal` adds to its rays in one sinogram."""
    tissue = interpolate(y, grown(trace_of(metal, A), 1))
    excess = ratio(y - tissue, level(tissue, A)).clamp(0, 2 * _STARVED)
    mean = ratio(A.T((-_SHARPNESS * excess).exp()), A.T(torch.ones_like(y)), 1.0)
    return -mean.log() / _SHARPNESS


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


def _hull(mask: np.ndarray) -> np.ndarray:
    """Convex in the plane of the last two axes."""
    from skimage.morphology import convex_hull_image

    planes = mask.reshape(-1, *mask.shape[-2:])
    return np.reshape([convex_hull_image(p) if p.any() else p for p in planes], mask.shape)
