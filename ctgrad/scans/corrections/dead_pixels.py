"""Pixels that do not respond, alone or in whole gaps, and readings that are far off."""

import torch
from torch import Tensor

from ctgrad.scans.corrections.base import Block, Correction, Finding
from ctgrad.scans.corrections.lines import few, fill, in_chunks, running_max, running_median, runs
from ctgrad.scans.corrections.sample import Sample

_DEAD = 4.0  # a reading of less than e⁻⁴ of its neighbours'
_HOT = 0.4  # a reading of more than e⁰·⁴ of both air's and its neighbours'
_BLIND = 0.1  # of its neighbours' response
_NEIGHBOURS = 7


class Unresponsive(Correction):
    """Marks such pixels as lost in the raw readings, for `DeadPixels` to fill in."""

    key = "data.dead_pixels"

    def detect(self) -> Finding | None:
        return self.found(True) if fills_pixels(self.sample) else None

    def apply(self, finding: Finding, block: Block) -> Tensor:
        rows, bins = unresponsive(block.y, self.sample.measured).nonzero(as_tuple=True)
        block.y[:, rows, bins] = torch.nan
        return block.y


class DeadPixels(Correction):
    key = "data.dead_pixels"

    def detect(self) -> Finding | None:
        if not fills_pixels(self.sample):
            return None
        count = int(self._filled(self.sample.y.clone()))
        evidence = f"filled in dead or hot readings from their neighbours: {count:,} in the sample"
        return self.found(True, evidence if count else "")

    def apply(self, finding: Finding, block: Block) -> Tensor:
        for rows in in_chunks(block.y):
            self._filled(block.y[:, rows])
        return block.y

    def _filled(self, y: Tensor) -> Tensor:
        lost = y.new_zeros((), dtype=torch.bool) if y.sum().isfinite() else ~y.isfinite()
        if lost.ndim:
            fill(y, lost)
        bad = _far_off(y / self.sample.keys["data.scale"]) | lost
        if bad.any():
            fill(y, bad)
        return bad.sum()


def fills_pixels(sample: Sample) -> bool:
    asked = sample.keys["data.dead_pixels"]
    return sample.measured if asked == "auto" else asked


def unresponsive(readings: Tensor, intensities: bool = True) -> Tensor:
    """`(rows, bins)`: runs between working pixels that never change, or never get bright."""
    top, bins = readings.amax(0), readings.shape[-1]
    stuck = (top == readings.amin(0)) & (len(readings) >= 16)
    found = torch.zeros_like(stuck)
    (row,), at, left, right = runs(stuck)
    beside = [few(readings, 16)[:, row, side.clamp(0, bins - 1)] for side in (left, right)]
    apart = torch.minimum(*[(each - top[row, at]).abs().mean(0) for each in beside])
    inside = (left >= 0) & (right < bins) & (right - left <= bins // 8 + 2)
    found[row, at] = inside & (apart > 0.05 * top[row, at].abs())
    return found | blind(top.nan_to_num(torch.inf), sharp=True) if intensities else found


def blind(response: Tensor, sharp: bool = False) -> Tensor:
    """Runs that respond far less than what lies around them. An object's shadow is not `sharp`."""
    bins = response.shape[-1]
    found = response <= _BLIND * running_median(
        response, max(bins // 4 | 1, _NEIGHBOURS)
    ).clamp_min(0)
    if sharp:
        line, at, left, right = runs(found)
        beside = torch.minimum(
            *[response[(*line, side.clamp(0, bins - 1))] for side in (left, right)]
        )
        found[(*line, at)] = response[(*line, at)].clamp_min(0) < _BLIND / 2 * beside
    return found


def _far_off(y: Tensor) -> Tensor:
    """Runs of up to 3 readings that are nearly black or far brighter than air, and erratic bins.

    A thin wire is nearly black too, but it moves: it shows close by in the next view, and does not
    stay in one bin.
    """
    some = few(y, 128).nan_to_num()
    bad = _erratic(some).expand_as(y).clone()
    steps = y.diff().abs_().amax((0, 2)) if y.shape[-1] > 1 else y.new_zeros(y.shape[1])
    rows = (steps > torch.where(y.amin((0, 2)) < -_HOT, _HOT, _DEAD / 3)).nonzero()[:, 0]
    if len(rows):  # most rows have no step that large
        y = y[:, rows]
        excess = y - running_median(y, _NEIGHBOURS)
        dark = excess > _DEAD
        lasting = dark.float().mean(0) > 0.5
        near = running_max((excess > _DEAD / 4) & ~lasting, 17)
        near = torch.nn.functional.pad(near, (0, 0, 0, 0, 1, 1))
        bad[:, rows] |= dark & (lasting | ~(near[:-2] | near[2:])) | (excess < -_HOT) & (y < -_HOT)
    return bad


def _erratic(y: Tensor) -> Tensor:
    """Bins that stray from their neighbours, by a changing amount, far more than those nearby.

    A thin wall that wobbles does so too, but slowly, and its two sides differ.
    """
    if len(y) < 64 or y.shape[-1] < _NEIGHBOURS:
        return torch.zeros_like(y[0], dtype=torch.bool)
    excess = y - running_median(y, _NEIGHBOURS)

    def stands_out(changes: Tensor, others: tuple[int, ...]) -> Tensor:
        stray = changes.abs().clamp_max_(0.25).mean(0)
        stray[:, :3] = stray[:, -3:] = 0  # the running median bends there
        nearby = torch.stack([stray.roll(way * n, 1) for n in others for way in (-1, 1)]).amax(0)
        return stray > (5 * nearby).clamp_min(0.01)

    sides = (y.roll(1, 2) - y.roll(-1, 2)).abs()  # they count in the views where the bin strays
    bridged = (sides * excess.abs()).mean(0) < excess.square().mean(0)
    slowly = stands_out(excess - excess.median(0).values, (1, 2, 3)) & bridged
    bends = y - (y.roll(1, 2) + y.roll(-1, 2)) / 2  # on a slope, the excess hides the noise
    return slowly | stands_out(excess.diff(dim=0), (2, 3)) & stands_out(bends.diff(dim=0), (3, 4))
