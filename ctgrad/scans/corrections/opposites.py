"""A line reads the same from both of its ends, if the geometry is right."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from ctgrad.errors import InputError
from ctgrad.geometry import Beam, ConeBeam, FanBeam, ParallelBeam

Read = Callable[[np.ndarray, range], np.ndarray]  # line integrals of rising views and of some rows
TURN = 2 * math.pi
_COARSE = 64  # bins at which angles are checked


@dataclass(frozen=True)
class Opposites:
    """Compares the ray at angle θ and fan angle γ with the one at θ + π − 2γ and −γ.

    Attributes:
        fan: the angle of one bin as seen from the source; 0 for parallel rays.
        helical: the data are two sinograms, of the rays that rise and of those that come down.
        most: the views that are compared with their opposites, at most.
    """

    angles: np.ndarray
    fan: float
    curved: bool
    helical: bool = False
    most: int = 180

    @property
    def step(self) -> float:
        return self.angles[-1] / (len(self.angles) - 1)

    @property
    def closed(self) -> bool:
        """Whether the views make a full turn."""
        return TURN - self.angles[-1] < 4 * self.step and not self.helical

    def least(self, data: np.ndarray) -> tuple[float, float]:
        """The least mismatch on a small detector, and the axis that has it."""
        bins, (centres, costs) = data.shape[1], self.everywhere(data)
        rough = centres[
            np.where(np.abs(centres - (bins - 1) / 2) < 0.4 * bins, costs, np.inf).argmin()
        ]
        few = replace(self, most=60)
        return min((few.mismatch(data, at, 1.0), at) for at in rough + np.arange(-2, 3) / 6)

    def everywhere(self, data: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Roughly the `mismatch` for an axis at every half bin, and those bins.

        Rebinned to parallel rays about any bin, a view is the mirror image of the one half a turn
        on. So the sums over the rays that the two share are convolutions.
        """
        pair, last = data if self.helical else (data, data), self.angles[-1]
        bins, turn = data.shape[-1], math.inf if self.helical else TURN
        gamma = (np.arange(bins) - (bins - 1) / 2) * self.fan
        start, stop = (0, TURN) if self.closed else (-gamma.max(), last - math.pi + gamma.max())
        angles, sides = np.linspace(start, stop, 48)[:, None] + gamma, []
        for each, angle in zip(pair, (angles, angles + math.pi), strict=True):
            angle = angle % turn if self.closed else angle
            seen = ((angle >= 0) & (angle <= last)) | self.closed
            position = np.interp(
                angle, np.append(self.angles, max(TURN, last)), range(len(each) + 1)
            )
            values = _sample(each, position, np.arange(bins))
            sides.append(np.fft.rfft([seen, seen * values, seen * values**2], 2 * bins))
        sums = np.fft.irfft(np.einsum("avk,bvk->abk", *sides))[..., :-1]
        means = sums / np.maximum(sums[0, 0], 1)
        squares, floor = means[2, 0] + means[0, 2], 1e-4 * pair[0][::8].var() + 1e-30
        costs = (squares - 2 * means[1, 1] + floor) / (
            squares - means[1, 0] ** 2 - means[0, 1] ** 2 + floor
        )
        return np.arange(len(costs)) / 2, np.where(sums[0, 0] > 31, costs, np.inf)

    def mismatch(self, data: np.ndarray, centre: float, stride: float) -> float:
        """The squared difference of opposite rays, over their variance."""
        data, other = data if self.helical else (data, data)
        reach, last = min(centre, data.shape[1] - 1 - centre), self.angles[-1]
        views = np.arange(len(data))
        if not self.closed:  # only these have an opposite
            widest = 2 * abs(self.fan) * reach
            views = views[
                (self.angles < last - math.pi + widest) | (self.angles > math.pi - widest)
            ]
        views = views[:: max(1, -(-len(views) // self.most)), None]
        # Each view has its own phase, so that interpolation smooths noise alike at every centre.
        offsets = (np.arange(-reach // stride, reach / stride) + views * 0.618 % 1) * stride
        gamma = offsets * self.fan if self.curved else np.arctan(offsets * self.fan)
        opposite = (self.angles[views] + math.pi - 2 * gamma) % (math.inf if self.helical else TURN)
        seen = ((opposite <= last) | self.closed) & (np.abs(offsets) <= reach)
        if seen.sum() < 8:
            return math.inf
        position = np.interp(
            opposite[seen], np.append(self.angles, max(TURN, last)), range(len(data) + 1)
        )
        here = _sample(data, np.broadcast_to(views, seen.shape)[seen], centre + offsets[seen])
        there = _sample(other, position, centre - offsets[seen])
        floor = 1e-4 * data[::8].var()  # air agrees with air at any centre
        return float((np.mean((here - there) ** 2) + floor) / (here.var() + there.var() + floor))


def pair_up(sinogram: Tensor | np.ndarray, beam: Beam) -> tuple[np.ndarray, Opposites]:
    """The middle rows of the `sorted_views`."""
    (order, angles), data = sorted_views(beam), middle_rows(sinogram, beam)
    fan = _field(beam, "bin_size") / (_field(beam, "source_to_detector") or math.inf)
    return data[order], Opposites(angles, fan, beam.kind == "curved")


def sorted_views(beam: Beam) -> tuple[np.ndarray, np.ndarray]:
    """The views from the end of the widest gap on, without repeats, and their angles from there."""
    if not isinstance(beam, ParallelBeam | FanBeam | ConeBeam) or _field(beam, "pitch"):
        raise InputError("geometry.center=auto needs a circular scan: give the centre as a number")
    given = beam.angles.detach().cpu().double().numpy()
    angles = ((given - given.min()) % TURN).round(6) % round(TURN, 6)
    angles, kept = np.unique(angles, return_index=True)
    if len(angles) < 4:
        raise InputError("geometry.center=auto needs 4 views or more: give the centre as a number")
    gaps = np.diff(angles, append=TURN)
    first = gaps.argmax() + 1 if gaps.max() > 1.5 * gaps[-1] else 0
    return np.roll(kept, -first), (np.roll(angles, -first) - angles[first % len(angles)]) % TURN


def coarse(y: np.ndarray) -> np.ndarray:
    """`(views, bins)`, blurred and in 64 to 127 bins."""
    from scipy.ndimage import gaussian_filter1d

    group = max(1, y.shape[1] // _COARSE)
    merged = y[:, : y.shape[1] // group * group].reshape(len(y), -1, group).mean(2)
    return gaussian_filter1d(merged, 1.0, axis=1, mode="nearest")


def _field(beam: Beam, name: str) -> float:
    return float(torch.as_tensor(getattr(beam, name, None) or 0.0).detach())


def middle_rows(sinogram: Tensor | np.ndarray, beam: Beam) -> np.ndarray:
    """`(views, bins)` in float64, scaled to at most 1."""
    sinogram = torch.as_tensor(sinogram).detach()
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


def _sample(data: np.ndarray, views: np.ndarray, bins: np.ndarray) -> np.ndarray:
    """Bilinear, and around a full turn."""
    bins, width, flat = bins.clip(0, data.shape[1] - 1.000001), data.shape[1], data.ravel()
    view, column = views.astype(int), bins.astype(int)
    lines = []
    for start in (
        (view + n) % len(data) * width + column for n in range(1 + (views.dtype.kind == "f"))
    ):
        lines.append(flat[start] + (flat[start + 1] - flat[start]) * (bins - column))
    return lines[0] + (lines[-1] - lines[0]) * (views - view)
