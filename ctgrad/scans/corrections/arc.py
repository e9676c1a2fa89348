"""The arc of evenly spaced views, and the direction in which the scanner turns.

Opposite rays are compared by how they change with the angle. That leaves out what stands still,
such as a cylinder on the axis, which agrees with itself at any arc.
"""

import math
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ctgrad.geometry import Beam
from ctgrad.scans.corrections.angles import AngleCorrection, Proposal, supported
from ctgrad.scans.corrections.opposites import TURN, Opposites, coarse, middle_rows, pair_up
from ctgrad.scans.corrections.order import Order
from ctgrad.scans.corrections.sample import FEWEST_VIEWS
from ctgrad.scans.corrections.seam import LEADS_BACK, REPEATS, closing

_AGREES = 0.3  # the mismatch of opposite rays that still counts as agreement; unrelated ones give 1
_CLOSER = 0.8  # the mismatch in the other direction, over that in the stated one
_LEAST_OVERLAP = math.radians(8)  # of the views that are seen from both sides
_TRIED = np.radians([200.0, 250.0, 360.0])  # arcs at which a fan is rebinned for the search
_BACKWARDS = "the scanner turns the other way"


def find_angles(sinogram: Tensor | np.ndarray, beam: Beam) -> np.ndarray:
    """The angle of each view in radians: the beam's own, unless the views plainly contradict them.

    It mends the arc of even views, the direction of a fan or a cone, and frames that are sorted by
    angle, interlaced or in golden-angle order while the angles are not.

    Args:
        sinogram: line integrals, `(views, bins)` or `(views, rows, bins)`.
        beam: a circular scan. Its `center` is ignored.

    Example:
        >>> beam = ctgrad.ParallelBeam(angles=90, bins=64)
        >>> y = 0.02 * ctgrad.phantoms.Ellipse((6, 3), (15, 9)).chords(beam)
        >>> round(float(np.degrees(ctgrad.scans.find_angles(y, beam)[-1])))
        178
    """
    y = middle_rows(sinogram, beam)
    beam = beam.replaced(angles=vars(beam)["angles"].detach().cpu().double())
    for kind in (Order, Arc) if len(y) >= FEWEST_VIEWS else ():
        if (proposal := kind.propose(y, beam)) and supported(y, beam, proposal, stated=False):
            beam = beam.replaced(angles=torch.from_numpy(proposal.angles))
    return vars(beam)["angles"].numpy()


class Arc(AngleCorrection):
    @staticmethod
    def propose(y: np.ndarray, beam: Any) -> Proposal | None:
        angles, (ordered, opposites) = beam.angles.detach().double().numpy(), pair_up(y, beam)
        steps, views = np.diff(angles), len(y)
        if np.ptp(steps) > 0.02 * abs(steps.mean()) or np.ptp(angles) > 1.02 * TURN:
            return Proposal(-angles, _BACKWARDS) if _Turn(ordered, opposites).backwards() else None
        way = int(np.sign(steps.mean()))
        turn = _Turn(
            y, replace(opposites, angles=np.abs(angles - angles[0]), fan=way * opposites.fan)
        )
        arc, sign, contradicts = turn.best()
        faults = [_described(arc, views)] if abs(arc - turn.arc) > 0.1 * turn.arc / views else []
        faults += [_BACKWARDS] if sign < 0 else []
        angles = angles[0] + np.arange(views) * (way * sign * arc / views)
        return (
            Proposal(angles, ", and ".join(faults), way * sign * arc, contradicts)
            if faults
            else None
        )


class _Turn:
    """Views `(views, bins)` at rising angles, and how well other arcs and directions suit them."""

    def __init__(self, y: np.ndarray, stated: Opposites) -> None:
        from scipy.ndimage import gaussian_filter1d

        data, blur = coarse(y), max(1.0, len(y) / 90)
        margin = int(4 * blur) + 1
        padded = np.pad(data, ((margin, margin), (0, 0)), "reflect", reflect_type="odd")
        self.rates = gaussian_filter1d(padded, blur, axis=0, order=1)[margin:-margin]
        self.rates -= self.rates.mean(1, keepdims=True)  # a change of exposure
        self.y, self.arc, self.moves = y, stated.step * len(y), self.rates.var() > 1e-10 * y.var()
        self.stated = replace(stated, fan=stated.fan * (y.shape[1] // data.shape[1]))
        self.signs = (1, -1) if stated.fan else (1,)

    def backwards(self) -> bool:
        if not (self.stated.fan and self.moves):
            return False
        other = replace(self.stated, fan=-self.stated.fan).least(self.rates)[0]
        return other < min(0.5, _CLOSER * self.stated.least(self.rates)[0])

    def best(self) -> tuple[float, int, bool]:
        """The arc without its end, the direction, and whether the views contradict the stated."""
        if not self.moves:
            return self.arc, 1, False
        closed, half = (
            closing(self.y) < LEADS_BACK,
            abs(self.arc - math.pi) < 2.5 * self.stated.step,
        )
        mirrored = not self.stated.fan and closing(self.y, mirrored=True) < LEADS_BACK
        if closed and half and self._fit(TURN, 1)[0] < _AGREES:  # a symmetric object does both
            return self._with_ends(TURN, 1), 1, not mirrored
        if half and mirrored:
            return self._with_ends(self.arc, 1), 1, True
        fits = {sign: self._fit(self.arc, sign)[0] for sign in self.signs}
        sign = -1 if fits[self.signs[-1]] < min(0.5, _CLOSER * fits[1]) else 1
        if fits[sign] > _AGREES or (self.stated.closed and not closed):
            mismatch, arc, way = self._searched(closed)
            if mismatch < min(_AGREES, fits[sign] / 2) and abs(arc - self.arc) > 0.004 * arc:
                return self._with_ends(arc, way), way, half or math.isfinite(fits[1])
            if mirrored and self.stated.closed and not closed:
                return self._with_ends(math.pi, 1), 1, False
        return self._with_ends(self.arc, sign), sign, True

    def _with_ends(self, arc: float, sign: int) -> float:
        """A round arc, which is one step more if its last view repeats the first."""
        views, new = len(self.y), arc != self.arc
        for turn in (TURN, math.pi)[: 1 if self.stated.fan else 2]:
            both = turn * views / (views - 1)
            near = abs(arc - turn) < 0.01 * turn + 2 * turn / views
            if near and (seam := closing(self.y, turn < TURN)) < LEADS_BACK:
                likely = turn == TURN and (new or seam < 0.7)
                if seam < REPEATS or (
                    likely and self._fit(both, sign)[0] < 0.98 * self._fit(turn, sign)[0]
                ):
                    return both
                return turn if new else arc
        return math.radians(round(math.degrees(arc), 1)) if new else arc

    def _searched(self, closed: bool) -> tuple[float, float, int]:
        """The least mismatch over all arcs, with its arc and direction."""
        from scipy.optimize import minimize

        shapes = _TRIED if self.stated.fan else [TURN]
        starts = [(TURN, sign) for sign in self.signs if closed]
        starts += [
            (_search(self.rates, self.stated, each, sign), sign)
            for sign in self.signs
            for each in shapes
        ]
        mismatch, centre, arc, sign = min((*self._fit(*each), *each) for each in starts)
        if not mismatch < 0.9:
            return math.inf, arc, sign
        corners = np.array([arc, centre]) + np.array([[0, 0], [0.03, 0], [0, 0.3]])
        best = minimize(
            lambda p: min(2.0, self._turned(p[0], sign).mismatch(self.rates, p[1], 1.0)),
            corners[0], method="Nelder-Mead",
            options={"initial_simplex": corners, "xatol": 1e-3, "fatol": 1.0, "maxfev": 80},
        )  # fmt: skip
        return float(best.fun) if self._overlaps(best.x[0]) else math.inf, float(best.x[0]), sign

    def _fit(self, arc: float, sign: int) -> tuple[float, float]:
        """The least mismatch over the axis, and that axis. A short arc cannot be tested."""
        return self._turned(arc, sign).least(self.rates) if self._overlaps(arc) else (math.inf, 0.0)

    def _overlaps(self, arc: float) -> bool:
        return arc + abs(self.stated.fan) * self.rates.shape[1] / 2 > math.pi + _LEAST_OVERLAP

    def _turned(self, arc: float, sign: int) -> Opposites:
        angles = np.arange(len(self.y)) * (arc / len(self.y))
        return replace(self.stated, angles=angles, fan=sign * self.stated.fan, most=60)


def _described(arc: float, views: int) -> str:
    span = math.degrees(arc * (views - 1) / views)
    if abs(math.remainder(span, 180)) < 1e-6:
        return f"the last view lies {span:.0f}° from the first, so the arc is one step more"
    return f"the views span {math.degrees(arc):.4g}°"


def _search(rates: np.ndarray, base: Opposites, arc: float, sign: int) -> float:
    """The arc at which the views, rebinned to parallel rays, best match their mirror images."""
    from scipy.ndimage import map_coordinates

    views, bins = rates.shape
    index = np.arange(0, views, max(1.0, views / 180))[:, None]
    offsets = np.arange(bins) - (bins - 1) / 2
    places = np.broadcast_arrays(index + sign * base.fan * offsets * views / arc, np.arange(bins))
    data, seen = (map_coordinates(each, places, order=1) for each in (rates, np.ones_like(rates)))

    def shared(
        a: np.ndarray, b: np.ndarray
    ) -> np.ndarray:  # by lag in views, and by twice the axis
        size = 2 * len(a), 2 * bins
        spectra = np.fft.rfft2(a, size) * np.fft.rfft2(b[::-1], size)
        return np.fft.irfft2(spectra)[len(a) - 1 : -1]

    energy, total = shared(data**2, seen) + shared(seen, data**2), 2 * np.square(data).sum()
    likeness = 2 * shared(data, data) / (energy + 1e-3 * total)
    evidence = np.arctanh(likeness.clip(0, 0.99)) * (energy.clip(0) / total) ** 0.25
    first = int(0.45 * len(data))  # half a turn, in a scan of 400°
    lag = first + np.unravel_index(evidence[first:].argmax(), evidence[first:].shape)[0]
    return float(math.pi * len(data) / lag)
