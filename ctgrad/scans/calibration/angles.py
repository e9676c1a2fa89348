"""The angle of each frame: their order, their arc and their direction."""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from torch import Tensor

from ctgrad.geometry import Beam
from ctgrad.scans.calibration.arc import closing, find_arc, turns_backwards
from ctgrad.scans.calibration.opposites import FEWEST_VIEWS, TURN, coarse, middle_rows, pair_up
from ctgrad.scans.calibration.order import find_order
from ctgrad.scans.calibration.shifts import without_jitter


class Found(NamedTuple):
    angles: np.ndarray
    arc: float | None  # signed, if the angles are even and have changed
    faults: list[str]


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
    return checked_angles(middle_rows(sinogram, beam), beam).angles


def checked_angles(y: np.ndarray, beam: Beam) -> Found:
    """`y` is `(views, bins)`. A wrong arc must also show once any jitter is taken out."""
    found = _checked(y, beam)
    if found.arc is None or find_order(y, vars(beam)["angles"].detach().double().numpy()):
        return found
    steady = without_jitter(y)
    return found if steady is None else _checked(steady, beam)


def _checked(y: np.ndarray, beam: Beam) -> Found:
    angles, faults = vars(beam)["angles"].detach().double().numpy(), list[str]()
    if len(y) < FEWEST_VIEWS:
        return Found(angles, None, faults)
    if order := find_order(y, angles):
        angles, faults = order[0], [f"the frames are {order[1]}, unlike their angles"]
        beam = beam.replaced(angles=vars(beam)["angles"].new_tensor(angles))
    steps, (data, opposites) = np.diff(angles), pair_up(y, beam)
    if not (np.ptp(steps) < 0.02 * abs(steps.mean()) and np.ptp(angles) < 1.02 * TURN):
        if turns_backwards(data, opposites):
            angles, faults = -angles, [*faults, "the scanner turns the other way"]
        return Found(angles, None, faults)
    way = int(np.sign(steps.mean()))
    rising = replace(opposites, angles=np.abs(angles - angles[0]), fan=way * opposites.fan)
    found = find_arc(y, rising)
    if found is None:
        return Found(angles, None, faults)
    (arc, sign), views = found, len(y)
    if abs(arc - rising.step * views) > 0.1 * rising.step:
        span = math.degrees(arc * (views - 1) / views)
        both = abs(math.remainder(span, 180)) < 1e-6
        faults.append(
            f"the last view lies {span:.0f}° from the first, so the arc is one step more" if both
            else f"the views span {math.degrees(arc):.4g}°"
        )  # fmt: skip
    faults += ["the scanner turns the other way"] * (sign < 0)
    return Found(
        angles[0] + np.arange(views) * (way * sign * arc / views), way * sign * arc, faults
    )


def shows_turning(y: np.ndarray, beam: Beam) -> bool:
    """Whether the views change by more than their noise, so that they could show a fault."""
    views = coarse(pair_up(y, beam)[0])
    return bool(views.var(0).mean() > 40 * np.diff(views, 2, axis=0).var() / 6)


def doubt_arc(y: np.ndarray, beam: Beam) -> list[str]:
    """A warning if the views do not meet where a full or a half turn would."""
    data, opposites = pair_up(y, beam)
    half = abs(opposites.angles[-1] + opposites.step - math.pi) < 2 * opposites.step
    if len(data) < FEWEST_VIEWS or not (opposites.closed or (half and not opposites.fan)):
        return []
    step = np.diff(data, axis=0).var(1)
    seam = closing(data, not opposites.closed) * step[[0, -1]].mean()
    if seam < max(25 * np.percentile(step, 95), 0.1 * data.var(0).mean(), 0.003 * data.var()):
        return []
    turn = "a full" if opposites.closed else "half a"
    return [
        f"warning: the last view does not lead back to the first, as it would in {turn} turn. "
        "Check geometry.arc_deg"
    ]
