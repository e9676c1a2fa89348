"""Random changes that make many phantoms of a few."""

import functools

import torch
from numpy.random import Generator
from torch.nn import functional

from ctgrad.geometry import Grid
from ctgrad.phantoms.phantom import Maps

# Control points across the image, and the deviation of their shifts as a part of half its width.
_WARPS = (2, 0.06), (4, 0.04), (12, 0.012)
_MESH = 48, 48  # on which they are added up


def turned(maps: Maps, grid: Grid, random: Generator) -> Maps:
    axes = [axis for axis in range(grid.ndim) if random.random() < 0.5]
    square = grid.shape[-1] == grid.shape[-2] and grid.spacing[-1] == grid.spacing[-2]
    swap = square and random.random() < 0.5
    return {
        name: (each.mT if swap else each).flip(axes).contiguous() for name, each in maps.items()
    }


def warped(maps: Maps, random: Generator) -> Maps:
    """Each is bent by the same smooth shifts, within its slices."""
    if not maps:
        return maps
    images = torch.stack(list(maps.values()))
    plane, resize = images.shape[-2:], functools.partial(functional.interpolate, align_corners=True)
    places = functional.affine_grid(torch.eye(2, 3)[None], [1, 1, *_MESH], True).movedim(-1, 1)
    for points, deviation in _WARPS:
        shifts = torch.from_numpy(random.normal(0, deviation, (1, 2, points, points))).float()
        places = places + resize(shifts, _MESH, mode="bicubic")
    places = resize(places, plane, mode="bilinear").movedim(1, -1).to(images)
    bent = functional.grid_sample(images.reshape(1, -1, *plane), places, align_corners=True)
    return dict(zip(maps, bent.view_as(images), strict=True))
