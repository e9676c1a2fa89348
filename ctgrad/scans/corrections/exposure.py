"""Views whose exposure is not that of the flats.

Another exposure adds a constant to all line integrals of a view. Air shows that constant. Where no
air is in sight, a sudden change from one view to the next does.
"""

import math
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ctgrad.operators.filters import noise_level
from ctgrad.scans.corrections.base import Block, Correction, Finding
from ctgrad.scans.corrections.consistency import Misfit, Verdict, verdict

_NOTABLE = 0.005  # of the object's line integrals: a smaller offset is left alone


class Air(NamedTuple):
    levels: np.ndarray  # what air reads in each view, or NaN where none is in sight
    noise: float  # of one such level
    sigma: float  # of one reading
    holder: bool  # whether both ends slope alike, as inside a wide tube around the axis


class Exposure(Correction):
    key = "data.exposure"

    def detect(self) -> Finding | None:
        sample, keys = self.sample, self.sample.keys
        free = keys["data.air"] in ("auto", "flats", "edges") and keys["data.bin_rows"]
        if self.asked is not True and not (free and (self.asked or sample.measured)):
            return None
        offsets = np.zeros(sample.scan.shape[0], np.float32)
        offsets[sample.views] = self._offsets(sample.y.nan_to_num(0, 0, 0).numpy())
        if not offsets.any():
            return None
        low, high = offsets[sample.views].min(), offsets[sample.views].max()
        evidence = f"air read {low:.5g} to {high:.5g}, which is subtracted"
        if sample.measured:
            dim, bright = np.exp(-np.clip([high, low], -50, 50))
            evidence = f"evened out exposures of {dim:.3g} to {bright:.3g} times that of air"
        return self.found(True, evidence, offsets)

    def apply(self, finding: Finding, block: Block) -> Tensor:
        return block.y.sub_(torch.from_numpy(finding.measured[block.views, None, None]).to(block.y))

    def _offsets(self, y: np.ndarray) -> np.ndarray:
        """The first proposal that the views' sums bear out. A plate taken for air fails that."""
        smooth, sums = _smoothed(y), y.mean((1, 2), np.float64)
        span = float(np.median(np.ptp(smooth, axis=2).max(1)))
        if len(y) < 8 or y.shape[2] < 24 or not span > 0:
            return np.zeros(len(y))
        air, measured = _find_air(y, smooth, span), self.sample.measured
        # The logarithm of few counts is too high by their variance.
        least = _NOTABLE * span + air.sigma**2 if measured else 4 * _NOTABLE * span

        def judged(offsets: np.ndarray, order: int = 0) -> Verdict:
            spreads = (np.diff(each, order).var() for each in (sums, sums - offsets))
            return verdict(*(Misfit(each, floor=least**2 / 4) for each in spreads))

        views, seen = np.arange(len(y)), np.isfinite(air.levels)
        if shown := seen.mean() >= 0.5:
            levels = np.interp(views, views[seen], air.levels[seen])
            jumps = _denoised(levels, air.noise, least) - _denoised(levels, np.inf, least)
        else:
            levels, jumps = y[..., [0, -1]].mean(1).min(1), _by_jumps(smooth, 2 * least)
        jumps *= judged(jumps, 1) == Verdict.BETTER
        sums, slow = sums - jumps, _denoised(levels - jumps, np.inf, least)
        if judged(slow) == Verdict.BETTER and not self._may_be_a_plate(slow, least):
            return jumps + slow
        if shown and not air.holder:
            time = np.linspace(-1, 1, len(y))
            early, late = (np.median(half) for half in np.array_split(levels - jumps, 2))
            trend = (late - early) * time * (judged((late - early) * time) != Verdict.WORSE)
            steady = np.median(levels - jumps - trend) + trend
            if np.median(np.abs(levels - jumps - steady)) < least + 2 * air.noise:
                return jumps + steady * (np.abs(steady).max() > least + 4 * air.noise)
        if self.sample.keys.get("data.scatter"):  # its glow is brighter than the open beam
            return jumps
        # Nothing else is brighter than the open beam, so the brightest part of a view bounds it.
        lowest = np.quantile(smooth.min((1, 2)) - jumps, 0.05) + air.sigma / math.sqrt(_width(y))
        return jumps + (lowest if lowest < -4 * (least + air.sigma) else 0)

    def _may_be_a_plate(self, offsets: np.ndarray, least: float) -> bool:
        """One that never turns edge on covers every view evenly, and most where it is tilted."""
        angles = self.sample.geometry.get("angles", 0)
        limited = np.ndim(angles) == 1 and np.ptp(angles) < 0.95 * math.pi
        return bool(limited and offsets.min() > least)


def _denoised(levels: np.ndarray, noise: float, least: float) -> np.ndarray:
    """A smooth curve through the levels, and those that lie far from it as they are."""
    from scipy.ndimage import median_filter
    from scipy.signal import savgol_filter

    middle = median_filter(levels, 5, mode="nearest")
    near = np.abs(levels - middle) < 4 * float(noise_level(levels))
    slow = savgol_filter(np.where(near, levels, middle), max(7, len(levels) // 5 | 1), 4)
    rest = np.abs(levels - slow)
    return np.where(
        (np.median(rest) > 1.5 * noise + least / 3) | (rest > 4 * noise + least), levels, slow
    )


def _find_air(y: np.ndarray, smooth: np.ndarray, span: float) -> Air:
    """Air is level, lower than the rest of a view, and the same at both ends of the detector."""
    half, wide = max(2, y.shape[2] // 64), max(3, y.shape[2] // 24)
    ends = np.stack([y[..., : 2 * half], y[..., : -2 * half - 1 : -1]]).astype(float)  # inwards
    levels, rises = ends.mean(-1), ends[..., half:].mean(-1) - ends[..., :half].mean(-1)
    sigma = float(noise_level(ends.swapaxes(1, 2), 2).min())
    noise, step = sigma / np.sqrt(2 * half), max(1, len(y) // 128)
    profile = (
        np.median(y[::step] - levels[0, ::step, :, None], 0) + np.median(levels[0], 0)[:, None]
    )
    rough = float(noise_level(profile))
    inwards = (
        np.stack([profile, profile[:, ::-1]])[..., : 6 * wide].reshape(2, -1, 6, wide).mean(-1)
    )
    rise, further, usual = np.median(rises, 1), inwards[..., 1] - inwards[..., 0], inwards[..., 0]
    foot = (rise + 2 * rough) / half < 0.4 * further / wide  # where the object starts
    shows = (np.abs(rise) <= 0.02 * span + noise / 2) & (
        foot | (np.abs(further) < 0.01 * span + 2 * rough)
    )
    shows &= np.median(levels - smooth.min(2), 1) < 0.05 * span + 5 * noise
    shows &= usual < usual.min() + 0.05 * span + 2 * noise
    apart = levels[0] - levels[1]
    wander = np.median(np.abs(apart - np.median(apart, 0)), 0)
    shows &= ~(shows.all(0) & (wander > 2 * noise + 0.01 * span))
    clear = shows[:, None] & (np.abs(rises) < 8 * noise + 0.02 * span)
    clear &= (
        levels
        < np.where(clear, levels, np.inf).min((0, 2), keepdims=True) + 8 * noise + 0.05 * span
    )
    counts = clear.sum((0, 2))
    found = np.where(counts, (levels * clear).sum((0, 2)) / np.maximum(counts, 1), np.nan)
    fall = usual.mean(0) - inwards.mean(0).min(1)
    falls = fall > 0.02 * usual.mean(0) + 2 * rough / np.sqrt(wide)
    holder = (falls & (np.abs(usual[0] - usual[1]) < fall / 2 + 3 * rough)).all()
    return Air(
        found, noise / np.sqrt(max(1, np.median(counts))), sigma, bool(holder and usual.min() > 0)
    )


def _by_jumps(smooth: np.ndarray, least: float) -> np.ndarray:
    """An object changes some bins from one view to the next, and exposure changes all alike."""
    from scipy.ndimage import median_filter
    from scipy.signal import savgol_filter

    changes = np.diff(smooth[..., :: _width(smooth)], axis=0).reshape(len(smooth) - 1, -1)
    common = np.median(changes, 1)
    spread = np.median(np.abs(changes - common[:, None]), 1)
    jumps = common - median_filter(common, 9, mode="mirror")
    sudden = np.abs(jumps) > np.maximum(least, 2 * spread)
    if sudden.mean() > 0.2 and len(smooth) >= 32:  # the source flickers
        total = np.r_[0, np.cumsum(common)]
        return total - savgol_filter(total, len(smooth) // 6 | 1, 2)
    total = np.r_[0, np.cumsum(jumps * sudden)]
    total -= np.median(total)
    return total * (np.abs(total) > least)


def _width(y: np.ndarray) -> int:
    return max(3, y.shape[-1] // 64)


def _smoothed(y: np.ndarray) -> np.ndarray:
    from scipy.ndimage import uniform_filter1d

    return uniform_filter1d(y, _width(y), axis=-1)
