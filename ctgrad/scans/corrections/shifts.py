"""Shifts of the object from view to view, by projection matching.

The first estimate is from the centre of mass, or from neighbouring views if the object is wider
than the detector. Then a coarse image is fitted to the aligned views, and each view is moved onto
its reprojection, in turns.
"""

from contextlib import suppress
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ctgrad.errors import InputError
from ctgrad.geometry import Beam
from ctgrad.scans.corrections.base import Block, Correction, Finding
from ctgrad.scans.corrections.center import find_center, harmonics, mass_centres
from ctgrad.scans.corrections.consistency import (
    Misfit,
    Reprojection,
    Verdict,
    fits_detector,
    of_reprojection,
    verdict,
)
from ctgrad.scans.corrections.opposites import TURN, coarse, middle_rows
from ctgrad.scans.corrections.sample import FEWEST_VIEWS
from ctgrad.scans.resampling import align_views, shifted
from ctgrad.solvers.cgls import CGLS

_LEAST = 0.25  # bins rms: smaller shifts are left alone
_ROUNDS, _PIXELS = 12, 64  # of the matching
_READINGS = 1 << 24  # that are quick to read


class Shifts(Correction):
    key = "data.align"

    def detect(self) -> Finding | None:
        sample, insist = self.sample, self.asked is True
        if not sample.circular or (len(sample.views) < FEWEST_VIEWS and not insist):
            return None
        with suppress(InputError):
            y = middle_rows(sample.plane, sample.beam)
            found = _measure(y, sample.beam, insist, centred=False)
            if found and 0 <= found[1] < y.shape[-1]:  # a short arc fits an axis anywhere
                evidence = f"aligned views that shifted {found[0].std():.2g} bins rms"
                return self.found(self.asked, evidence, found)
        return None

    def amend(self, finding: Finding) -> None:
        self.sample.geometry["shifted_center"] = finding.measured[1]

    def apply(self, finding: Finding, block: Block) -> Tensor:
        return shifted(
            block.y, finding.measured[0][np.searchsorted(self.sample.views, block.views)], 2
        )


class Rises(Correction):
    """Shifts along the axis, from each row's sum over the bins, which turning keeps."""

    key = "data.align"

    def detect(self) -> Finding | None:
        sample, (_, height, bins) = self.sample, self.sample.scan.shape
        views = np.arange(len(sample.views))
        enough = len(views) >= FEWEST_VIEWS or self.asked is True
        if not (sample.circular and sample.volume and height >= 16 and enough):
            return None
        few = views[:: len(views) // 16 + 1]
        if self._rises(few) is None:  # as in most scans, which are then not read whole
            return None
        parts = -(-len(views) * height * bins // _READINGS)
        if (rises := self._rises(views, parts)) is None:
            return None
        return self.found(self.asked, f"aligned views that moved {rises.std():.2g} rows rms", rises)

    def reach(self, finding: Finding) -> int:
        return int(np.abs(finding.measured).max()) + 3

    def apply(self, finding: Finding, block: Block) -> Tensor:
        return shifted(
            block.y, finding.measured[np.searchsorted(self.sample.views, block.views)], 1
        )

    def _rises(self, views: np.ndarray, parts: int = 1) -> np.ndarray | None:
        from scipy.ndimage import gaussian_filter1d

        beam, rows = self.sample.beam, range(self.sample.scan.shape[1])
        sums = np.vstack(
            [self.sample.glance(some, rows).sum(2) for some in np.array_split(views, parts)]
        )
        slopes = moved = gaussian_filter1d(sums.astype(float), 1.0, order=1, mode="nearest")
        waves = harmonics(beam.angles.numpy()[views], 0 if beam.kind == "parallel" else 2)
        for template in (slopes[len(slopes) // 2], None, None):
            rises = _lags(
                slopes, np.median(moved, 0) if template is None else template, len(rows) // 4
            )
            rises -= waves @ np.linalg.lstsq(waves, rises, rcond=1e-3)[0]
            moved = align_views(torch.from_numpy(slopes), rises).numpy()
        before, after = (
            Misfit(each.var(0).mean(), floor=1e-3 * slopes.var() + 1e-30)
            for each in (slopes, moved)
        )
        return rises if verdict(before, after) == Verdict.BETTER and rises.std() > _LEAST else None


def find_shifts(sinogram: Tensor | np.ndarray, beam: Beam) -> np.ndarray:
    """How many bins the object lies above its steady place in each view; zeros if it is steady.

    `align_views` undoes them. A shift of the whole object in the plane cannot be seen, and a
    constant shift is left to `find_center`.

    Args:
        sinogram: line integrals, `(views, bins)` or `(views, rows, bins)`.
        beam: a circular scan.

    Example:
        >>> beam = ctgrad.ParallelBeam(angles=90, bins=64)
        >>> y = 0.02 * ctgrad.phantoms.Ellipse((6, 3), (15, 9)).chords(beam)
        >>> bool(abs(ctgrad.scans.find_shifts(y, beam)).max() < 0.1)  # a steady scan
        True
    """
    found = _measure(middle_rows(sinogram, beam), beam, insist=False, centred=True)
    return np.zeros(beam.views) if found is None else found[0]


def _measure(
    y: np.ndarray, beam: Any, insist: bool, centred: bool
) -> tuple[np.ndarray, float] | None:
    """The shifts of `(views, bins)`, with a mean of 0, and the axis. None for a steady scan."""
    if len(y) < FEWEST_VIEWS // 2:
        return None
    angles, whole = beam.angles.detach().double().numpy(), fits_detector(y)
    exact = whole and beam.kind == "parallel"  # the centre of mass then moves on a sine
    places, noise = mass_centres(y) if whole else (_by_neighbours(y, angles), 0.0)
    waves = harmonics(angles, 1 if exact else 3)
    waves = waves if whole else np.column_stack([waves, (angles - angles.min()) % TURN])
    fit = np.linalg.lstsq(waves, places, rcond=1e-3)[0]
    shifts = places - waves @ fit
    if not insist and not (
        shifts.std() > max(_LEAST, 2 * noise) and (whole or _jitters(y, shifts, angles))
    ):
        return None
    if exact:
        beam = beam.replaced(center=float(fit[0]))
    elif not centred:
        with suppress(InputError):
            beam = beam.replaced(center=find_center(y, beam))
    if not (exact and noise < 0.1):
        shifts = _matched(y, Reprojection(beam, whole, _PIXELS), shifts)
    aligned = align_views(torch.from_numpy(y), shifts).numpy()
    if (
        not insist
        and verdict(*(of_reprojection(each, beam, whole, _PIXELS) for each in (y, aligned)))
        != Verdict.BETTER
    ):
        return None
    fit = np.linalg.lstsq(harmonics(angles, 1), shifts, rcond=None)[0]
    shifts = shifts - harmonics(angles, 1) @ fit
    return (shifts, float(beam.center) + fit[0]) if insist or shifts.std() > _LEAST else None


def _matched(y: np.ndarray, model: Reprojection, shifts: np.ndarray) -> np.ndarray:
    data, image, shifts, move = model.blurred(y), None, shifts / model.group, np.zeros(len(y))
    for _ in range(_ROUNDS * (1 if model.whole else 2)):
        aligned, seen = align_views(data, shifts), model.seen(shifts)
        image = CGLS(iterations=20 if image is None else 6, tol=0)(aligned, model.A, seen, image)
        views = model.A(image)
        slope = torch.gradient(views, dim=1)[0] * seen
        step = ((views - aligned) * slope).sum(1) / (slope.square().sum(1) + 1e-30)
        move = step.numpy().clip(-model.blur, model.blur) + 0.5 * move
        shifts = shifts + move
    return shifts * model.group


def _by_neighbours(y: np.ndarray, angles: np.ndarray) -> np.ndarray:
    from scipy.ndimage import gaussian_filter1d

    order = np.argsort((angles - angles.min()) % TURN, kind="stable")
    blur = max(1.5, y.shape[1] / 128)
    slopes = gaussian_filter1d(y[order], blur, axis=1, order=1, mode="nearest")
    slopes = (slopes - slopes.mean(1, keepdims=True)) * np.hanning(y.shape[1]) ** 0.25
    return np.r_[0, np.cumsum(_lags(slopes[1:], slopes[:-1], y.shape[1] // 6))][order.argsort()]


def _jitters(y: np.ndarray, shifts: np.ndarray, angles: np.ndarray) -> bool:
    """Whether the shifts bring each view markedly closer to its neighbours."""
    order = np.argsort((angles - angles.min()) % TURN, kind="stable")
    aligned, margin = align_views(torch.from_numpy(y), shifts).numpy(), y.shape[1] // 8
    before, after = (
        np.diff(coarse(each[order, margin:-margin]), 2, axis=0).var() for each in (y, aligned)
    )
    return bool(after < 0.7 * before)


def _lags(lines: np.ndarray, templates: np.ndarray, most: int) -> np.ndarray:
    """How far each line lies above its template, to a fraction of a sample."""
    size = 2 * lines.shape[-1]
    products = np.fft.irfft(np.fft.rfft(lines, size) * np.fft.rfft(templates, size).conj(), size)
    products = np.roll(products, most + 1, -1)[:, : 2 * most + 3]
    best = products[:, 1:-1].argmax(1)
    before, at, after = np.take_along_axis(products, best[:, None] + np.arange(3), 1).T
    return (
        best
        - most
        + ((after - before) / np.maximum(2 * (2 * at - before - after), 1e-30)).clip(-1, 1)
    )
