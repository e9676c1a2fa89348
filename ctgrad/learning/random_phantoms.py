"""Endless sets of synthetic phantoms. Item i depends on the seed and on i alone."""

import operator
from dataclasses import dataclass

import numpy as np
import torch
from numpy.random import Generator
from torch.utils.data import Dataset

from ctgrad.errors import InputError
from ctgrad.geometry import Grid, ParallelBeam
from ctgrad.geometry.checks import count, number
from ctgrad.learning.bodies import random_slice
from ctgrad.learning.discs import random_disc
from ctgrad.phantoms.dataset import RandomScans
from ctgrad.phantoms.image import water_and_bone
from ctgrad.phantoms.phantom import Maps, Phantom

ENDLESS = 1 << 31  # items


def generator(seed: int, *key: int) -> Generator:
    """An independent stream for each key."""
    return np.random.default_rng(np.random.SeedSequence(seed, spawn_key=key))


class _Endless(Dataset[Phantom]):
    seed: int

    def __len__(self) -> int:
        return ENDLESS

    def __getitem__(self, index: int) -> Phantom:
        return Phantom(background=_Item(self, range(ENDLESS)[operator.index(index)]))

    def paint(self, random: Generator, grid: Grid) -> Maps:
        raise NotImplementedError


@dataclass(frozen=True)
class _Item:
    of: _Endless
    index: int

    def __call__(self, grid: Grid) -> Maps:
        return self.of.paint(generator(self.of.seed, self.index), grid)


class RandomBodies(_Endless):
    """Slices with organs, muscles, lungs, bones and a couch, and now and then a machined part.

    Each item is a `Phantom` that fills whatever grid it is painted on. Its details are sized in
    pixels, as those of a clinical image are, so a small grid shows a small part of a body. On a 3D
    grid it is a body of ellipsoids, as in `RandomScans`.

    Args:
        seed: another one gives other phantoms.
        oversample: how many times finer than the reconstruction's grid they will be painted.

    Example:
        >>> ctgrad.learning.RandomBodies()[7].paint(ctgrad.Grid((64, 64)))["water"].shape
        torch.Size([64, 64])
    """

    def __init__(self, seed: int = 0, oversample: int = 2) -> None:
        self.seed, self.oversample = count("seed", seed, least=0), count("oversample", oversample)

    def paint(self, random: Generator, grid: Grid) -> Maps:
        if grid.ndim == 2:
            return water_and_bone(random_slice(grid.shape, self.oversample, random))
        wide = ParallelBeam(1, max(grid.shape), max(grid.spacing), rows=grid.shape[0])
        bodies = RandomScans(wide, grid, 1, int(random.integers(ENDLESS)), implants=(0, 0))
        return bodies.phantom(0).paint(grid)


class RandomDiscs(_Endless):
    """Discs with holes of many shapes, like those of the Helsinki Tomography Challenge 2022.

    Args:
        seed: another one gives other phantoms.
        diameter: in mm.
        material: a name, as in `physics.attenuation`.
        density: as a part of the material's own.

    Example:
        >>> disc = ctgrad.learning.RandomDiscs()[7].paint(ctgrad.Grid((64, 64), 1.2))
        >>> disc["acrylic"].max()
        tensor(1.)
    """

    def __init__(
        self, seed: int = 0, diameter: float = 70.0, material: str = "acrylic", density: float = 1.0
    ) -> None:
        self.seed, self.material = count("seed", seed, least=0), material
        self.diameter = number("diameter", diameter, positive=True)
        self.density = number("density", density, positive=True)

    def paint(self, random: Generator, grid: Grid) -> Maps:
        if grid.ndim != 2 or len(set(grid.spacing)) > 1:
            raise InputError(f"discs are painted on square pixels in 2D, and not on the {grid}")
        disc = random_disc(grid.shape, grid.spacing[0], self.diameter, random)
        return {self.material: self.density * torch.from_numpy(disc)}
