"""A disc with random holes, such as a laser cuts."""

import math

import numpy as np
from numpy.random import Generator

from ctgrad.learning.bodies import log_uniform, smooth_noise
from ctgrad.learning.leaves import Leaf, paint

# Parts of the disc's radius:
_OFF_CENTRE, _RIM, _WALL = 0.06, (0.08, 0.2), (0.03, 0.1)
_TRIES = 60


def random_disc(
    shape: tuple[int, ...], pixel: float, diameter: float, random: Generator
) -> np.ndarray:
    """How much of each pixel is solid. Lengths are in mm."""
    radius = diameter / 2 * random.uniform(0.99, 1.01)
    centre = _OFF_CENTRE * radius * random.uniform(-1, 1, 2)
    y, x = ((np.arange(n) + 0.5 - n / 2) * pixel - at for n, at in zip(shape, centre, strict=True))
    depth = radius - np.hypot(y[:, None], x)
    bend = radius * random.uniform(0, 0.07) * (random.random() < 0.6)
    warp = np.stack([bend * smooth_noise(random, shape, 0.2 * radius / pixel) for _ in "yx"])
    if random.random() < 0.35:
        holes = _cells(random, y[:, None] + warp[0], x + warp[1], depth, radius, pixel)
    else:
        holes, leaves = np.zeros(shape, np.float32), _apart(random, centre, radius)
        paint(holes, leaves, pixel, warp, np.zeros((1, *shape), np.float32))
    return ((depth / pixel + 0.5).clip(0, 1) * (1 - holes)).astype(np.float32)


def _apart(random: Generator, centre: np.ndarray, radius: float) -> list[Leaf]:
    """Ellipses and rectangles that keep clear of each other, some of them crossed by a second."""
    wanted, leaves, taken = random.integers(1, 14), list[Leaf](), list[tuple[complex, float]]()
    for _ in range(_TRIES):
        long = radius * log_uniform(random, 0.1, 0.25 + 0.6 / math.sqrt(wanted))
        short, room = long * random.uniform(0.3, 1), max(0.0, 0.9 * radius - long)
        at = room * math.sqrt(random.random()) * np.exp(2j * math.pi * random.random())
        reach = 0.6 * long + 0.4 * short + 0.03 * radius
        if len(taken) < wanted and all(abs(at - other) > reach + far for other, far in taken):
            taken.append((at, reach))
            leaf = Leaf(centre[1] + at.real, centre[0] + at.imag, long, short, 0, 1)
            if random.random() < 0.35:
                leaf = leaf._replace(long=0.85 * long, short=0.7 * short, square=True)
            for _ in range(1 + (short < 0.6 * long and random.random() < 0.4)):
                leaves.append(leaf._replace(angle=random.uniform(0, math.pi)))
    return leaves


def _cells(
    random: Generator, y: np.ndarray, x: np.ndarray, depth: np.ndarray, radius: float, pixel: float
) -> np.ndarray:
    """Voronoi cells with walls between them and rounded corners. Some stay solid."""
    n = int(random.integers(3, 16))
    seeds = 0.85 * radius * np.sqrt(random.random(n)) * np.exp(2j * math.pi * random.random(n))
    squares = np.abs((x + 1j * y).astype(np.complex64)[..., None] - seeds.astype(np.complex64)) ** 2
    nearest, apart = squares.argmin(-1), np.abs(seeds[:, None] - seeds) + 1e-9 * np.eye(n)
    walls = (squares - squares.min(-1, keepdims=True)) / (2 * apart.astype(np.float32)[nearest])
    walls -= radius * random.uniform(*_WALL) / 2
    rim = depth - radius * random.uniform(*_RIM)
    np.put_along_axis(walls, nearest[..., None], rim[..., None], -1)
    rounding, least = radius * log_uniform(random, 0.005, 0.06), walls.min(-1)
    inside = least - rounding * np.log(np.exp((least[..., None] - walls) / rounding).sum(-1))
    return (inside / pixel + 0.5).clip(0, 1) * (random.random(n) < random.uniform(0.5, 1.2))[
        nearest
    ]
