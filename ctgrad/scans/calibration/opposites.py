"""A line reads the same from both of its ends, if the geometry is right."""

import math
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from ctgrad.errors import InputError
from ctgrad.geometry import Beam, ConeBeam, FanBeam, ParallelBeam

TURN = 2 * math.pi
_VIEWS = 180  # at most this many views are compared with their opposites


@dataclass(frozen=True)
class Opposites:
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
        return TURN - self.angles[-1] < 4 * self.step

    def least(self, data: np.ndarray) -> float:
        """The least mismatch for an axis in the middle half of a small detector."""
        from scipy.ndimage import gaussian_filter1d

        bins, blurred = data.shape[1], gaussian_filter1d(data, 1.0, axis=1, mode="nearest")
        centres = np.arange(bins / 4, bins * 3 / 4, 0.5)
        rough = centres[np.argmin([self.mismatch(blurred, centre, 2.0) for centre in centres])]
        return min(self.mismatch(blurred, rough + n / 16, 1.0) for n in range(-5, 6))

    def mismatch(self, data: np.ndarray, centre: float, stride: float) -> float:
        """The squared difference of opposite rays, over their variance."""
        reach = min(centre, data.shape[1] - 1 - centre)
        views = np.arange(0, len(data), -(-len(data) // _VIEWS))[:, None]
        # Each view has its own phase, so that interpolation smooths noise alike at every centre.
        offsets = (np.arange(-reach // stride, reach / stride) + views * 0.618 % 1) * stride
        gamma = offsets * self.fan if self.curved else np.arctan(offsets * self.fan)
        opposite = (self.angles[views] + math.pi - 2 * gamma) % TURN
        seen = ((opposite <= self.angles[-1]) | self.closed) & (np.abs(offsets) <= reach)
        if seen.sum() < 8:
            return math.inf
        position = np.interp(opposite[seen], np.append(self.angles, TURN), range(len(data) + 1))
        here = _sample(data, np.broadcast_to(views, seen.shape)[seen], centre + offsets[seen])
        there = _sample(data, position, centre - offsets[seen])
        floor = 1e-4 * data[::8].var()  # air agrees with air at any centre
        return float((np.mean((here - there) ** 2) + floor) / (here.var() + there.var() + floor))


def pair_up(sinogram: Tensor | np.ndarray, beam: Beam) -> tuple[np.ndarray, Opposites]:
    """The views sorted from the end of the widest gap, without those that repeat an angle."""
    if not isinstance(beam, ParallelBeam | FanBeam | ConeBeam) or _field(beam, "pitch"):
        raise InputError("geometry.center=auto needs a circular scan: give the centre as a number")
    data = _middle_rows(torch.as_tensor(sinogram).detach(), beam)
    given = beam.angles.detach().cpu().double().numpy()
    angles = ((given - given.min()) % TURN).round(6) % round(TURN, 6)
    angles, kept = np.unique(angles, return_index=True)
    if len(angles) < 4:
        raise InputError("geometry.center=auto needs 4 views or more: give the centre as a number")
    gaps = np.diff(angles, append=TURN)
    first = gaps.argmax() + 1 if gaps.max() > 1.5 * gaps[-1] else 0
    angles, data = (np.roll(angles, -first) - angles[first]) % TURN, data[np.roll(kept, -first)]
    fan = _field(beam, "bin_size") / (_field(beam, "source_to_detector") or math.inf)
    return data, Opposites(angles, fan, beam.kind == "curved")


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


def _sample(data: np.ndarray, views: np.ndarray, bins: np.ndarray) -> np.ndarray:
    from scipy.ndimage import map_coordinates

    places = np.broadcast_arrays(views, bins.clip(0, data.shape[1] - 1))
    return map_coordinates(data, places, order=1, mode="grid-wrap")  # a full turn closes
