"""The shape of each piece of metal to a fraction of a pixel, and each ray's length inside it.

A pixel grid cannot hold the sharp edge of something 30 times as dense as its surroundings, and
what it misses rings into the tissue. So each piece is outlined on a small, finer grid of its own.
"""

import math
from itertools import chain, combinations_with_replacement
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ctgrad.geometry import Grid
from ctgrad.operators.projector import Projector

_FINER = {2: 4, 3: 2}
_BORDER = 4  # pixels around a piece


class Outline(NamedTuple):
    box: tuple[slice, ...]
    cover: Tensor  # how much of each pixel of the box is metal
    lengths: Tensor  # in mm, for every ray
    moments: Tensor  # the sinograms of the piece times x, y, x², xy, …, for errors in its shape


def outline(image: Tensor, labels: np.ndarray, piece: int, bulk: float, A: Projector) -> Outline:
    """The edge lies half way between the bulk and the highest value close by."""
    from scipy import ndimage

    ndim, factor = A.grid.ndim, _FINER[A.grid.ndim]
    tight = ndimage.find_objects((labels == piece).astype(np.uint8))[0]
    ends = zip(tight, A.grid.shape, strict=True)
    box = tuple(slice(max(0, s.start - _BORDER), min(n, s.stop + _BORDER)) for s, n in ends)
    touching, own = np.ones((3,) * ndim, bool), labels[box] == piece
    reach = ndimage.binary_dilation(own, touching) & (own | (labels[box] == 0))
    values = image[box].double().cpu().numpy()
    level = (ndimage.maximum_filter(values * reach, 5) + bulk) / 2
    zoom = {"zoom": factor, "mode": "nearest", "grid_mode": True}
    inside = ndimage.zoom(values, **zoom) > ndimage.zoom(level, order=1, **zoom)
    inside &= ndimage.zoom(reach, order=0, **zoom)
    blocks = inside.reshape([n for size in own.shape for n in (size, factor)])
    lengths = _projector(box, inside.shape, factor, A)(_moments(inside).to(image))
    cover = torch.from_numpy(blocks.mean(tuple(range(1, 2 * ndim, 2)))).to(image)
    return Outline(box, cover, lengths[0], lengths[1:])


def _moments(inside: np.ndarray) -> Tensor:
    """The piece times each monomial, in coordinates that reach about ±1 across it."""
    points = np.argwhere(inside if inside.any() else ~inside)
    pairs = zip(np.indices(inside.shape), points.T, strict=True)
    axes: list[np.ndarray] = [(x - p.mean()) / (2 * p.std() + 1) for x, p in pairs]
    terms = (combinations_with_replacement(axes, degree) for degree in range(3))
    return torch.from_numpy(np.stack([inside * math.prod(each) for each in chain(*terms)]) * 1.0)


def _projector(
    box: tuple[slice, ...], shape: tuple[int, ...], factor: int, A: Projector
) -> Projector:
    """Grids are centred on the axis, so the scanner is moved instead."""
    beam, vectors = A.beam, A.beam.to_vectors().detach().clone()
    middle = [(s.start + s.stop - n) / 2 for s, n in zip(box, A.grid.shape, strict=True)]
    vectors[:, int(beam.kind == "parallel") : 2] -= A.grid.to_world(vectors.new_tensor(middle))
    moved = beam._along(vectors, beam.shape[-1])
    return Projector(moved, Grid(shape, [step / factor for step in A.grid.spacing]))
