"""The dead-leaves model of images: shapes that are painted over one another.

From Lee, Mumford and Huang, "Occlusion models for natural images".
"""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from ctgrad.kernels.cpu.simd import kernel


class Leaf(NamedTuple):
    """An ellipse or a rectangle. Lengths are in mm."""

    x: float
    y: float
    long: float  # half its length
    short: float
    angle: float
    level: float
    edge: float = 0.0  # the width over which it fades, as where a slice cuts a surface aslant
    texture: int = 0  # which of the textures it shows
    contrast: float = 0.0  # of that texture
    slope: float = 0.0  # the rise of its level from the middle to one end
    wall: float = 0.0  # the thickness of its rim
    wall_level: float = 0.0
    opacity: float = 1.0  # of what lies inside the rim
    square: bool = False
    nested: bool = False  # it shows only inside the last leaf that was not


def many(count: int, **fields: Any) -> np.ndarray:
    """A table of leaves. Each field is one value, or one for each leaf."""
    table = np.empty((count, len(Leaf._fields)))
    for column, values in zip(table.T, Leaf(**fields), strict=True):
        column[:] = values
    return table


def paint(
    image: np.ndarray,
    leaves: Sequence[Leaf | np.ndarray],
    pixel: float,
    warp: np.ndarray,
    textures: np.ndarray,
) -> np.ndarray:
    """Paint over `image`, whose middle is the origin. Returns the cover of the last whole leaf.

    Args:
        warp: `(2, H, W)`: how far each pixel is moved along y and x before it is painted, in mm.
        textures: `(n, H, W)`.
    """
    cover = np.zeros_like(image)
    table = np.vstack([np.empty((0, len(Leaf._fields))), *leaves])
    _paint(image, cover, table, pixel, warp, float(np.abs(warp).max()), textures)
    return cover


@kernel
def _paint(
    image: np.ndarray, cover: np.ndarray, table: np.ndarray, pixel: float, warp: np.ndarray,
    farthest: float, textures: np.ndarray,
) -> None:  # fmt: skip
    rows, columns = image.shape
    for leaf in table:
        x, y, long, short, angle, level, edge, texture, contrast, slope = leaf[:10]
        wall, wall_level, opacity, square, nested = leaf[10:]
        cos, sin, edge = math.cos(angle), math.sin(angle), max(edge, pixel)
        down = (long * abs(sin) + short * abs(cos) + edge + farthest) / pixel
        across = (long * abs(cos) + short * abs(sin) + edge + farthest) / pixel
        row, column = y / pixel + rows / 2, x / pixel + columns / 2
        if not nested:
            cover[:] = 0
        for i in range(max(0, int(row - down)), min(rows, int(row + down) + 1)):
            for j in range(max(0, int(column - across)), min(columns, int(column + across) + 1)):
                dy = (i + 0.5 - row) * pixel + warp[0, i, j]
                dx = (j + 0.5 - column) * pixel + warp[1, i, j]
                u, v = (dx * cos + dy * sin) / long, (dy * cos - dx * sin) / short
                if square:
                    depth = min((1 - abs(u)) * long, (1 - abs(v)) * short)
                else:
                    radius = math.sqrt(u * u + v * v) + 1e-6
                    rise = math.sqrt((u / long) ** 2 + (v / short) ** 2) + 1e-6 / short
                    depth = (1 - radius) * radius / rise
                share = min(depth / edge + 0.5, 1.0)
                if share <= 0:
                    continue
                if nested:
                    share *= cover[i, j]
                else:
                    cover[i, j] = share
                grain = textures[int(texture), i, j]
                change = opacity * (level + contrast * grain + slope * u - image[i, j])
                if wall > 0:
                    rim = min(max((wall * (1 + 0.2 * grain) - depth) / edge + 0.5, 0.0), 1.0)
                    change += rim * (wall_level - image[i, j] - change)
                image[i, j] += share * change
