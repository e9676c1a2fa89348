"""The user's own mask of bad pixels, and gaps of whole rows between a detector's modules."""

import numpy as np
import torch
from torch import Tensor

from ctgrad.errors import InputError
from ctgrad.scans.corrections.base import Block, Correction, Finding
from ctgrad.scans.corrections.dead_pixels import blind, fills_pixels, unresponsive
from ctgrad.scans.corrections.lines import fill, runs
from ctgrad.scans.opening import find_field
from ctgrad.scans.readers.stored import by


class BadPixels(Correction):
    """Each is filled in along its row or its column, whichever has good pixels nearer."""

    key = "data.bad_pixels"

    def detect(self) -> Finding | None:
        own = self.asked not in (None, "auto")
        gaps = self._missing_rows()
        bad = gaps[:, None].expand(self.sample.scan.shape[1:]) | (self._mask() if own else False)
        if not bad.any():
            return None
        across, upright = _gap_widths(bad), _gap_widths(bad.T).T
        by_rows = (upright < across) & self.sample.volume
        reach = int((upright * by_rows).nan_to_num().max())
        said = [f"{int(gaps.sum())} rows that see nothing"] if gaps.any() else []
        said += [f"{int(bad[~gaps].sum()):,} masked pixels"] if own else []
        evidence = f"filled in {' and '.join(said)} from their neighbours"
        return self.found(self.asked or "auto", evidence, (bad, by_rows, reach))

    def reach(self, finding: Finding) -> int:
        return finding.measured[2]

    def apply(self, finding: Finding, block: Block) -> Tensor:
        bad, by_rows = (each[list(block.rows)].to(block.y.device) for each in finding.measured[:2])
        y = block.y.masked_fill_(bad, torch.nan)
        fill(y, bad & ~by_rows)
        fill(y.mT, by_rows.T)
        return fill(y, bad & y.isnan())  # where two gaps cross

    def _mask(self) -> Tensor:
        scan = self.sample.scan
        mask = find_field("bad_pixels", str(self.asked), scan.projections).read(slice(None))
        wanted = f"data.bad_pixels must be one image of {by(scan.shape[1:])}, with 0 at good pixels"
        if len(mask) > 1:
            raise InputError(f"{wanted}. {self.asked} has {len(mask)} images.")
        if (marked := (mask != 0).mean()) > 0.5:
            raise InputError(f"{wanted}. {self.asked} marks {marked:.0%} as bad: is it inverted?")
        return torch.from_numpy(mask[0] != 0)

    def _missing_rows(self) -> Tensor:
        scan, (views, height, _) = self.sample.scan, self.sample.scan.shape
        if height < 8 or not (self.sample.volume and fills_pixels(self.sample)):
            return torch.zeros(height, dtype=torch.bool)

        def columns(frames: np.ndarray) -> Tensor:
            return torch.from_numpy(frames).mT.reshape(-1, 1, height).nan_to_num(0, 0, 0)

        first = np.arange(1)
        seen = columns(scan.projections.read(slice(None), np.unique([0, views // 3])))
        missing = unresponsive(seen, self.sample.measured)[0]
        if scan.flats is not None and self.sample.measured:
            dark = 0 if scan.darks is None else scan.darks.read(slice(None), first)
            flat = columns(scan.flats.read(slice(None), first) - dark).median(0).values
            missing |= blind(flat, sharp=True)[0]
        return missing


def _gap_widths(bad: Tensor) -> Tensor:
    """Of the run that each bad pixel is in. One that spans the whole line cannot be bridged."""
    (line,), at, left, right = runs(bad)
    widths, width = torch.zeros(bad.shape), (right - left - 1).float()
    widths[line, at] = width.where(width < bad.shape[1], torch.inf)
    return widths
