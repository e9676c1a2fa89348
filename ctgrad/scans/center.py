"""The centre of rotation, from the fact that a line reads the same from both of its ends."""

import math
from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from ctgrad.errors import InputError
from ctgrad.geometry import Beam, ConeBeam, FanBeam, ParallelBeam

_TURN = 2 * math.pi
_VIEWS = 180  # at most this many views are compared with their opposites
_COARSE = 128  # bins at which the whole detector is searched
_SEAM = math.radians(3)  # the views within this angle of the seam are fitted by a line


def find_center(sinogram: Tensor | np.ndarray, beam: Beam) -> float:
    """The bin that the axis projects to. The beam's own `center` is ignored.

    Needs line integrals over half a turn or more, and an axis within the inner 90% of the detector.

    Args:
        sinogram: `(views, bins)`, or `(views, rows, bins)`, of which the middle rows are used.
    """
    data, opposites = _prepare(sinogram, beam)
    angles, step = opposites.angles, opposites.step
    if angles[-1] + 2.5 * step < math.pi:
        raise InputError(
            f"geometry.center=auto needs half a turn, and the views span "
            f"{math.degrees(angles[-1]):.4g}°. Check the angles, or give the centre as a number."
        )
    width = opposites.fan * data.shape[1]
    if angles[-1] + width < 1.1 * math.pi and width < 4 * step:
        return round(_by_seam(data, angles), 2)
    return round(opposites.search(data), 2)


def doubt_angles(sinogram: Tensor | np.ndarray, beam: Beam) -> list[str]:
    """Warnings for views that plainly span another arc than the beam's, or turn the other way."""
    data, opposites = _prepare(sinogram, beam)
    span, group = opposites.angles[-1], -(-data.shape[1] // 64)
    data = data[:, : data.shape[1] // group * group].reshape(len(data), -1, group).mean(2)
    opposites = replace(opposites, fan=opposites.fan * group)
    if len(data) < 32:
        return []
    if span < 1.1 * math.pi:
        whole = replace(opposites, angles=opposites.angles * _TURN / (span + opposites.step))
        # A round object agrees with itself at any angle, and so at 3/4 of the true one.
        if 5 * whole.least(data) < replace(whole, angles=whole.angles * 0.75).least(data):
            return ["warning: the views look like a full turn. If so, set geometry.arc_deg=360"]
    changes = np.diff(data, axis=0, append=data[:1]).var(1)
    if opposites.closed and changes[-1] > max(10 * changes[:-1].max(), 0.01 * data.var()):
        return [
            "warning: the last view does not lead back to the first, as it would in a full turn. "
            "Check geometry.arc_deg"
        ]
    backwards = replace(opposites, fan=-opposites.fan)
    if opposites.fan and span > 1.1 * math.pi and 2 * backwards.least(data) < opposites.least(data):
        return [
            "warning: opposite rays agree better if the scanner turns the other way. Change the "
            "sign of geometry.arc_deg, or of the angles"
        ]
    return []


def _prepare(sinogram: Tensor | np.ndarray, beam: Beam) -> tuple[np.ndarray, "_Opposites"]:
    """The views sorted from the end of the widest gap, without those that repeat an angle."""
    if not isinstance(beam, ParallelBeam | FanBeam | ConeBeam) or _field(beam, "pitch"):
        raise InputError("geometry.center=auto needs a circular scan: give the centre as a number")
    data = _middle_rows(torch.as_tensor(sinogram).detach(), beam)
    given = beam.angles.detach().cpu().double().numpy()
    angles = ((given - given.min()) % _TURN).round(6) % round(_TURN, 6)
    angles, kept = np.unique(angles, return_index=True)
    if len(angles) < 4:
        raise InputError("geometry.center=auto needs 4 views or more: give the centre as a number")
    gaps = np.diff(angles, append=_TURN)
    first = gaps.argmax() + 1 if gaps.max() > 1.5 * gaps[-1] else 0
    angles, data = (np.roll(angles, -first) - angles[first]) % _TURN, data[np.roll(kept, -first)]
    fan = _field(beam, "bin_size") / (_field(beam, "source_to_detector") or math.inf)
    return data, _Opposites(angles, fan, beam.kind == "curved")


def _field(beam: Beam, name: str) -> float:
    return float(torch.as_tensor(getattr(beam, name, None) or 0.0).detach())


def _middle_rows(sinogram: Tensor, beam: Beam) -> np.ndarray:
    shape = tuple(sinogram.shape)
    if len(shape) not in (2, 3) or (shape[0], shape[-1]) != (beam.views, beam.shape[-1]):
        raise InputError(f"the sinogram has shape {shape}, but the geometry needs {beam.shape}")
    if len(shape) == 3:
        whole = beam.ndim == 3 and shape == beam.shape
        middle = _field(beam, "center_row") if whole else (shape[1] - 1) / 2
        distance = (torch.arange(shape[1]) - min(max(middle, 0), shape[1] - 1)).abs()
        sinogram = sinogram[:, distance <= min(4, 0.5 + shape[1] / 32)].double().mean(1)
    data = sinogram.cpu().double().numpy()
    if not np.isfinite(data).all() or not np.ptp(data, axis=1).any() or shape[-1] < 8:
        raise InputError(
            "geometry.center=auto needs an object, 8 bins and no NaN in the middle rows: give the "
            "centre as a number"
        )
    return data / np.abs(data).max()


def _by_seam(data: np.ndarray, angles: np.ndarray) -> float:
    """For half a turn of parallel rays, which its mirror image completes to a full turn.

    The view at the seam is extrapolated from each end of the scan. One is the mirror image of the
    other, and the mismatch over the bins that they share is a sum of convolutions in the centre.
    """
    from scipy.ndimage import gaussian_filter1d

    bins, seam, ends = data.shape[1], (angles[-1] - math.pi) / 2, []
    for offsets in (angles - seam, angles - seam - math.pi):
        near = np.abs(offsets).argsort()[: max(2, (np.abs(offsets) < _SEAM).sum())]
        ends.append(np.polyfit(offsets[near], data[near], 1)[1])
    first, last = gaussian_filter1d(ends, max(1, bins / 100), axis=1, mode="nearest")
    ones = np.ones(bins)

    def mean(a: np.ndarray, b: np.ndarray = ones) -> np.ndarray:
        return np.convolve(a, b) / np.convolve(ones, ones)

    variance = mean(first**2) - mean(first) ** 2 + mean(last**2) - mean(last) ** 2
    mismatch = variance - 2 * (mean(first, last) - mean(first) * mean(last))
    floor = 1e-3 * data.var()  # air agrees with air at any centre
    inner = _inner(np.arange(len(mismatch)) / 2, bins)
    best = np.where(inner, (mismatch + floor) / (variance + floor), np.inf).argmin()
    before, at, after = np.pad(mismatch, 1, "edge")[best : best + 3]
    vertex = (before - after) / max(2 * (before + after - 2 * at), 1e-30)
    return float(best + np.clip(vertex, -1, 1)) / 2


@dataclass(frozen=True)
class _Opposites:
    """Compares the ray at angle θ and fan angle γ with the one at θ + π − 2γ and −γ.

    Attributes:
        fan: the angle of one bin as seen from the source; 0 for parallel rays.
    """

    angles: np.ndarray
    fan: float
    curved: bool

    @property
    def step(self) -> float:
        return self.angles[-1] / (len(self.angles) - 1)

    @property
    def closed(self) -> bool:
        """Whether the views make a full turn."""
        return _TURN - self.angles[-1] < 4 * self.step

    def search(self, data: np.ndarray) -> float:
        """Try the whole detector on a blurred sinogram, then ever closer on ever sharper ones."""
        from scipy.ndimage import gaussian_filter1d

        bins = data.shape[1]
        width = max(1.0, bins / _COARSE)
        centres = np.arange(0, bins, width / 2)
        centres = centres[_inner(centres, bins)]
        while True:
            blurred = gaussian_filter1d(data, max(width, 1.0), axis=1, mode="nearest")
            costs = [self._mismatch(blurred, centre, max(width, 1.0)) for centre in centres]
            best = float(centres[np.argmin(costs)])
            if not np.isfinite(min(costs)):
                raise InputError("no two rays of this scan are opposite: give geometry.center")
            if width < 0.1:
                return best
            centres, width = best + np.linspace(-width, width, 13), width / 3

    def least(self, data: np.ndarray) -> float:
        """The least mismatch for an axis in the middle half of a small detector."""
        from scipy.ndimage import gaussian_filter1d

        bins, blurred = data.shape[1], gaussian_filter1d(data, 1.0, axis=1, mode="nearest")
        centres = np.arange(bins / 4, bins * 3 / 4, 0.5)
        rough = centres[np.argmin([self._mismatch(blurred, centre, 2.0) for centre in centres])]
        return min(self._mismatch(blurred, rough + n / 16, 1.0) for n in range(-5, 6))

    def _mismatch(self, data: np.ndarray, centre: float, stride: float) -> float:
        """The squared difference of opposite rays, over their variance."""
        reach = min(centre, data.shape[1] - 1 - centre)
        views = np.arange(0, len(data), -(-len(data) // _VIEWS))[:, None]
        # Each view has its own phase, so that interpolation smooths noise alike at every centre.
        offsets = (np.arange(-reach // stride, reach / stride) + views * 0.618 % 1) * stride
        gamma = offsets * self.fan if self.curved else np.arctan(offsets * self.fan)
        opposite = (self.angles[views] + math.pi - 2 * gamma) % _TURN
        seen = ((opposite <= self.angles[-1]) | self.closed) & (np.abs(offsets) <= reach)
        if seen.sum() < 8:
            return math.inf
        position = np.interp(opposite[seen], np.append(self.angles, _TURN), range(len(data) + 1))
        here = _sample(data, np.broadcast_to(views, seen.shape)[seen], centre + offsets[seen])
        there = _sample(data, position, centre - offsets[seen])
        floor = 1e-4 * data[::8].var()  # air agrees with air at any centre
        return float((np.mean((here - there) ** 2) + floor) / (here.var() + there.var() + floor))


def _inner(centres: np.ndarray, bins: int) -> np.ndarray:
    return np.abs(centres - (bins - 1) / 2) <= 0.45 * bins


def _sample(data: np.ndarray, views: np.ndarray, bins: np.ndarray) -> np.ndarray:
    from scipy.ndimage import map_coordinates

    places = np.broadcast_arrays(views, bins.clip(0, data.shape[1] - 1))
    return map_coordinates(data, places, order=1, mode="grid-wrap")  # a full turn closes
