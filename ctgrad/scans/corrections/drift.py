"""Flats that were taken at several times, between which the beam has drifted."""

from typing import NamedTuple

import numpy as np

from ctgrad.operators.filters import noise_level
from ctgrad.scans.corrections.base import Correction, Finding
from ctgrad.scans.corrections.sample import FEWEST_VIEWS, as_slice

_NINE_IN_TEN = 1.645  # of standard normal noise is smaller than this


class Times(NamedTuple):
    groups: list[np.ndarray]  # of the flats
    places: np.ndarray  # of each view among those groups, with a fraction between two


class Drift(Correction):
    """A file that marks its frames says when each flat was taken.

    Otherwise those before the largest change are taken to be from the start of the scan, and the
    others from its end. `FlatField` interpolates between them.
    """

    key = "data.drift"

    def detect(self) -> Finding | None:
        scan, views = self.sample.scan, self.sample.scan.shape[0]
        wanted = self.asked is True or self.sample.keys["data.air"] in ("auto", "flats")
        if scan.flats is None or scan.flats.shape[0] < 2 or not (wanted and self.sample.measured):
            return None
        places, own = scan.flats.chosen, scan.projections.chosen
        if places is None and scan.flats.shape[0] == views >= FEWEST_VIEWS:
            times = Times(list(np.arange(views)[:, None]), np.arange(views))
            return self.found(True, "there is a flat for each view, and each gets its own", times)
        flats = np.nan_to_num(
            scan.flats.read(as_slice(self.sample.rows)).astype(float), False, 0, 0, 0
        )
        logs = np.log(flats.clip(max(1e-3 * np.median(flats), 1e-30))).reshape(len(flats), -1)
        changes = _size(np.diff(logs, axis=0))
        if places is not None and own is not None:
            when = np.searchsorted(own, places) - 0.5
        else:
            when = np.where(np.arange(len(flats)) > changes.argmax(), views - 0.5, -0.5)
        moments = np.unique(when)
        groups = [np.flatnonzero(when == moment) for moment in moments]
        if len(groups) < 2:
            return None
        apart = np.diff([logs[group].mean(0) for group in groups], axis=0)
        within = changes[np.diff(when) == 0]
        noise = np.median(within) if len(within) else float(noise_level(apart))
        marked = places is not None or not len(within) or changes.max() > 1.5 * noise
        drifts = _size(apart).max() > max(2 * noise / np.sqrt(min(map(len, groups))), 1e-3)
        if self.asked is not True and not (marked and drifts):
            return None
        times = Times(groups, np.interp(np.arange(views), moments, np.arange(len(groups))))
        return self.found(True, "the flats drift, so they are interpolated in time", times)


def _size(differences: np.ndarray) -> np.ndarray:
    """Of each line, about its root mean square, without the few bins that are far off."""
    return np.percentile(np.abs(differences), 90, axis=-1) / _NINE_IN_TEN
