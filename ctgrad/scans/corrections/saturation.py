"""Counts beyond what the detector can tell apart. They cannot be mended, so they get a warning."""

import numpy as np
import torch
from torch import Tensor

from ctgrad.operators.filters import noise_level
from ctgrad.scans.corrections.base import Correction, Finding
from ctgrad.scans.corrections.dead_pixels import unresponsive
from ctgrad.scans.corrections.lines import few
from ctgrad.scans.corrections.sample import as_slice

_NOTABLE = 0.01  # of the readings


class Saturation(Correction):
    """Noisy readings pile up at the largest one only where they were clipped."""

    key = "data.check_counts"

    def detect(self) -> Finding | None:
        if not self.sample.measured:
            return None
        y, flats = few(self.sample.readings), self.sample.scan.flats
        working = ~unresponsive(y) & (y.amax((0, 2)) != y.amin((0, 2)))[:, None]
        if not working.any():
            return None
        parts = {"readings": y}
        if flats is not None:
            parts["flats"] = torch.from_numpy(flats.read(as_slice(self.sample.rows), np.arange(1)))
        top = max(float(each.nan_to_num(0, 0, 0)[:, working].max()) for each in parts.values())
        shares = {n: float((each == top)[:, working].float().mean()) for n, each in parts.items()}
        name = max(shares, key=lambda each: shares[each])
        piled = (parts[name] == top).sum() > 3 * (parts[name] == top - 1).sum() + 8
        if shares[name] < _NOTABLE or not piled:
            return None
        below = self.sample.readings.where(self.sample.readings < top, torch.nan)
        if not (_is_noisy(below) or _is_noisy(below.movedim(0, -1))):
            return None  # simulated air, which is the same throughout
        fault = f"{shares[name]:.0%} of the {name} are saturated at {top:g}"
        if not isinstance(self.sample.keys["data.air"], str):
            return self.doubt(f"{fault}, so air and thin parts read too high")
        return self.doubt(
            f"{fault}, so the image reads too low. Scan with less exposure, or set data.air to the "
            "true reading of the open beam"
        )


class Starvation(Correction):
    key = "data.check_counts"

    def detect(self) -> Finding | None:
        if not self.sample.measured:
            return None
        y, dark = few(self.sample.readings), self.sample.scan.fields(as_slice(self.sample.rows))[1]
        y = y if dark[0] is None else y - torch.from_numpy(np.array(dark))
        starved = (y <= 0) & ~unresponsive(y)
        starved &= (
            y.amax(2, keepdim=True) > y.nan_to_num().amax() / 100
        )  # not a blank view or a gap
        if (share := float(starved.float().mean())) < _NOTABLE:
            return None
        return self.doubt(f"{share:.0%} of the readings have no signal, and are raised to a floor")


def _is_noisy(lines: Tensor) -> bool:
    """Noise is as rough at every second sample, and an object is rougher. Rounding is below 1."""
    noise = noise_level(lines)
    return bool(
        noise_level(lines[..., ::2]) < 1.5 * noise
        and noise > min(1, 1e-3 * float(lines.nanmedian()))
    )
