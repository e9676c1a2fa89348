"""The centre of rotation, from the fact that a line reads the same from both of its ends."""

import math
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from ctgrad.errors import InputError
from ctgrad.geometry import Beam, ConeBeam, FanBeam, ParallelBeam

_TURN = 2 * math.pi
_VIEWS = 360  # at most this many views are compared with their opposites
_COARSE = 128  # bins at which the whole detector is searched


def find_center(sinogram: Tensor | np.ndarray, beam: Beam) -> float:
    """The bin that the axis projects to. The beam's own `center` is ignored.

    Needs line integrals over half a turn or more, and an axis within the inner 90% of the detector.

    Args:
        sinogram: `(views, bins)`, or `(views, rows, bins)`, of which the middle rows are used.
    """
    if not isinstance(beam, ParallelBeam | FanBeam | ConeBeam) or _field(beam, "pitch"):
        raise InputError("geometry.center=auto needs a circular scan: give the centre as a number")
    data = _middle_rows(torch.as_tensor(sinogram).detach(), beam)
    # Sort the views from the end of the widest gap, and drop those that repeat an angle.
    angles = (beam.angles.detach().cpu().double().numpy() % _TURN).round(6) % round(_TURN, 6)
    angles, kept = np.unique(angles, return_index=True)
    first = (np.diff(angles, append=angles[0] + _TURN).argmax() + 1) % len(angles)
    angles, data = (np.roll(angles, -first) - angles[first]) % _TURN, data[np.roll(kept, -first)]
    step = angles[-1] / max(1, len(angles) - 1)
    if len(angles) < 4 or angles[-1] + 2.5 * step < math.pi:
        raise InputError(
            f"geometry.center=auto needs at least 4 views over half a turn, and these {len(angles)} "
            f"span {math.degrees(angles[-1]):.4g}°. Check the angles, or give the centre as a number."
        )
    fan = _field(beam, "bin_size") / (_field(beam, "source_to_detector") or math.inf)
    if angles[-1] + fan * beam.bins < 1.1 * math.pi and fan * beam.bins < 4 * step + 1e-9:
        return round(_by_seam(data, angles), 2)
    if _TURN - angles[-1] < 4 * step:
        angles, data = np.append(angles, _TURN), np.concatenate([data, data[:1]])
    return round(_Opposites(angles, fan, beam.kind == "curved").search(data), 2)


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

    A true sinogram has no energy at the angular harmonics |k| > R |ω|, and a seam between the
    halves puts some there (Vo et al., Optics Express 22, 2014). That energy is a Fourier series in
    the centre, so one transform gives it for every centre.
    """
    from scipy import fft

    views, bins = min(4 * _VIEWS, int((angles < math.pi - 1e-4).sum())), data.shape[1]
    position = np.interp(np.arange(views) * math.pi / views, angles, np.arange(len(angles)))
    # Slopes have no step where a truncated object meets the padding.
    slopes = np.diff(_sample(data, position[:, None], np.arange(bins)[None]), axis=1)
    spectrum = fft.fft(fft.rfft(slopes, 2 * bins, axis=1), 2 * views, axis=0)
    harmonic = np.rint(fft.fftfreq(2 * views) * 2 * views).astype(int)
    omega = np.arange(bins + 1) * math.pi / bins
    outside = np.abs(harmonic)[:, None] > omega * bins / 2 + 1
    cross = (spectrum * spectrum[-harmonic] * outside * (1 - 2 * (harmonic % 2))[:, None]).sum(0)
    fine = 32
    agreement = fft.irfft(cross, 2 * bins * fine)
    centres = np.arange(len(agreement)) / (2 * fine) + 0.5
    return float(centres[np.where(_inner(centres, bins), agreement, -np.inf).argmax()])


@dataclass(frozen=True)
class _Opposites:
    """Compares the ray at angle θ and fan angle γ with the one at θ + π − 2γ and −γ.

    Attributes:
        fan: the angle of one bin as seen from the source; 0 for parallel rays.
    """

    angles: np.ndarray
    fan: float
    curved: bool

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

    def _mismatch(self, data: np.ndarray, centre: float, stride: float) -> float:
        """The squared difference of opposite rays, over their variance."""
        reach = min(centre, data.shape[1] - 1 - centre)
        views = np.arange(0, len(data), -(-len(data) // _VIEWS))[:, None]
        # Each view has its own phase, so that interpolation smooths noise alike at every centre.
        offsets = (np.arange(-reach // stride, reach / stride) + views * 0.618 % 1) * stride
        gamma = offsets * self.fan if self.curved else np.arctan(offsets * self.fan)
        opposite = (self.angles[views] + math.pi - 2 * gamma) % _TURN
        seen = (opposite <= self.angles[-1]) & (np.abs(offsets) <= reach)
        if seen.sum() < 8:
            return math.inf
        position = np.interp(opposite[seen], self.angles, np.arange(len(data)))
        here = _sample(data, np.broadcast_to(views, seen.shape)[seen], centre + offsets[seen])
        there = _sample(data, position, centre - offsets[seen])
        floor = 1e-4 * data[::8].var()  # air agrees with air at any centre
        return float((np.mean((here - there) ** 2) + floor) / (here.var() + there.var() + floor))


def _inner(centres: np.ndarray, bins: int) -> np.ndarray:
    return np.abs(centres - (bins - 1) / 2) <= 0.45 * bins


def _sample(data: np.ndarray, views: np.ndarray, bins: np.ndarray) -> np.ndarray:
    from scipy.ndimage import map_coordinates

    return map_coordinates(data, np.broadcast_arrays(views, bins), order=1, mode="nearest")
