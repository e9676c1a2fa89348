"""Shifts of the object from view to view, by projection matching.

The first estimate is from the centre of mass, or from neighbouring views if the object is wider
than the detector. Then a coarse image is fitted to the aligned views, and each view is moved onto
its reprojection, in turns.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from ctgrad.analytic.truncation import truncated_sides
from ctgrad.geometry import Beam, FanBeam, Grid, ParallelBeam
from ctgrad.operators.projector import Projector
from ctgrad.scans.calibration.opposites import FEWEST_VIEWS, TURN, coarse, middle_rows
from ctgrad.scans.resampling import align_views
from ctgrad.solvers.cgls import CGLS

_LEAST = 0.25  # bins rms: smaller shifts are left alone
_ROUNDS = 12
_EXPLAINED = 0.6  # shifts must lower the image's misfit to this share, or they are something else


class Shifts(NamedTuple):
    across: np.ndarray  # in bins, with a mean of 0
    center: float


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
    found = measure_shifts(middle_rows(sinogram, beam), beam, force=False)
    return np.zeros(beam.views) if found is None else found.across


def measure_shifts(y: np.ndarray, beam: Beam, force: bool) -> Shifts | None:
    """From `(views, bins)`. None for a steady scan, unless with `force`."""
    own: Any = beam
    angles, center = own.angles.detach().double().numpy(), float(own.center)
    if len(y) < FEWEST_VIEWS // 2:
        return None
    whole = not any(truncated_sides(torch.from_numpy(y)))
    waves = _waves(angles, 1 if beam.kind == "parallel" and whole else 3)
    if whole:
        places, noise = mass_centres(y)
    else:
        places, noise = _by_neighbours(y, angles), 0.0
        waves = np.column_stack([waves, (angles - angles.min()) % TURN])
    fit = np.linalg.lstsq(waves, places, rcond=1e-3)[0]
    shifts = places - waves @ fit
    if not force and not shifts.std() > max(_LEAST, 2 * noise):
        return None
    if not (force or whole or _jitters(y, shifts, angles)):
        return None
    start = fit[0] - center if whole and beam.kind == "parallel" else 0.0
    match = _matcher(y, beam, whole)
    steady, matched = (
        match(np.zeros(len(y)), 0)[1],
        match(shifts + start, _ROUNDS * (1 if whole else 2)),
    )
    if not force and not matched[1] < _EXPLAINED * steady:
        return None
    if whole and beam.kind == "parallel" and noise < 0.1:  # the centre of mass is then exact
        matched = shifts + start, 0.0
    waves = _waves(angles, 1)
    fit = np.linalg.lstsq(waves, matched[0], rcond=None)[0]
    shifts = matched[0] - waves @ fit
    return Shifts(shifts, center + fit[0]) if force or shifts.std() > _LEAST else None


def measure_rises(sums: np.ndarray, beam: Beam) -> np.ndarray | None:
    """Shifts along the axis, from the sums `(views, rows)` over the bins, which turning keeps."""
    from scipy.ndimage import gaussian_filter1d

    slopes = gaussian_filter1d(sums.astype(float), 1.0, axis=1, order=1, mode="nearest")
    rises, before = np.zeros(len(sums)), slopes.var(0).mean()
    moved = slopes
    for template in (slopes[len(slopes) // 2], None, None):
        template = np.median(moved, 0) if template is None else template
        rises = _lags(slopes, template, sums.shape[1] // 4)
        waves = _waves(vars(beam)["angles"].detach().numpy(), 0 if beam.kind == "parallel" else 2)
        rises -= waves @ np.linalg.lstsq(waves, rises, rcond=1e-3)[0]
        moved = align_views(torch.from_numpy(slopes), rises).numpy()
    better = moved.var(0).mean() < 0.4 * before and before > 1e-3 * slopes.var()
    return rises if better and rises.std() > _LEAST else None


def mass_centres(y: np.ndarray) -> tuple[np.ndarray, float]:
    """The centre of mass of each view, and the noise of one."""
    bins, mass = np.arange(y.shape[1]), np.maximum(y.sum(1), 1e-30)
    sigma = np.sqrt(np.mean(np.minimum(np.diff(y, 2) ** 2, 9 * np.median(np.diff(y, 2) ** 2))) / 6)
    return y @ bins / mass, float(sigma * np.sqrt(len(bins) ** 3 / 12) / np.median(mass))


def without_jitter(y: np.ndarray) -> np.ndarray | None:
    """The views, shifted until their centre of mass moves smoothly. None if it does already.

    This needs no angles. Opposite views that jitter disagree, and half a turn can seem to fit
    better.
    """
    (centres, noise), views = mass_centres(y), np.arange(len(y))
    if not np.isfinite(centres).all() or np.abs(centres).max() > y.shape[1]:
        return None
    jitter = centres - np.polynomial.Chebyshev.fit(views, centres, 10)(views)
    if np.median(np.abs(np.diff(jitter))) < max(0.3, 3 * noise):
        return None
    return align_views(torch.from_numpy(y), jitter).numpy()


def _matcher(
    y: np.ndarray, beam: Beam, whole: bool
) -> Callable[[np.ndarray, int], tuple[np.ndarray, float]]:
    """A function from shifts and a count of rounds to better shifts and the misfit that is left."""
    from scipy.ndimage import gaussian_filter1d

    own: Any = beam
    group = max(1, y.shape[1] // 128)
    bins = y.shape[1] // group
    keys = {"bins": bins, "bin_size": float(own.bin_size) * group}
    keys["center"] = (float(own.center) - (group - 1) / 2) / group
    small: Beam = ParallelBeam(own.angles.detach(), **keys)  # type: ignore[arg-type]
    if beam.kind != "parallel":
        distances = float(own.source_to_axis), float(own.source_to_detector)
        small = FanBeam(
            own.angles.detach(),
            bins,
            keys["bin_size"],
            *distances,
            keys["center"],
            beam.kind == "curved",
        )
    width = small.default_grid().extent[0]
    pixels = int(min(bins / 2, 0.45 * len(y), 64))  # few enough that the views overdetermine them
    wide = width if whole else 2 * width
    wide = wide if beam.kind == "parallel" else min(wide, 1.4 * float(own.source_to_axis))
    A = Projector(small, Grid((round(pixels * wide / width),) * 2, width / pixels))
    blur = width / pixels / small.resolution()[0]
    data = y[:, : bins * group].reshape(len(y), bins, group).mean(2)
    data = gaussian_filter1d(data, 0.8 * blur, axis=1, mode="nearest")

    def match(shifts: np.ndarray, rounds: int) -> tuple[np.ndarray, float]:
        image, shifts, move = torch.zeros(A.grid.shape), shifts / group, np.zeros(len(y))
        for round_ in range(rounds + 1):
            aligned = align_views(torch.from_numpy(data).float(), shifts)
            places = np.arange(bins) + shifts[:, None]
            seen = whole | ((places > 2 * blur) & (places < bins - 1 - 2 * blur))
            solver = CGLS(iterations=6 if round_ else 20, tol=0)
            image = solver(aligned, A, torch.from_numpy(seen).float(), image)
            model = A(image).numpy()
            misfit, slope = (aligned.numpy() - model) * seen, np.gradient(model, axis=1) * seen
            step = -(misfit * slope).sum(1) / (np.square(slope).sum(1) + 1e-30)
            move = step.clip(-blur, blur) + 0.5 * move
            shifts = shifts + move * (round_ < rounds)
        return shifts * group, math.sqrt(np.square(misfit).mean())

    return match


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


def _waves(angles: np.ndarray, order: int) -> np.ndarray:
    harmonics = angles[:, None] * np.arange(1, order + 1)
    return np.column_stack([np.ones(len(angles)), np.cos(harmonics), np.sin(harmonics)])
