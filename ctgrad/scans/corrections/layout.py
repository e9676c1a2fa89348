"""Frames in which the axis runs along the rows."""

from dataclasses import replace
from typing import Any

import numpy as np

from ctgrad.operators.filters import noise_level
from ctgrad.scans.appearance import LARGEST_INTEGRAL
from ctgrad.scans.corrections.base import Correction, Finding
from ctgrad.scans.scan import Frames

_VIEWS, _SIDE = 24, 128  # that are looked at
_SWAP = {"rows": "bins", "bins": "rows"}


class Sideways(Correction):
    """Matter moves across the axis, so the sums along that direction are the same in every view."""

    key = "data.fix_layout"

    def detect(self) -> Finding | None:
        scan, keys = self.sample.scan, self.sample.keys
        typed = any(
            keys.get(f"geometry.{n}") is not None for n in ("rows", "bins", "center", "pitch")
        )
        panel = self.sample.volume and self.sample.circular and min(scan.shape) >= 16
        if typed or scan.laid_out or not panel:
            return None
        of_rows, of_bins = self._changes()
        if not of_rows > 3 * of_bins:
            return None
        layout = "_".join(filter(None, _swapped(scan.projections).axes))
        return Finding("data.layout", layout, "the axis runs along the rows")

    def amend(self, finding: Finding) -> None:
        scan, names = self.sample.scan, ("projections", "flats", "darks")
        self.sample.scan = scan = replace(scan, **{n: _swapped(getattr(scan, n)) for n in names})
        self.sample.geometry |= {"rows": scan.shape[1], "bins": scan.shape[2]}

    def _changes(self) -> list[float]:
        """How much the sum of a row changes from view to view, and how much that of a bin."""
        from scipy.ndimage import gaussian_filter1d

        views, rows, bins = self.sample.scan.shape
        picked = np.unique(np.arange(_VIEWS) * views // _VIEWS)
        frames = self.sample.scan.projections.read(slice(0, None, -(-rows // _SIDE)), picked)
        frames = np.nan_to_num(frames[..., :: -(-bins // _SIDE)].astype(float), False, 0, 0, 0)
        counts = frames.min() >= 0 and frames.max() > LARGEST_INTEGRAL
        if counts and self.sample.keys["data.values"] != "line_integrals":
            frames = np.log(frames.clip(1e-3 * np.percentile(frames, 99) + 1e-30))
        frames -= frames.mean((1, 2), keepdims=True)
        frames -= np.median(frames, 0)
        return [
            np.median(gaussian_filter1d(sums, 1.0).var(1))
            + float(noise_level(sums)) ** 2
            + 1e-6 * frames.var()
            for sums in (frames.mean(2), frames.mean(1))
        ]


def _swapped(frames: Frames | None) -> Any:
    return frames and replace(frames, axes=tuple(_SWAP.get(axis, axis) for axis in frames.axes))
