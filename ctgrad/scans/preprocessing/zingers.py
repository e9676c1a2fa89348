"""Zingers: bright spots in one frame, where a stray photon has hit the camera itself."""

import numpy as np

_SIGMAS = 5.0  # of the noise. Noise alone is that bright in one reading of three million.
_FAINTEST, _FAINTEST_IN_FLATS = 0.1, 0.03  # in line integrals
_WIDEST = 3  # bins
_REACH = 12  # bins that a feature of the object may move from one view to the next
_MAD = 1.4826  # the standard deviation of normal noise, over its median absolute value


def find_zingers(y: np.ndarray) -> np.ndarray:
    """Narrow dips in one row's line integrals `(views, bins)` that the next views do not have.

    A pore is a narrow dip too, but it shows close by in both neighbouring views. A gap between two
    objects goes on widening, and just before it closes it still shows in one of those views.
    """
    found, margin = np.zeros(y.shape, bool), _REACH + _WIDEST
    if len(y) < 32 or y.shape[1] <= margin:
        return found
    padded = np.pad(y, ((1, 1), (0, 0)), "reflect")
    in_time = (padded[:-2] + padded[2:]) / 2 - y
    few = y[:: max(1, len(y) // 64)]
    growth = np.exp(few[:, 1:-1].clip(0, 12) / 2)  # of Poisson noise after the logarithm
    noise = _MAD * np.median(np.abs(np.diff(few, 2)) / growth) / np.sqrt(6)
    views, bins = np.nonzero(in_time > max(_FAINTEST, 3 * noise))
    padded = np.pad(padded, ((0, 0), (margin, margin)), "reflect")
    near = padded[views[:, None] + 1, bins[:, None] + np.arange(margin - 6, margin + 7)]
    depth = np.minimum(near[:, 3:6].max(1), near[:, 7:10].max(1)) - near[:, 6]
    sigma = noise * np.exp((near[:, 6] + depth).clip(0, 12) / 2)
    widening = (near[:, 0] + near[:, 12] - near[:, 3] - near[:, 9]) / 2
    likely = (depth > np.maximum((_SIGMAS + 1) * sigma, _FAINTEST)) & (
        widening < depth / 4 + 2 * sigma
    )
    likely &= in_time[views, bins] > np.maximum(0.6 * depth, _SIGMAS * sigma)
    likely &= in_time[views, bins] < 4 * depth  # or a thin wire has just left this bin
    views, bins, depth = views[likely], bins[likely], depth[likely]
    columns = bins[:, None] + np.arange(2 * margin + 1)
    beside = np.stack([padded[views[:, None] + side, columns] for side in (0, 2)])
    dips = np.minimum(beside[..., : -2 * _WIDEST], beside[..., 2 * _WIDEST :])
    dips = dips - beside[..., _WIDEST:-_WIDEST]
    closing = dips[..., _REACH - 1 : _REACH + 2].max((0, -1)) > 0.7 * depth
    tracked = closing | (dips.max(-1).min(0) > depth / 3)
    texture = np.median(np.abs(np.diff(beside, 2)), -1).mean(0)
    at_end = (views == 0) | (views == len(y) - 1)  # these have one neighbour to go by
    lone = ~tracked & (depth > np.where(at_end, 8, 2.5) * texture)
    found[views[lone], bins[lone]] = True
    return found


def mean_without_zingers(frames: np.ndarray) -> np.ndarray:
    """The mean of flats or darks along the first axis, without what is far above their median."""
    if len(frames) < 3:
        return frames.mean(0, np.float64).astype(np.float32)
    middle = np.median(frames, 0)
    excess = frames - middle - np.median(frames - middle, -1, keepdims=True)
    spread = _MAD * np.median(np.abs(np.diff(excess, axis=0)), (0, -1))[..., None] / np.sqrt(2)
    hit = excess > np.maximum(8 * spread, _FAINTEST_IN_FLATS * np.abs(middle) + 4)
    return np.where(hit, middle, frames).mean(0, np.float64).astype(np.float32)
