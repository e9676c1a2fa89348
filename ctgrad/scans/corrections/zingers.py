"""Zingers: bright spots in one frame, where a stray photon has hit the camera itself."""

import numpy as np
import torch
from torch import Tensor

from ctgrad.operators.filters import noise_level
from ctgrad.scans.corrections.base import Block, Correction, Finding
from ctgrad.scans.corrections.lines import few, fill, in_chunks, mirrored
from ctgrad.scans.corrections.opposites import TURN
from ctgrad.scans.corrections.sample import FEWEST_VIEWS

_SIGMAS = 6.0  # of the noise, as a dip is measured from the highest of its neighbours
_FAINTEST, _FAINTEST_IN_FLATS = 0.1, 0.03  # in line integrals
_WIDEST = 3  # bins
_REACH = 12  # bins that a feature of the object may move from one view to the next


class Zingers(Correction):
    key = "data.zingers"
    needs_all_views = True

    def detect(self) -> Finding | None:
        if self.asked == "auto" and not self.sample.measured:
            return None
        count = int(self._find(self.sample.y, self.sample.views).sum())
        evidence = f"filled in zingers from their neighbours: {count:,} in the sample"
        return self.found(True, evidence if count else "")

    def apply(self, finding: Finding, block: Block) -> Tensor:
        for rows in in_chunks(block.y):
            for _ in range(2):  # one can hide another in the next view
                if not (hit := self._find(block.y[:, rows], block.views)).any():
                    break
                fill(block.y[:, rows], hit)
        return block.y

    def _find(self, y: Tensor, views: np.ndarray) -> Tensor:
        angles, scale = self.sample.geometry.get("angles", 0), self.sample.keys["data.scale"]
        y = y if scale == 1 else y / scale
        order = np.argsort(
            angles[views] % TURN if np.ndim(angles) and self.sample.circular else views
        )
        if (np.abs(np.diff(order)) > 1).sum() < 4:  # as good as in the order of their angles
            return _lone_dips(y)
        return _lone_dips(y[order])[order.argsort()]


def _lone_dips(y: Tensor) -> Tensor:
    """Narrow dips that are sharper than anything close by in the neighbouring views.

    A pore is a narrow dip too, and so is the gap between two pins, but those show there.
    """
    found = torch.zeros_like(y, dtype=torch.bool)
    if len(y) < FEWEST_VIEWS or y.shape[2] <= _REACH:
        return found
    y = mirrored(y.movedim(0, -1), 1).movedim(-1, 0).contiguous()
    in_time, some = torch.minimum(y[:-2], y[2:]).sub_(y[1:-1]), few(y).movedim(1, 0)
    noise = noise_level(some, 2, _growth(some))
    views, rows, bins = (in_time > (3 * noise[:, None]).clamp_min(_FAINTEST)).nonzero().T

    def around(view: int, reach: int) -> Tensor:
        places, last = (
            bins[:, None] + torch.arange(-reach, reach + 1, device=y.device),
            y.shape[2] - 1,
        )
        return y[views[:, None] + 1 + view, rows[:, None], last - (last - places.abs()).abs()]

    near, sudden = around(0, _WIDEST), in_time[views, rows, bins]
    depth = torch.minimum(near[:, :_WIDEST].amax(1), near[:, -_WIDEST:].amax(1)) - near[:, _WIDEST]
    least = _SIGMAS * noise[rows] * _growth(near[:, _WIDEST] + depth)
    likely = (depth > least.clamp_min(_FAINTEST)) & (sudden > 0.6 * depth)
    views, rows, bins, depth = views[likely], rows[likely], bins[likely], depth[likely]
    bends = torch.stack([around(-1, _REACH), around(1, _REACH)]).diff(n=2).abs()
    close = bends[..., _REACH - 1 - _WIDEST : _REACH + _WIDEST].amax((0, 2))
    lone = depth > torch.maximum(bends.amax(2).amin(0), close / 2)
    found[views[lone], rows[lone], bins[lone]] = True
    return found


def mean_without_zingers(frames: Tensor) -> Tensor:
    """The mean of flats or darks along the first axis, without what is far above their median."""
    if len(frames) < 3:
        return frames.mean(0)
    middle = frames.median(0).values
    excess = frames - middle
    excess -= excess.nanmedian(-1, keepdim=True).values
    spread = noise_level(excess.movedim(0, -1), 2)[:, None]
    hit = excess > torch.maximum(8 * spread, _FAINTEST_IN_FLATS * middle.abs() + 4)
    return torch.where(hit, middle, frames).mean(0)


def _growth(y: Tensor) -> Tensor:
    """Of Poisson noise after the logarithm."""
    return (y.clamp(0, 12) / 2).exp()
