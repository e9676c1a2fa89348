"""Angles that still seem wrong when all else is mended, though no better ones were found."""

import math
from contextlib import suppress

import numpy as np

from ctgrad.errors import InputError
from ctgrad.scans.corrections.base import Correction, Finding
from ctgrad.scans.corrections.opposites import Opposites, coarse, pair_up
from ctgrad.scans.corrections.sample import FEWEST_VIEWS
from ctgrad.scans.corrections.seam import closing


class DoubtfulAngles(Correction):
    key = "data.check_angles"

    def detect(self) -> Finding | None:
        sample = self.sample
        warned = any(each.doubtful and each.key == "data.fix_angles" for each in sample.findings)
        if warned or not sample.circular or len(sample.views) < FEWEST_VIEWS:
            return None
        with suppress(InputError):
            y, opposites = pair_up(sample.plane, sample.beam)
            if _is_shuffled(coarse(y)):
                return self.doubt(
                    "the frames are not in the order of their angles. Give the angle of each frame "
                    "in geometry.angles_file"
                )
            if _stays_open(y, opposites):
                return self.doubt(
                    "the last view does not lead back to the first, as it would in "
                    f"{'a full' if opposites.closed else 'half a'} turn. Check geometry.arc_deg"
                )
        return None


def _is_shuffled(views: np.ndarray) -> bool:
    """Whether most frames have a far better match than their neighbours in angle."""
    some = np.arange(0, len(views) - 1, max(1, len(views) // 64))
    distances = np.square(views[some, None] - views).mean(-1)
    beside, nearest = distances[range(len(some)), some + 1], np.sort(distances, 1)[:, 2]
    return bool(np.median(beside) > max(10 * np.median(nearest), 0.3 * views.var(0).mean(), 1e-9))


def _stays_open(y: np.ndarray, opposites: Opposites) -> bool:
    half = abs(opposites.angles[-1] + opposites.step - math.pi) < 2 * opposites.step
    if not (opposites.closed or (half and not opposites.fan)):
        return False
    step = np.diff(y, axis=0).var(1)
    seam = closing(y, not opposites.closed) * step[[0, -1]].mean()
    usual = max(25 * np.percentile(step, 95), 4 * step.max())  # a plate that turns edge on
    return bool(seam > max(usual, 0.1 * y.var(0).mean(), 0.003 * y.var()))
