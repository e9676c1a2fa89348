"""Stripes in one row's line integrals `(views, bins)`, which become ring artifacts.

A tube or a wire on the axis makes stripes too, but each has its mirror image across the axis. Those
are kept. Nothing here looks at another row, so slabs give the same result as the whole stack.
"""

import functools
from collections.abc import Iterator, Sequence

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from ctgrad.scans.preprocessing.defects import median_along_bins

_WIDTHS = (1, 2, 3, 4, 6, 8, 11, 15, 20, 27, 36, 48)  # bins, up to an eighth of the detector
_THIRD = 0.385  # three tenths of standard normal noise are smaller than this
_PERIODS = 12  # that the scan is cut into
_CLEAR = 7.0  # a stripe's height, over the roughness on both sides of it
_FAINTEST = 0.003  # of the row's range
_ROUGHEST = 0.23  # of a partial stripe's height: the roughness beside it in a single view
_MOST_TRIED = 30  # places in a row, for each kind of stripe


def has_stripes(y: np.ndarray, flat_noise: float = 0.0) -> bool:
    """Whether most bins are off from their neighbours by an amount that lasts through the scan.

    The halves of the scan then agree on the offsets. Noise does not agree, and a cylinder on the
    axis offsets only the bins at its edges. The noise of the mean flat is no fault of the detector.
    """
    if len(y) < 16 or y.shape[-1] < 32:
        return False
    halves = np.stack([np.median(half, 0) for half in np.array_split(y, 2)])
    first, second = np.diff(halves, 4)  # blind to the object's slope and curvature
    lasting, passing = (
        np.percentile(np.abs(first + sign * second), 30) / _THIRD for sign in (1, -1)
    )
    uneven = (first + second) - (first + second)[
        ..., ::-1
    ]  # a centred tube is its own mirror image
    lasting = min(lasting, np.percentile(np.abs(uneven), 30) / _THIRD)
    expected = 2 * np.sqrt(70) * flat_noise  # in the sum of two fourth differences
    margin = 1.5 + 16 / np.sqrt(first.size)  # in a few bins, the halves can agree by chance
    return bool(lasting > max(np.hypot(margin * passing, 2 * expected), 6e-3))


def sorted_filter(y: np.ndarray, width: int, centers: Sequence[float]) -> np.ndarray:
    """Sort each bin's readings, take the median across bins, and undo the sorting.

    Neighbouring bins see nearly the same values in a scan, in another order. This is the sorting
    method of Vo, Atwood and Drakopoulos (Optics Express 26, 2018).
    """
    from scipy.ndimage import binary_dilation

    by_bin = np.ascontiguousarray(y.T)  # sorting is far quicker along the last axis
    order = np.argsort(by_bin, axis=1)
    ranked = np.take_along_axis(by_bin, order, 1)
    smooth = median_along_bins(ranked.T, width).T
    removed = (ranked - smooth).mean(1)
    usual = np.median(np.abs(np.diff(ranked.mean(1), 2)))
    real = (np.abs(removed) > 3 * usual) & _mirrored(removed, centers, 1)
    real = binary_dilation(real)
    result = np.empty_like(by_bin)
    np.put_along_axis(result, order, np.where(real[:, None], ranked, smooth), 1)
    return result.T


def isolated_stripes(y: np.ndarray, centers: Sequence[float]) -> Iterator[tuple[slice, np.ndarray]]:
    """The bins and the offsets of stripes that stand alone: narrow or wide, lasting or partial.

    A parabola through the bins on both sides says what a run of bins should read.
    """
    views, bins = y.shape
    if views < 2 * _PERIODS or bins < 32:
        return
    periods = np.stack([np.median(part, 0) for part in np.array_split(y, _PERIODS)]).astype(float)
    taken = np.zeros(bins, bool)
    for run, shape in list(_between_edges(periods, centers)):
        periods[:, run] -= shape
        taken[run] = True
        yield run, np.broadcast_to(shape, (views, len(shape)))
    lasting = np.r_[0, np.cumsum(np.median(np.diff(periods), 0))]  # without edges that move
    profiles = np.vstack([lasting, (periods[1:] + periods[:-1]) / 2])
    noise = np.median(np.abs(np.diff(profiles, 2)), 1, keepdims=True) / 1.65
    least = _FAINTEST * np.ptp(periods)
    places: tuple[list, list] = [], []  # of lasting stripes, and of partial ones
    for width in (each for each in _WIDTHS if each <= bins / 8):
        inside, misfit = _bridge(sliding_window_view(profiles, width + 2 * _flank(width), 1), width)
        heights = inside.mean(-1)
        scores = np.abs(heights) / (np.maximum(misfit, noise) + least / _CLEAR + 1e-30)
        padded = np.pad(heights, ((0, 0), (_flank(width) + width // 2, bins)))[:, :bins]
        for which, start in np.argwhere(scores > _CLEAR):
            middle = start + _flank(width) + width // 2
            if not _mirrored(padded[which], centers, 3 + width // 2, middle):
                rank = scores[which, start] * np.sqrt(width)
                places[int(which > 0)].append((rank, start, width, inside[which, start]))
    for follow, found in zip((_lasting, _partial), places, strict=True):
        tried = 0
        for _, start, width, shape in sorted(found, key=lambda each: -each[0]):
            run = slice(start + _flank(width), start + _flank(width) + width)
            if taken[run].any() or (tried := tried + 1) > _MOST_TRIED + taken.sum():
                continue
            around = y[:, start : run.stop + _flank(width)]
            if width > 3 and _is_rim(around, _flank(width), float(np.ptp(periods))):
                continue
            inside, misfit = _bridge(around, width)
            strength = follow(inside @ shape / (shape @ shape), misfit / np.abs(shape).max(), width)
            if strength is not None:
                taken[max(0, run.start - 1) : run.stop + 1] = True
                yield run, strength[:, None] * shape


def likely_centers(y: np.ndarray) -> list[float]:
    """Where the axis is, from the centre of mass, if the scan is a full turn or if it is half."""
    mass = (y - y.min(1, keepdims=True)).astype(np.float64) + 1e-12
    places = mass @ np.arange(y.shape[1]) / mass.sum(1)
    return [float(places.mean()), float(places[[0, -1]].mean()), (y.shape[1] - 1) / 2]


def _between_edges(
    periods: np.ndarray, centers: Sequence[float]
) -> Iterator[tuple[slice, np.ndarray]]:
    """Wide stripes with sharp edges: a step in every period, and further on the same step back."""
    from scipy.ndimage import label

    slopes = np.diff(periods)
    each = slopes - median_along_bins(slopes, 7)
    steps = np.median(each, 0)
    least = max(2 * _CLEAR * np.median(np.abs(np.diff(steps))), _FAINTEST * np.ptp(periods))
    steady = np.percentile(np.abs(each - steps), 60, axis=0) < 0.35 * np.abs(steps)
    sharp = (np.abs(steps) > least) & steady
    across = np.rint(2 * np.array(centers)[:, None] - 1 + np.arange(-2, 3)).astype(int).ravel()
    labels, count = label(sharp)
    edges = [np.flatnonzero(labels == n + 1) for n in range(count)]
    heights = [steps[edge].sum() for edge in edges]

    def mirrored(edge: np.ndarray, height: float) -> bool:
        places = (across - edge[:, None]).clip(0, len(steps) - 1)
        return bool((-steps[places] / height).max() > 0.5 / len(edge))

    while len(edges) > 1:
        first, height = edges.pop(0), heights.pop(0)
        closing = np.abs(np.array(heights) / (height or np.inf) + 1) < 0.35
        last = edges[closing.argmax()]
        run = slice(first[0] + 1, last[-1] + 1)
        fitting = closing.any() and 3 < run.stop - run.start <= len(steps) / 4
        if fitting and not (mirrored(first, height) and mirrored(last, -height)):
            own = np.isin(np.arange(first[0], run.stop), np.r_[first, last])
            rise = np.cumsum(steps[first[0] : run.stop] * own)
            yield run, (rise - np.linspace(0, rise[-1], len(rise)))[:-1]
            del edges[closing.argmax()], heights[closing.argmax()]


def _is_rim(around: np.ndarray, flank: int, scale: float) -> bool:
    """Whether air lies on one side only. No parabola bridges the corner where an object ends."""
    air, matter = sorted(abs(np.median(side)) for side in (around[:, :flank], around[:, -flank:]))
    return bool(air < 0.02 * scale < matter / 4)


def _lasting(strength: np.ndarray, misfit: np.ndarray, width: int) -> np.ndarray | None:
    """The stripe's share of its usual height in each view, if it is there nearly throughout."""
    from scipy.ndimage import median_filter

    each = np.array([np.median(part) for part in np.array_split(strength, _PERIODS)])
    if (np.abs(each - 1) < 0.4).mean() < 0.8:
        return None
    return np.ones(len(strength)) if width > 3 else median_filter(strength, len(strength) // 4 | 1)


def _partial(strength: np.ndarray, misfit: np.ndarray, width: int) -> np.ndarray | None:
    """Likewise, if it comes and goes at once. A small object would pass through the bins beside."""
    from scipy.ndimage import median_filter

    views, span = len(strength), max(4, len(strength) // 40)
    smooth = median_filter(strength, 2 * span + 1, mode="mirror")
    on = smooth > 0.5
    switches = np.flatnonzero(np.diff(on)) + 1
    if views < 48 or on.mean() < 0.1 or not 0 < len(switches) <= 6 or np.median(misfit) > _ROUGHEST:
        return None
    rough = np.median(misfit[on])
    for at in switches:
        sides = slice(max(0, at - 3), at), slice(at, at + 3)
        jump = abs(np.median(strength[sides[0]]) - np.median(strength[sides[1]]))
        near = slice(max(0, at - 2 * span), at + 2 * span)
        steady = np.median(np.abs(strength[near] - on[near])) < 0.15 + rough
        if not (
            0.7 < jump < 1.4 and steady and np.median(misfit[near][~on[near]]) < 0.03 + 1.5 * rough
        ):
            return None
    steps = on * np.median(strength[on])
    return steps if np.median(np.abs(smooth - steps)) < 0.15 else None  # an object's bump wanders


def _mirrored(
    heights: np.ndarray, centers: Sequence[float], reach: int, at: int | None = None
) -> np.ndarray:
    """Whether a bump of the same sign and a like height lies across one of the `centers`."""
    bins = np.arange(len(heights)) if at is None else np.array(at)
    across = np.rint(2 * np.array(centers)[:, None] + np.arange(-reach, reach + 1)).ravel()
    places = across.astype(int) - bins[..., None]
    seen = (places >= 0) & (places < len(heights))
    opposite = heights[places.clip(0, len(heights) - 1)] * seen * np.sign(heights[bins])[..., None]
    return opposite.max(-1) > 0.35 * np.abs(heights[bins])


def _bridge(windows: np.ndarray, width: int) -> tuple[np.ndarray, np.ndarray]:
    """What the middle bins read above a parabola through the others, and how far those are off."""
    flank = _flank(width)
    rest = windows @ _above_parabola(width)
    squares = np.square(rest[..., :flank]).sum(-1) + np.square(rest[..., -flank:]).sum(-1)
    return rest[..., flank:-flank], np.sqrt(squares / (2 * flank - 3))


@functools.cache
def _above_parabola(width: int) -> np.ndarray:
    flank = _flank(width)
    basis = np.vander(np.linspace(-1, 1, width + 2 * flank), 3)
    outer = np.r_[np.ones(flank), np.zeros(width), np.ones(flank)]
    return np.eye(len(basis)) - (basis @ np.linalg.pinv(basis * outer[:, None])).T


def _flank(width: int) -> int:
    return max(5, 2 * width // 3)
