"""Integer counts that wrapped around, or that were shifted to fit a signed type."""

from collections.abc import Callable
from dataclasses import replace

import torch
from torch import Tensor

from ctgrad.scans.appearance import edge_levels
from ctgrad.scans.corrections.base import Correction, Finding
from ctgrad.scans.corrections.lines import few, runs

_RARE = 1e-4  # of the readings: dead or hot pixels can explain as many


class Wrapping(Correction):
    """Where counts pass the end of their type, neighbours lie almost its whole range apart."""

    key = "data.unwrap"

    def detect(self) -> Finding | None:
        dtype = self.sample.scan.projections.stored.dtype
        if dtype.kind not in "iu" or dtype.itemsize > 2:
            return None
        y, period = few(self.sample.readings), 256**dtype.itemsize
        lowest = -period // 2 if dtype.kind == "i" else 0
        # A dead or a saturated pixel lies right at an end.
        jumps = _jumps(y.where((y > lowest) & (y < lowest + period - 1), torch.nan), 0.8 * period)
        if jumps < _RARE:
            shifted = _share(y < -period / 16) > 0.01 and edge_levels(y).amax(0).median() > y.mean()
            evidence = f"the counts are shifted to fit {dtype.name}, so {-lowest} is added"
            return self.found(True, evidence, (lambda y: y - lowest,) * 2) if shifted else None
        mends: tuple[Callable[[Tensor], Tensor], Callable[[Tensor], Tensor] | None]
        if lowest:
            mends = (lambda y: (y + period / 64) % period - period / 64,) * 2
        elif _share((y > 0.9 * period) & (y < 0.95 * period)) < _RARE:  # a little below 0
            mends = (lambda y: y - period * (y > 0.95 * period),) * 2
        else:
            mends = lambda y: _overflowed(y, period), None
        if _jumps(mends[0](y), period / 2) > jumps / 4:
            return self.doubt(f"the counts seem to overflow {dtype.name}. Scan with less exposure")
        return self.found(True, f"unwrapped counts that pass the end of {dtype.name}", mends)

    def amend(self, finding: Finding) -> None:
        scan, (bright, dark) = self.sample.scan, finding.measured
        for name, mend in (("projections", bright), ("flats", bright), ("darks", dark)):
            frames = getattr(scan, name)
            if frames is not None and frames.stored.dtype == scan.projections.stored.dtype:
                self.sample.scan = replace(self.sample.scan, **{name: replace(frames, decode=mend)})


def _overflowed(y: Tensor, period: int) -> Tensor:
    """A run of low readings is bright if it begins and ends with a jump. A shadow begins gently."""
    (line, at, left, right), last = runs(y < period / 3), y.shape[-1] - 1
    sudden = [
        (side == beyond)
        | (y[(*line, side.clamp(0, last))] - y[(*line, side + inwards)] > period / 2)
        for side, inwards, beyond in ((left, 1, -1), (right, -1, last + 1))
    ]
    return y.index_put((*line, at), period * (sudden[0] & sudden[1]).to(y), accumulate=True)


def _jumps(y: Tensor, least: float) -> float:
    return _share(y.diff().abs() > least)


def _share(marked: Tensor) -> float:
    return float(marked.sum() / max(1, marked.numel()))
