"""Batches of scans to train on, simulated as they are asked for."""

import math
from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import torch
from numpy.random import Generator

from ctgrad.errors import InputError
from ctgrad.geometry import Beam, FanBeam, Grid, ParallelBeam, VectorBeam
from ctgrad.geometry.checks import count, number
from ctgrad.learning.augmentation import turned, warped
from ctgrad.learning.batches import Batch, Batches, shuffled
from ctgrad.learning.bodies import log_uniform
from ctgrad.learning.random_phantoms import generator
from ctgrad.operators.projector import Projector
from ctgrad.phantoms.phantom import Maps, Part, Phantom
from ctgrad.phantoms.shapes import Ellipse
from ctgrad.phantoms.simulation import Exposure, matched, scan
from ctgrad.physics.imperfections import Imperfections
from ctgrad.physics.noise import Noise, PoissonNoise
from ctgrad.physics.spectrum import Spectrum

Range = Sequence[float] | None
_SCANNER, _ITEM = 1, 2  # random streams
_IMPLANT = 0.008, 0.025  # the range of its radii, as parts of the grid's width


class Painted(NamedTuple):
    exposures: list[Exposure]
    beam: Beam
    grid: Grid


@dataclass(frozen=True)
class SimulatedScans(Batches[Painted]):
    """Scans of a set of phantoms, with the physics of `phantoms.simulate`, a batch at a time.

    A range is `(least, most)`. The items of a batch share one scanner.

    Args:
        phantoms: a sequence of `Phantom`s, such as `ImageFolder`, `RandomBodies` or `RandomDiscs`.
        beam: the scanner.
        grid: the `Grid` of the references.
        noise: a `PoissonNoise` or a `GaussianNoise`, or None for none.
        spectrum: a 120 kVp tube by default.
        precorrect: undo the hardening that water would cause.
        match_scale: scale each reference so that a typical ray's line integral is the measured one.
        imperfections: scatter, a bowtie filter and blur; none by default.
        oversample: how many times finer the scanned grid is.
        photons: a range for each item's photons in a ray through air.
        views: a range for the count of views. They start at a random angle.
        arc_deg: a range for the arc. Without `views`, they are as far apart as the beam's own.
        implants: a range for each item's pieces of titanium and steel.
        any_scanner: draw a parallel or a fan beam, its detector and the grid's scale, too. The
            `photons` are then those of the beam's own views, shared out among the drawn ones.
        fit: zoom each phantom of an `ImageFolder` to fill the grid, whose width is then drawn from
            those of the folder's images.
        augment: mirror, turn and warp each phantom at random, so that none is learnt by heart.
        seed: of all that is drawn.
        backend: of each batch's projector.

    Example:
        >>> A = ctgrad.Projector(ctgrad.ParallelBeam(angles=24, bins=32, bin_size=8.0))
        >>> bodies = ctgrad.learning.RandomBodies()
        >>> scans = ctgrad.learning.SimulatedScans(bodies, A.beam, A.grid, photons=(1e3, 1e5))
        >>> scans.batch(step=0, size=2).sinogram.shape
        torch.Size([2, 24, 32])
    """

    phantoms: Any
    beam: Beam
    grid: Grid
    noise: Noise | None = None
    _: KW_ONLY
    spectrum: Spectrum | None = None
    precorrect: bool = True
    match_scale: bool = False
    imperfections: Imperfections | None = None
    oversample: int = 2
    photons: Range = None
    views: Range = None
    arc_deg: Range = None
    implants: Range = None
    any_scanner: bool = False
    fit: bool = False
    augment: bool = False
    seed: int = 0
    backend: str = "auto"

    def __post_init__(self) -> None:
        count("oversample", self.oversample), count("seed", self.seed, least=0)
        for name, least in (("photons", 1), ("views", 1), ("arc_deg", 1), ("implants", 0)):
            check_range(name, getattr(self, name), least)
        if isinstance(self.beam, VectorBeam) and (self.views or self.arc_deg):
            raise InputError("the views of a VectorBeam are given, and cannot be drawn")
        if self.any_scanner and self.grid.ndim == 3:
            raise InputError("any_scanner draws 2D scanners, and this grid is a volume")

    def gather(self, step: int, items: range) -> Painted:
        beam, grid = self._scanner(generator(self.seed, _SCANNER, step))
        fine = grid.refined(self.oversample)
        share = self.beam.views / beam.views if self.any_scanner else 1.0
        return Painted([self._exposure(item, fine, share) for item in items], beam, grid)

    @torch.no_grad()
    def finish(self, gathered: Painted, device: torch.device | str) -> Batch:
        scans = scan(*gathered, self.spectrum, self.precorrect, self.imperfections, device)
        y, reference, water, _ = map(torch.stack, zip(*scans, strict=True))
        A = Projector(gathered.beam, gathered.grid, self.backend)
        if self.match_scale:
            return Batch(y, A, matched(reference, y, A))
        return Batch(y, A, reference, water)

    def _exposure(self, item: int, fine: Grid, share: float) -> Exposure:
        random, index = (
            generator(self.seed, _ITEM, item),
            shuffled(item, len(self.phantoms), self.seed),
        )
        zoom = self.phantoms.widths[index] / max(fine.extent[-2:]) if self.fit else 1.0
        maps = self.phantoms[index].paint(_zoomed(fine, zoom))
        maps = warped(turned(maps, fine, random), random) if self.augment else maps
        least, most = map(int, self.implants or (0, 0))
        pieces = int(random.integers(least, most, endpoint=True)) if most else 0
        phantom = Phantom((), _implants(pieces, maps, fine, random), lambda _: maps)
        noise = self.noise
        if self.photons is not None:
            electronic = noise.electronic if isinstance(noise, PoissonNoise) else 0.0
            noise = PoissonNoise(share * log_uniform(random, *self.photons), electronic)
        return Exposure.of(phantom, fine, noise, int(random.integers(1 << 63)))

    def _scanner(self, random: Generator) -> tuple[Beam, Grid]:
        beam, grid = self.beam, self.grid
        if self.fit:
            grid = _zoomed(grid, random.choice(self.phantoms.widths) / max(grid.extent[-2:]))
        if not (self.views or self.arc_deg or self.any_scanner):
            return beam, grid
        angles = vars(beam)["angles"].detach()
        arc = (angles[-1] - angles[0]).item() * beam.views / max(1, beam.views - 1)
        density = beam.views / (arc or 1)
        if self.any_scanner:
            beam, grid = _any_scanner(grid, random)
            arc = math.pi if beam.kind == "parallel" else 2 * math.pi
        views = self.beam.views
        if self.arc_deg:
            arc = math.copysign(math.radians(random.uniform(self.arc_deg[0], self.arc_deg[1])), arc)
            views = max(1, round(abs(arc * density)))
        views = round(log_uniform(random, *self.views)) if self.views else views
        angles = random.uniform(0, 2 * math.pi) + np.arange(views) * (arc / views)
        return replace(beam, angles=angles), grid  # type: ignore[call-arg]


def check_range(name: str, value: Any, least: float) -> None:
    if value is None:
        return
    pair = isinstance(value, list | tuple) and len(value) == 2
    if not (pair and least <= number(name, value[0]) <= number(name, value[1])):
        raise InputError(f"{name} is [least, most], with both at least {least}; got {value!r}")


def _zoomed(grid: Grid, zoom: float) -> Grid:
    return Grid(grid.shape, [zoom * step for step in grid.spacing], grid.center)


def _any_scanner(like: Grid, random: Generator) -> tuple[Beam, Grid]:
    """A beam of one view, whose detector spans from the grid's width to its diagonal."""
    grid = _zoomed(like, log_uniform(random, 0.45, 1.25))
    width, size = max(grid.extent), min(grid.spacing) * log_uniform(random, 0.7, 1.4)
    bins = math.ceil(width * min(1.5, random.uniform(1.0, 2.2)) / size)
    center = (bins - 1) / 2 + random.uniform(-1, 1) * (random.random() < 0.5)
    if random.random() < 0.4:
        return ParallelBeam(1, bins, size, center), grid
    distance = width * log_uniform(random, 1.3, 5)
    return FanBeam(1, bins + 4, 2 * size, distance, 2 * distance, center + 2), grid


def _implants(pieces: int, maps: Maps, grid: Grid, random: Generator) -> list[Part]:
    """Each lies where the phantom is solid."""
    if not (pieces and maps):
        return []
    density = torch.stack(list(maps.values())).sum(0)
    solid, axes = (density >= 0.4 * density.max()).nonzero(), grid.coordinates()
    parts = []
    for pixel in solid[random.integers(len(solid), size=pieces)]:
        center = [axis.expand(grid.shape)[tuple(pixel)].item() for axis in axes]
        radii = max(grid.extent[-2:]) * random.uniform(*_IMPLANT, grid.ndim)
        shape = Ellipse(center, radii.tolist(), random.uniform(0, math.pi))
        parts.append(Part(shape, ("titanium", "steel")[random.integers(2)]))
    return parts
