"""From intensities to line integrals: y = −log((counts − dark) / (flat − dark))."""

import numpy as np
import torch
from torch import Tensor

from ctgrad.errors import InputError
from ctgrad.scans.appearance import LARGEST_INTEGRAL, edge_levels
from ctgrad.scans.corrections.base import Block, Correction, Finding
from ctgrad.scans.corrections.dead_pixels import blind
from ctgrad.scans.corrections.drift import Drift
from ctgrad.scans.corrections.lines import few, in_chunks, running_median
from ctgrad.scans.corrections.sample import as_slice
from ctgrad.scans.corrections.zingers import mean_without_zingers
from ctgrad.scans.scan import Frames

_LEAST_TRANSMISSION = 1e-6


class FlatField(Correction):
    key = "data.air"

    def detect(self) -> Finding:
        scan, values, air = self.sample.scan, self.sample.used()["data.values"], self.asked
        if air == "flats" and scan.flats is None:
            raise InputError("data.air=flats, but the scan has no flats: give data.flats")
        if air == "auto":
            stated = "flats" if scan.flats is not None else scan.air or "edges"
            air = stated if values == "counts" else "none"
        if self.asked == "auto" and air == "edges" and (top := self._brighter_than_edges()):
            evidence = (
                "there are no flats and the outer bins do not show air, so the brightest readings "
                "stand for it. Set data.air or data.flats for true values"
            )
            return Finding(self.key, top, evidence, True, values)
        what = {"flats": "the flats", "edges": "the outer bins of each view"}.get(
            air, "an air level"
        )
        if values == "line_integrals":
            return self.found(air, "" if air in ("none", "flats") else f"subtracted {what}", values)
        steps = ["subtracted the darks"] if scan.darks is not None and values == "counts" else []
        steps += [] if air == "none" else [f"divided by {what}"]
        return self.found(
            air, f"{values}: {', '.join([*steps, 'took the negative logarithm'])}", values
        )

    def apply(self, finding: Finding, block: Block) -> Tensor:
        y, air = block.y, finding.value
        if finding.measured == "line_integrals":
            if air == "edges":
                return y.sub_(edge_levels(y).amin(0)[..., None])
            return y if isinstance(air, str) else y.sub_(air)
        dark = self._mean(self.sample.scan.darks, block) if finding.measured == "counts" else None
        flats, places = self._flats(air, block, dark)
        for rows in in_chunks(y):
            signal = y[:, rows].nan_to_num(torch.nan, torch.nan, torch.nan)
            signal, flat = signal if dark is None else signal.sub_(dark[:, rows]), flats[:, rows]
            if places is not None:
                flat = flat[places.floor().long()].lerp(
                    flat[places.ceil().long()], places.frac()[:, None, None]
                )
            if air == "edges":
                flat = flat * _air_at_edges(signal / flat)[..., None]
            # Half a count, where these are counts. After a dark field, less is only noise.
            floor = torch.where(flat > LARGEST_INTEGRAL, 0.5, _LEAST_TRANSMISSION * flat)
            signal = (
                torch.where(signal <= 0, floor, signal) if dark is None else signal.maximum(floor)
            )
            torch.sub(flat.log(), signal.log_(), out=y[:, rows])
        return y

    def _flats(
        self, air: str | float, block: Block, dark: Tensor | None
    ) -> tuple[Tensor, Tensor | None]:
        """The open beam above the dark level at each time, and each view's place among those."""
        frames, drift = self.sample.scan.flats, self.sample.finding(Drift)
        places: Tensor | None = None
        if air == "none" or (frames is None and air == "edges"):
            return torch.ones_like(block.y[:1]), None
        if not isinstance(air, str):
            flats = torch.full_like(block.y[:1], air)
        else:
            flats = self._mean(frames, block, drift.measured.groups if drift else None)
            if drift is not None:
                places = torch.from_numpy(drift.measured.places[block.views]).to(block.y)
        flats = (flats if dark is None else flats - dark).nan_to_num(0, 0, 0)
        lost = flats <= 0 if self.sample.keys["data.dead_pixels"] is False else blind(flats)
        return flats.masked_fill(lost, torch.nan), places

    def _mean(self, frames: Frames | None, block: Block, groups: list | None = None) -> Tensor:
        """`(groups, rows, bins)`."""
        if frames is None:
            return None  # type: ignore[return-value]
        every = torch.from_numpy(frames.read(as_slice(block.rows))).to(block.y)
        keep = self.sample.keys["data.zingers"] is False
        parts = (every[group] for group in groups or [slice(None)])
        return torch.stack([each.mean(0) if keep else mean_without_zingers(each) for each in parts])

    def _brighter_than_edges(self) -> float | None:
        y = few(self.sample.readings).nan_to_num(0, 0, 0)
        ends = edge_levels(y).amax(0).median(0).values.numpy()
        if (ends >= 0.9 * np.percentile(y.numpy(), 90, axis=(0, 2))).all():
            return None
        return float(f"{max(np.percentile(running_median(y, 7).numpy(), 99), 0):.6g}")


def _air_at_edges(signal: Tensor) -> Tensor:
    """Air in each view: both ends, the brighter if they differ, or the usual if both are hidden."""
    ends = edge_levels(signal).nan_to_num()
    level = torch.where(ends.amin(0) > 0.95 * ends.amax(0), ends.mean(0), ends.amax(0))
    usual = level.quantile(0.75, 0)
    level = level.where(level > 0.8 * usual, usual).where(usual > 0, torch.nan)
    if len(level) < 64:
        return level
    slow = running_median(level.T.nan_to_num(), len(level) // 4 | 1).T
    some = signal[..., :: max(1, signal.shape[-1] // 64)].maximum(
        _LEAST_TRANSMISSION * usual[:, None]
    )
    return level.where(
        _shows_throughout(some.log(), (level / slow).log()), slow.where(usual > 0, level)
    )


def _shows_throughout(y: Tensor, offsets: Tensor) -> Tensor:
    """Whether these changes from view to view, `(views, rows)`, are in all bins of each row.

    Those that are only at the ends of the detector come from a holder that passes there.
    """
    common, changes = y.diff(dim=0).nanmedian(-1).values, offsets.diff(dim=0)
    return (common * changes).nansum(0) > 0.5 * changes.square().nansum(0)
