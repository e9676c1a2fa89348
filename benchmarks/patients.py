"""Scans of real slices, and the methods that the benchmarks of the priors compare on them.

The slices are in `patients` under CTGRAD_SAMPLE_DATA. Each is scanned on a finer grid than the one
that reconstructs it, and no method is told the dose.
"""

import functools
import os
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np
import torch
from scipy import ndimage
from torch import Tensor
from torch.nn import functional

import ctgrad
from ctgrad import PDHG, TV, FanBeam, FieldsOfExperts, Grid, LearnedPDHG, ParallelBeam, Projector

WATER = 0.02


class Scan(NamedTuple):
    y: Tensor
    A: Projector
    truth: Tensor
    photons: float


def samples() -> Path:
    if "CTGRAD_SAMPLE_DATA" not in os.environ:
        raise SystemExit("set CTGRAD_SAMPLE_DATA to the folder of sample scans")
    return Path(os.environ["CTGRAD_SAMPLE_DATA"])


def slices(chosen: slice = slice(None, None, 6)) -> Iterator[tuple[Tensor, float]]:
    """The middle slice of each chosen patient in HU, and its pixel size."""
    for path in sorted((samples() / "patients").glob("*.npz"))[chosen]:
        stored = np.load(path)
        yield torch.tensor(stored["hu"][len(stored["hu"]) // 2]).float(), float(stored["spacing"])


def fan(hu: Tensor, pixel: float, views: int, photons: float, seed: int = 1) -> Scan:
    def projector(size: int, bins: int) -> Projector:
        beam = FanBeam(views, bins, 1440 * pixel / bins, 800 * pixel, 1400 * pixel)
        return Projector(beam, Grid((size, size), 512 * pixel / size))

    inside = torch.hypot(*Grid((512, 512)).coordinates()) < 256
    fine = WATER * (1 + hu / 1000).clamp_min(0) * inside
    passed = (-projector(512, 768)(fine)).exp().unflatten(-1, (-1, 2)).mean(-1)
    truth = functional.avg_pool2d(fine[None], 2)[0]
    return Scan(_counted(passed, photons, 0.5, seed), projector(256, 384), truth, photons)


def lodopab(hu: Tensor, pixel: float, seed: int = 1) -> Scan:
    """The protocol of Leuschner et al., which gives every slice the same pixel size."""
    truth = WATER * (1 + hu[75:437, 75:437].clamp(-1000, 3071) / 1000)
    fine = functional.interpolate(truth[None, None], 1000, mode="bilinear")[0, 0]
    beam = ParallelBeam(1000, 513, 260 * 2**0.5 / 513)
    passed = (-Projector(beam, Grid((1000, 1000), 0.26))(fine)).exp()
    A = Projector(beam, Grid((362, 362), 260 / 362))
    return Scan(_counted(passed, 4096, 0.1, seed), A, truth, 4096)


def _counted(passed: Tensor, photons: float, least: float, seed: int) -> Tensor:
    counts = torch.poisson(photons * passed, torch.Generator().manual_seed(seed))
    return -(counts.clamp_min(least) / photons).log()


PROTOCOLS: dict[str, Callable[..., Scan]] = {
    "low": functools.partial(fan, views=360, photons=2e4),
    "sparse": functools.partial(fan, views=60, photons=1e6),
    "lodopab": lodopab,
}


def tuned_tv(scan: Scan) -> Tensor:
    """Its weights and strengths are the best found for these scans, and it knows the dose."""
    if scan.photons > 1e5:
        return PDHG(TV(strength=0.27))(scan.y, scan.A)
    weights = (scan.y.exp() / scan.photons + 0.035**2).rsqrt()
    return PDHG(TV(strength=0.4))(scan.y, scan.A, weights)


METHODS: dict[str, Callable[[Scan], Tensor]] = {
    "FBP, Hann": lambda scan: ctgrad.fbp(scan.y, scan.A, "hann"),
    "PDHG()": lambda scan: PDHG()(scan.y, scan.A),
    "Tuned TV": tuned_tv,
    "Fields of experts": lambda scan: PDHG(FieldsOfExperts())(
        scan.y, scan.A, ctgrad.photon_weights(scan.y, scan.A)
    ),
    "LearnedPDHG()": lambda scan: LearnedPDHG()(scan.y, scan.A),
    "reconstruct": lambda scan: ctgrad.reconstruct(scan.y, scan.A, verbose=False),
}


def soft_tissue(truth: Tensor) -> Tensor:
    return torch.tensor(ndimage.binary_erosion((truth / WATER - 1).abs() < 0.2, iterations=2))
