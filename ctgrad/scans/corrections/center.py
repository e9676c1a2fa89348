"""The centre of rotation, from the fact that a line reads the same from both of its ends."""

import math
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ctgrad.analytic.truncation import truncated_sides
from ctgrad.errors import InputError
from ctgrad.geometry import Beam
from ctgrad.operators.filters import noise_level
from ctgrad.scans.corrections.base import Correction, Finding
from ctgrad.scans.corrections.consistency import Misfit, Verdict, fits_detector, verdict
from ctgrad.scans.corrections.opposites import TURN, Opposites, Read, pair_up
from ctgrad.scans.corrections.sample import FEWEST_VIEWS
from ctgrad.scans.scanner import BEAMS

_TURNS = 3  # in the middle of a helix, that are looked at
_COARSE = 128  # bins at which the whole detector is searched
_WORST = 0.4  # a mismatch above this is no agreement: unrelated rays give 1
_SEAM = math.radians(3)  # the views within this angle of the seam are fitted by a line
_NOTABLE = 0.25  # bins: an axis that is found nearer than this to the stated one stays there


class Center(Correction):
    key = "geometry.center"

    def detect(self) -> Finding | None:
        sample, insist = self.sample, self.asked == "auto"
        free = insist or (self.asked is None and len(sample.views) >= FEWEST_VIEWS)
        if not free or sample.geometry["kind"] not in BEAMS:
            return None
        beam, earlier = sample.beam, sample.finding(Center)
        stated = float(beam.center)
        try:
            center = self._center(beam)
        except InputError:
            if insist and earlier is None:
                raise
            return earlier or self._not_found(stated)
        if (earlier or not insist) and (
            abs(center - stated) <= _NOTABLE or self._is_noise(center, stated)
        ):
            return earlier or self.found(stated)
        return self.found(round(center, 3), "found the axis")

    def amend(self, finding: Finding) -> None:
        self.sample.geometry["center"] = finding.value

    def _not_found(self, stated: float) -> Finding:
        text = f"the views do not show the axis, so it stays at bin {stated:g}"
        if not self.sample.circular:
            return self.doubt(
                f"{text}. Check geometry.arc_deg, which counts all turns, and geometry.pitch, "
                "which is the signed rise in mm for each turn"
            )
        if sum(truncated_sides(self.sample.y.nan_to_num())) == 1:
            return self.doubt(f"{text}. If it lies near an end, set geometry.center")
        return self.found(False, text)

    def _center(self, beam: Any) -> float:
        if not self.sample.circular:
            return helix_center(self.sample.glance, beam, check_pitch=True)
        if "shifted_center" in self.sample.geometry and not self.sample.finding(Center):
            return self.sample.geometry["shifted_center"]
        angles = beam.angles.numpy()
        limited = np.ptp(angles) * (1 + 2.5 / len(angles)) < math.pi
        found = self._by_mass(_NOTABLE / 4) if limited else None
        return find_center(self.sample.plane, beam) if found is None else found

    def _is_noise(self, center: float, stated: float) -> bool:
        """Half a turn has one pair of opposite views, whose noise can move the axis a little."""
        found = self._by_mass(_NOTABLE) if abs(center - stated) < 3 * _NOTABLE else None
        return found is not None and abs(found - stated) < min(_NOTABLE, abs(found - center))

    def _by_mass(self, error: float) -> float | None:
        """The axis about which the centre of mass turns, if its standard `error` is no larger."""
        if not self.sample.circular or self.sample.geometry["kind"] != "parallel":
            return None
        if not fits_detector(y := self.sample.plane):
            return None
        waves = harmonics(self.sample.beam.angles.numpy(), 1)
        fit, misfit = np.linalg.lstsq(waves, mass_centres(y)[0], rcond=None)[:2]
        gain = np.linalg.pinv(waves.T @ waves)[0, 0]
        return float(fit[0]) if len(misfit) and misfit[0] / len(y) * gain < error**2 else None


def mass_centres(y: np.ndarray) -> tuple[np.ndarray, float]:
    """The centre of mass of each view, and the noise of one."""
    bins, mass = np.arange(y.shape[1]), np.maximum(y.sum(1), 1e-30)
    sigma = float(noise_level(y[:: max(1, len(y) // 64)]))
    return y @ bins / mass, float(sigma * np.sqrt(len(bins) ** 3 / 12) / np.median(mass))


def harmonics(angles: np.ndarray, order: int) -> np.ndarray:
    multiples = angles[:, None] * np.arange(1, order + 1)
    return np.column_stack([np.ones(len(angles)), np.cos(multiples), np.sin(multiples)])


def find_center(sinogram: Tensor | np.ndarray, beam: Beam) -> float:
    """The bin that the axis projects to. The beam's own `center` is ignored.

    Needs line integrals over half a turn or more, and an axis in the inner 90% of the detector.
    In a full turn it may lie within 1% of an end.

    Args:
        sinogram: `(views, bins)`, or `(views, rows, bins)`, of which the middle rows are used.
        beam: a circular or a helical scan.

    Example:
        >>> shifted = ctgrad.ParallelBeam(90, 64, center=34)
        >>> y = ctgrad.phantoms.Ellipse((6, 3), (15, 9)).chords(shifted)
        >>> round(ctgrad.scans.find_center(y, ctgrad.ParallelBeam(90, 64)))
        34
    """
    if vars(beam).get("pitch") and tuple(sinogram.shape) == beam.shape:
        y = torch.as_tensor(sinogram).detach().cpu().numpy()
        return helix_center(lambda views, rows: y[views, rows.start : rows.stop], beam)
    data, opposites = pair_up(sinogram, beam)
    angles, step = opposites.angles, opposites.step
    if angles[-1] + 2.5 * step < math.pi:
        raise InputError(
            f"geometry.center=auto needs half a turn, and the views span "
            f"{math.degrees(angles[-1]):.4g}°. Check the angles, or give the centre as a number."
        )
    width = opposites.fan * data.shape[1]
    if angles[-1] + width < 1.1 * math.pi and width < 4 * step:
        return round(_by_seam(data, angles), 2)
    return round(_by_search(data, opposites), 2)


def helix_center(read: Read, beam: Any, check_pitch: bool = False) -> float:
    """The ray that rises to where the source is half a turn on is the one that comes down from
    there."""
    (_, height, bins), angles = beam.shape, beam.angles.detach().double().numpy()
    views = np.flatnonzero(np.abs(angles - np.median(angles)) < _TURNS * math.pi)
    order, parallel = angles[views].argsort(), beam.kind == "parallel"
    curved = beam.kind == "curved"
    fan = 0.0 if parallel else float(beam.bin_size / beam.source_to_detector)
    opposites = Opposites(angles[views][order] - angles[views].min(), fan, curved, helical=True)
    zoom = 1.0 if parallel else float(beam.source_to_detector / beam.source_to_axis)
    per_radian = float(beam.pitch) / TURN / 2 * zoom / float(beam.row_size)

    def places(center: float, sense: int = 1) -> list[np.ndarray]:
        gamma = (np.arange(bins) - center) * fan
        gamma = gamma if curved else np.arctan(gamma)
        rise = sense * per_radian / np.cos(gamma) ** (2 - curved)
        middle = float(beam.center_row)
        return [middle + rise * (math.pi - 2 * gamma), middle - rise * (math.pi + 2 * gamma)]

    ends = np.array([places(each) for each in (0, bins / 2, bins)])
    rows = range(max(0, math.floor(ends.min())), min(height, math.ceil(ends.max()) + 1))
    if len(rows) < 2 or opposites.angles[-1] < 1.2 * math.pi:
        raise InputError("geometry.center=auto needs over half a turn: give the centre as a number")
    y, center = read(views, rows)[order], (bins - 1) / 2

    def paired(center: float, sense: int = 1) -> np.ndarray:
        pair = []
        for place in places(center, sense):
            place = (place - rows.start).clip(0, len(rows) - 1.001)
            low, high = (y[:, place.astype(int) + n, np.arange(bins)] for n in (0, 1))
            pair.append(low + (high - low) * (place % 1))
        return np.stack(pair)

    for _ in range(2):
        center = _by_search(paired(center), opposites)
    mismatches = (opposites.mismatch(paired(center, sense), center, 1) for sense in (1, -1))
    if check_pitch and verdict(*(Misfit(m, floor=1e-3) for m in mismatches)) == Verdict.BETTER:
        raise InputError("opposite rays agree better with the other sign of geometry.pitch")
    return round(center, 2)


def _by_search(data: np.ndarray, opposites: Opposites) -> float:
    """Try the whole detector on a blurred sinogram, then ever closer on ever sharper ones."""
    from scipy.ndimage import gaussian_filter1d

    bins = data.shape[-1]
    width = max(1.0, bins / _COARSE)
    centres, costs = opposites.everywhere(gaussian_filter1d(data, width, axis=-1, mode="nearest"))
    # A few bins near an end agree more easily by chance. Only a full turn has enough pairs there.
    narrow = np.maximum(1, _margin(bins) / np.minimum(centres, bins - 1 - centres).clip(0.1))
    margin = max(0.5, 0.005 * bins) if opposites.closed else _margin(bins)
    best = centres[_least(costs + _WORST / 8 * np.log(narrow), margin)]
    for blur in sorted({width, max(1.0, width / 3), 1.0}, reverse=True):
        blurred = gaussian_filter1d(data, blur, axis=-1, mode="nearest")
        for reach in (1.5 * blur, 0.4) if blur == 1 else (2 * blur,):
            centres = best + np.linspace(-reach, reach, 7)
            stride = max(blur, bins / 400)
            costs = np.array([opposites.mismatch(blurred, each, stride) for each in centres])
            best = centres[costs.argmin()]
        if blur == width:
            _check_agreement(costs.min(), _WORST)
    _check_agreement(costs.min() if min(best, bins - 1 - best) > margin else math.inf, 1.0)
    bend, slope, _ = np.polyfit(centres - best, costs.clip(max=9), 2)
    return float(best - np.clip(slope / max(2 * bend, 1e-30), -0.15, 0.15))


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
    blur, ones = max(1, bins / 100), np.ones(bins)
    first, last = gaussian_filter1d(ends, blur, axis=1, mode="nearest")
    shared = np.convolve(ones, ones)

    def mean(a: np.ndarray, b: np.ndarray = ones) -> np.ndarray:
        return np.convolve(a, b) / shared

    variance = mean(first**2) - mean(first) ** 2 + mean(last**2) - mean(last) ** 2
    mismatch = variance - 2 * (mean(first, last) - mean(first) * mean(last))
    floor = 1e-3 * data.var()  # air agrees with air at any centre
    costs = (mismatch + floor) / (variance + floor)
    best = _least(costs, _margin(bins))
    chance = 1 - math.tanh(4 / math.sqrt(shared[best] / (3.5 * blur)))  # 4 σ, after Fisher
    _check_agreement(costs[best], min(_WORST, chance))
    before, at, after = np.pad(mismatch, 1, "edge")[best : best + 3]
    vertex = (before - after) / max(2 * (before + after - 2 * at), 1e-30)
    return float(best + np.clip(vertex, -1, 1)) / 2


def _check_agreement(mismatch: float, worst: float) -> None:
    if not mismatch < worst:
        raise InputError(
            "geometry.center=auto finds no axis about which opposite rays agree. Check the angles "
            "and data.layout, pick rows that show the object, or give the centre as a number."
        )


def _margin(bins: int) -> float:
    """Nearer an end of the detector, a few bins would agree by chance."""
    return max(0.05 * bins, min(bins / 4, 10)) - 0.5


def _least(costs: np.ndarray, margin: float) -> int:
    """Of the costs at every half bin. One that still falls at the `margin` is no minimum."""
    first = math.ceil(2 * margin)
    best = first + int(costs[first:-first].argmin())
    falling = best in (first, len(costs) - first - 1) and margin > 3
    _check_agreement(math.inf if falling else 0, 1)
    return best
