"""Angles that do not fit the views."""

import math
from dataclasses import replace

import numpy as np
from torch import Tensor

from ctgrad.geometry import Beam
from ctgrad.scans.calibration.opposites import TURN, Opposites, pair_up


def doubt_angles(sinogram: Tensor | np.ndarray, beam: Beam) -> list[str]:
    """Warnings for views that plainly span another arc than the beam's, or turn the other way."""
    data, opposites = pair_up(sinogram, beam)
    span, group = opposites.angles[-1], -(-data.shape[1] // 64)
    data = data[:, : data.shape[1] // group * group].reshape(len(data), -1, group).mean(2)
    opposites = replace(opposites, fan=opposites.fan * group)
    if len(data) < 32:
        return []
    if span < 1.1 * math.pi:
        whole = replace(opposites, angles=opposites.angles * TURN / (span + opposites.step))
        # A round object agrees with itself at any angle, and so at 3/4 of the true one.
        if 5 * whole.least(data) < replace(whole, angles=whole.angles * 0.75).least(data):
            return ["warning: the views look like a full turn. If so, set geometry.arc_deg=360"]
    changes = np.diff(data, axis=0, append=data[:1]).var(1)
    if opposites.closed and changes[-1] > max(10 * changes[:-1].max(), 0.01 * data.var()):
        return [
            "warning: the last view does not lead back to the first, as it would in a full turn. "
            "Check geometry.arc_deg"
        ]
    if opposites.closed and 3 * changes[-1] + 1e-9 < min(changes[0], changes[-2]):
        return [
            "warning: the last view seems to repeat the first. If so, multiply geometry.arc_deg "
            f"by {len(data)}/{len(data) - 1}, as in {360 * len(data) / (len(data) - 1):.4f}",
            *_doubt_direction(data, opposites),
        ]
    return _doubt_direction(data, opposites)


def _doubt_direction(data: np.ndarray, opposites: Opposites) -> list[str]:
    backwards, span = replace(opposites, fan=-opposites.fan), opposites.angles[-1]
    if opposites.fan and span > 1.1 * math.pi and 2 * backwards.least(data) < opposites.least(data):
        return [
            "warning: opposite rays agree better if the scanner turns the other way. Change the "
            "sign of geometry.arc_deg, or of the angles"
        ]
    return []
