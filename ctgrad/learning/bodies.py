"""Synthetic slices with the statistics of CT images. The shipped priors saw nothing else.

Levels are in units of water, and lengths in mm. They are textbook values, and no fit to any scan.
"""

import math
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import torch
from numpy.random import Generator
from scipy.ndimage import gaussian_filter
from torch import Tensor

from ctgrad.learning.leaves import Leaf, many, paint

Leaves = Iterator[Leaf | np.ndarray]

_PIXEL = 0.55, 2.0  # mm: the range of what a reconstructed pixel stands for
_TEXTURES = 0.7, 1.5, 3.0, 8.0  # mm: the size of each texture's grains
_MANUFACTURED = 0.07  # the share of images that show a machined part


def random_slice(shape: tuple[int, ...], oversample: int, random: Generator) -> Tensor:
    """A body or a machined part, on `oversample` times the pixels that will be reconstructed."""
    pixel = log_uniform(random, *_PIXEL) / oversample
    extent = np.array(shape) * pixel
    textures = np.stack([smooth_noise(random, shape, size / pixel) for size in _TEXTURES])
    if random.random() < _MANUFACTURED:
        image = _part(random, extent, pixel, textures)
    else:
        image = _as_scanned(random, _body(random, extent, pixel, textures), pixel)
    return torch.from_numpy(image.clip(0))


def log_uniform(random: Generator, low: float, high: float) -> float:
    return low * (high / low) ** random.random()


def _body(random: Generator, extent: np.ndarray, pixel: float, textures: np.ndarray) -> np.ndarray:
    shape = textures.shape[1:]
    bends = (9.0, random.uniform(0.7, 2.5)), (2.5, random.uniform(0, 0.4))
    warp = np.stack(
        [sum(by * smooth_noise(random, shape, at / pixel) for at, by in bends) for _ in "yx"]
    )
    fat, shares = random.normal(0.9, 0.012), random.dirichlet(4 * np.array(_SHARES)).cumsum()
    inside = fat + 0.008 * textures[2]
    room = (extent + 30).prod()
    lengths = [log_uniform(random, 3, 55) for _ in range(int(room * random.uniform(1, 3.5) / 1e3))]
    leaves: list[Leaf | np.ndarray] = []
    thickness = log_uniform(random, 1, 5)  # of the slice, which blurs the surfaces that it cuts
    for long in sorted(lengths, key=lambda each: -each * random.lognormal(0, 0.5)):
        x, y = (extent[::-1] + 30) * random.uniform(-0.5, 0.5, 2)
        edge = thickness * log_uniform(random, 0.2, 1.5)
        blank = Leaf(
            x, y, long, long * random.uniform(0.35, 1), random.uniform(0, math.pi), 0, edge
        )
        blank = blank._replace(texture=int(random.integers(len(_TEXTURES))))
        leaves += _TISSUES[np.searchsorted(shares[:-1], random.random())](random, blank)
    paint(inside, leaves, pixel, warp, textures)
    if random.random() < 0.3:  # the body fills the grid, as in a cropped image
        return inside
    outline = _outline(random, extent)
    skin = outline._replace(level=fat, opacity=0, wall=random.uniform(1, 2.5), wall_level=1.02)
    layer = skin._replace(wall=random.uniform(0, 0.08) * extent.min(), wall_level=fat)
    cover = paint(inside, [layer, skin], pixel, 0.5 * warp, textures)
    outside = np.zeros_like(inside)
    paint(outside, list(_couch(random, outline)), pixel, 0 * warp, 0 * textures)
    return outside + cover * (inside - outside)


def _outline(random: Generator, extent: np.ndarray) -> Leaf:
    long = extent.min() * random.uniform(0.44, 0.5)
    x, y = (extent.min() / 2 - long) * random.uniform(-0.6, 0.6, 2)
    return Leaf(x, y, long, long * random.uniform(0.7, 1), random.uniform(0, math.pi), 1.0)


def _couch(random: Generator, body: Leaf) -> Iterator[Leaf]:
    """Thin shells beside the body: a couch, a head rest, a blanket."""
    for _ in range(random.integers(3)):
        radius, turn = body.long * random.uniform(1.5, 5), body.angle + math.pi / 2
        turn += math.pi * random.integers(2)
        away = radius - body.short * random.uniform(1.0, 1.4)
        x, y = body.x + away * math.cos(turn), body.y + away * math.sin(turn)
        shell: Any = {"wall": random.uniform(1, 3), "wall_level": log_uniform(random, 0.15, 1.6)}
        yield Leaf(x, y, radius, radius, 0, 0, opacity=0)._replace(**shell)


def _within(
    random: Generator, organ: Leaf, per_cm2: float, radii: tuple[float, float], thin: float,
    level: Callable[[np.ndarray], Any], scatter: float = math.pi,
) -> np.ndarray:  # fmt: skip
    """Small shapes in an organ, whose `level` may depend on their radii.

    The share `thin` are vessels or sheets seen lengthwise, turned by up to `scatter`.
    """
    n = random.poisson(per_cm2 * random.lognormal(0, 0.5) * organ.long**2 / 25)
    short = radii[0] * (radii[1] / radii[0]) ** (random.random(n) ** 2)
    stretch = np.where(random.random(n) < thin, random.uniform(3, 12, n), random.uniform(1, 1.7, n))
    x, y = organ.long * random.uniform(-1, 1, (2, n))
    place = {"x": organ.x + x, "y": organ.y + y, "long": short * stretch, "short": short}
    angle, edge = (
        organ.angle + scatter * random.uniform(-1, 1, n),
        random.uniform(0, 1.5, n) * short,
    )
    return many(n, **place, angle=angle, level=level(short), edge=edge, nested=True)


def _organ(random: Generator, blank: Leaf) -> Leaves:
    """With faint lesions, and with vessels that contrast agent may fill."""
    level, agent = random.normal(1.06, 0.03), random.exponential(0.06)
    yield blank._replace(level=level, contrast=0.005, slope=random.normal(0, 0.01))
    yield _within(random, blank, 0.08, (1.5, 9), 0, lambda r: random.normal(level, 0.04, len(r)))
    yield _within(random, blank, 0.1, (1, 4), 0.4, lambda _: level + agent)


def _muscle(random: Generator, blank: Leaf) -> Leaves:
    """In a sheath of fat, and marbled with it."""
    sheath: Any = {"wall": random.uniform(0.7, 3) * (random.random() < 0.6), "wall_level": 0.91}
    yield blank._replace(level=random.normal(1.045, 0.012), contrast=0.01, **sheath)
    yield _within(
        random, blank, 0.3, (0.4, 1.5), 0.9, lambda r: random.uniform(0.9, 1, len(r)), 0.5
    )


def _fat(random: Generator, blank: Leaf) -> Leaves:
    yield blank._replace(level=random.normal(0.9, 0.012), contrast=0.008)
    yield _within(random, blank, 0.3, (0.5, 3), 0.5, lambda r: random.uniform(0.94, 1.1, len(r)))


def _lung(random: Generator, blank: Leaf) -> Leaves:
    level, blank = random.uniform(0.07, 0.3), blank._replace(long=blank.long + 14)
    blank = blank._replace(short=blank.short + 9, texture=min(blank.texture, 2))

    def vessel(radii: np.ndarray) -> np.ndarray:
        """A thin one fills only a part of the slice."""
        return level + (radii / 2 * random.uniform(0.3, 1.2, len(radii))).clip(0, 1) * (1.1 - level)

    yield blank._replace(level=level, contrast=0.12 * level, slope=0.2 * level * random.normal())
    yield _within(random, blank, 1.6, (0.4, 2.5), 0.35, vessel)


def _vessel(random: Generator, blank: Leaf) -> Leaves:
    size = min(blank.long, random.uniform(4, 18))
    yield blank._replace(long=size, short=size * 0.85, level=random.uniform(1.03, 1.35))


def _hollow(random: Generator, blank: Leaf) -> Leaves:
    """An airway or a bowel: a wall around gas or fluid."""
    size, gas = min(blank.long, random.uniform(3, 20)), random.random() < 0.6
    wall: Any = {"wall": random.uniform(1, 3.5), "wall_level": random.normal(1.04, 0.03)}
    blank = blank._replace(long=size, short=size * blank.short / blank.long, **wall)
    yield blank._replace(level=0.01) if gas else blank._replace(level=1.02, contrast=0.04)
    if not gas:
        yield _within(random, blank, 0.6, (0.7, 4), 0.1, lambda r: random.uniform(0, 0.7, len(r)))


def _bone(random: Generator, blank: Leaf) -> Leaves:
    """Marrow in a cortex: round like a vertebra, or flat like a rib."""
    size = min(blank.long + 2, random.uniform(6, 35))
    short = random.uniform(2, 6) if random.random() < 0.6 else size * random.uniform(0.5, 0.9)
    cortex: Any = {
        "wall": log_uniform(random, 1, 4),
        "wall_level": 1 + log_uniform(random, 0.35, 1.4),
    }
    blank = blank._replace(long=size, short=min(short, size), edge=blank.edge / 2, **cortex)
    yield blank._replace(level=random.uniform(1.05, 1.35), contrast=random.uniform(0.02, 0.08))


_TISSUES: tuple[Callable[[Generator, Leaf], Leaves], ...]
_TISSUES = _organ, _muscle, _fat, _lung, _vessel, _hollow, _bone
_SHARES = 0.15, 0.26, 0.1, 0.1, 0.06, 0.07, 0.26


def _as_scanned(random: Generator, image: np.ndarray, pixel: float) -> np.ndarray:
    """With the blur, the sharpening and the noise that an image of a real scanner has."""
    noise = gaussian_filter(random.standard_normal(image.shape, np.float32), 0.35 / pixel)
    noise -= gaussian_filter(noise, 1.2 / pixel)
    noise *= log_uniform(random, 0.003, 0.03) / noise.std() * (0.4 + 0.6 * image.clip(0, 1))
    image = gaussian_filter(image, random.uniform(0.3, 0.8) / pixel)
    sharpening = random.uniform(0, 1) * (random.random() < 0.3)
    return image + sharpening * (image - gaussian_filter(image, 0.8 / pixel)) + noise


def _part(random: Generator, extent: np.ndarray, pixel: float, textures: np.ndarray) -> np.ndarray:
    """A few flat materials, with sharp edges, pores and walls."""
    levels = [0.0, 0.0, 1.0, *(log_uniform(random, 0.3, 4) for _ in range(random.integers(3)))]
    outline = _outline(random, extent)
    if random.random() < 0.3:
        outline = outline._replace(long=0.7 * outline.long, short=0.7 * outline.short, square=True)
    leaves, largest = [outline], 0.6 * outline.long
    for long in sorted(
        (log_uniform(random, 2 * pixel, largest) for _ in range(int(log_uniform(random, 3, 50)))),
        reverse=True,
    ):
        x, y = outline.long * random.uniform(-0.9, 0.9, 2)
        short = max(pixel, long * min(1.0, random.uniform(0.05, 1.4)))
        leaf = Leaf(x, y, long, short, random.uniform(0, math.pi), random.choice(levels))
        leaves.append(leaf._replace(square=random.random() < 0.35, nested=True))
    image = np.zeros_like(textures[0])
    paint(image, leaves, pixel, np.zeros_like(textures[:2]), textures)
    return gaussian_filter(image, random.uniform(0, 1.5))


def smooth_noise(random: Generator, shape: tuple[int, ...], size: float) -> np.ndarray:
    """Smooth noise of about unit variance, with grains of `size` pixels."""
    coarse = [math.ceil(n / max(1.0, 1.6 * size)) + 2 for n in shape]
    noise = torch.from_numpy(random.standard_normal((1, 1, *coarse), np.float32))
    return 1.15 * torch.nn.functional.interpolate(noise, shape, mode="bicubic")[0, 0].numpy()
