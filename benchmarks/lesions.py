"""Does a prior keep faint lesions, and does it invent any? About 15 minutes on one core.

Discs of 3, 6 and 10 mm are planted in even soft tissue of real slices. Each slice is scanned with
and without them. An observer sees the reconstruction less the true slice without lesions.

- d′ is that of a channelised Hotelling observer with four Laguerre–Gauss channels.
- A false spot is a peak of a matched filter in a scan without lesions, bright or dark, that is
  above the response which half of the planted lesions reach with that method.

Words on the command line pick protocols (low, sparse) and methods.
"""

import sys
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import torch
from patients import METHODS, PROTOCOLS, WATER, Scan, slices
from scipy import ndimage, signal, special
from timing import table

CONTRASTS = {3: 100.0, 6: 45.0, 10: 25.0}  # HU, by diameter in mm
APART, CHANNELS = 16.0, 4  # mm between two lesions


class Case(NamedTuple):
    healthy: Scan
    diseased: Scan
    even: np.ndarray  # where lesions could be
    lesions: list[tuple[int, int, int, int]]  # row, column, diameter, sign


def planted(protocol: str, hu: torch.Tensor, pixel: float, seed: int) -> Case:
    random, coarse = np.random.default_rng(seed), 2 * pixel
    smooth = ndimage.gaussian_filter(hu.numpy(), 2)[::2, ::2]
    even = ndimage.distance_transform_edt(np.abs(smooth + 10) < 150) * coarse > 7
    rows, columns = np.mgrid[:512, :512]
    lesions, added = [], np.zeros((512, 512), np.float32)
    for row, column in random.permutation(np.argwhere(even))[:2000]:
        if all(np.hypot(row - each[0], column - each[1]) * coarse > APART for each in lesions):
            diameter, sign = [*CONTRASTS][len(lesions) % 3], random.choice([-1, 1])
            away = np.hypot(rows - 2 * row - 0.5, columns - 2 * column - 0.5)
            added += sign * CONTRASTS[diameter] * (diameter / 2 / pixel - away + 0.5).clip(0, 1)
            lesions.append((row, column, diameter, sign))
    scans = (
        PROTOCOLS[protocol](hu + n * torch.tensor(added), pixel, seed=2 * seed + n) for n in (0, 1)
    )
    return Case(*scans, even, lesions)


def responses(error: np.ndarray, diameter: float, pixel: float) -> np.ndarray:
    """Of each channel at each pixel, and last of a disc less the ring around it."""
    reach = int(1.5 * diameter / pixel) + 2
    away = pixel * np.hypot(*np.mgrid[-reach : reach + 1, -reach : reach + 1])
    t = 2 * np.pi * (away / (1.3 * diameter)) ** 2
    filters = [np.exp(-t / 2) * special.eval_laguerre(n, t) * pixel**2 for n in range(CHANNELS)]
    disc, wide = ((each - away) / pixel + 0.5 for each in (diameter / 2, diameter + 1))
    disc, ring = disc.clip(0, 1), wide.clip(0, 1) - disc.clip(0, 1)
    filters.append(disc / disc.sum() - ring / ring.sum())
    return np.stack([signal.fftconvolve(error, each, "same") for each in filters])


def observed(
    cases: list[Case], errors: list[list[np.ndarray]], diameter: int
) -> tuple[float, float]:
    """d′, and the false spots in 100 cm²."""
    absent, present, peaks, area = [], [], [], 0.0
    for case, pair in zip(cases, errors, strict=True):
        pixel = case.healthy.A.grid.spacing[0]
        maps = [responses(each, diameter, pixel) for each in pair]
        for row, column, size, sign in case.lesions:
            if size == diameter:
                present.append(sign * maps[1][:, row, column])
            absent.append(sign * maps[0][:, row, column])
        size = np.abs(maps[0][-1])
        highest = size == ndimage.maximum_filter(size, 2 * int(diameter / pixel) + 1)
        peaks.append(size[highest & case.even])
        area += case.even.sum() * pixel**2 / 1e4
    absent, present = np.array(absent).T, np.array(present).T
    shift = (present.mean(1) - absent.mean(1))[:-1]
    spread = (np.cov(present[:-1]) + np.cov(absent[:-1])) / 2
    spots = (np.concatenate(peaks) > np.median(present[-1])).sum() / area
    return float(np.sqrt(shift @ np.linalg.solve(spread, shift))), float(spots)


def rows(protocol: str, names: list[str]) -> Iterator[list[object]]:
    cases = [planted(protocol, *each, seed) for seed, each in enumerate(slices())]
    count = sum(len(each.lesions) for each in cases)
    for name in names:
        errors = [
            [(METHODS[name](scan) - case.healthy.truth).numpy() * 1000 / WATER for scan in case[:2]]
            for case in cases
        ]
        detectability, spots = zip(*(observed(cases, errors, d) for d in CONTRASTS), strict=True)
        yield [f"{protocol}, {count} lesions", name, *detectability, *spots]


if __name__ == "__main__":
    protocols = [each for each in ("low", "sparse") if each in sys.argv] or ["low", "sparse"]
    names = [each for each in METHODS if each in sys.argv] or [*METHODS]
    columns = [f"{what}, {size} mm" for what in ("d′", "False spots") for size in CONTRASTS]
    table(["Scan", "Method", *columns], (row for each in protocols for row in rows(each, names)))
