"""What the corrections of the angles share: how a proposal is judged, and what it changes."""

import math
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np
import torch

from ctgrad.errors import InputError
from ctgrad.scans.corrections.base import Correction, Finding
from ctgrad.scans.corrections.center import find_center
from ctgrad.scans.corrections.consistency import Verdict, fits_detector, of_reprojection, verdict
from ctgrad.scans.corrections.opposites import coarse, middle_rows
from ctgrad.scans.corrections.sample import FEWEST_VIEWS
from ctgrad.scans.scanner import even_angles


class Proposal(NamedTuple):
    angles: np.ndarray
    fault: str
    arc: float | None = None  # signed, if the angles are even
    contradicts: bool = True  # False if the views agree with the stated angles too


def supported(y: np.ndarray, beam: Any, proposal: Proposal, stated: bool) -> bool | None:
    """Whether to take a proposal, or None if in doubt. `stated` angles need decisive evidence."""
    beams = [beam.replaced(angles=beam.angles.new_tensor(proposal.angles))]
    with suppress(InputError):
        beams[0] = beams[0].replaced(center=find_center(y, beams[0]))
    beams.append(beams[0].replaced(angles=beam.angles))
    with suppress(InputError):
        beams[1] = beam.replaced(center=find_center(y, beam))
    after, before = (of_reprojection(y, each, fits_detector(y)) for each in beams)
    if (found := verdict(before, after)) != Verdict.UNCLEAR or not proposal.contradicts:
        return found == Verdict.BETTER
    return None if stated else True


class AngleCorrection(Correction):
    key = "data.fix_angles"

    @staticmethod
    def propose(y: np.ndarray, beam: Any) -> Proposal | None:
        raise NotImplementedError

    def detect(self) -> Finding | None:
        sample, keys = self.sample, self.sample.keys
        if not sample.circular or len(sample.views) < FEWEST_VIEWS:
            return None
        beam = sample.beam.replaced(angles=torch.tensor(sample.geometry["angles"]))
        try:
            y = self._turning()
        except InputError:  # a scan that cannot be checked may yet be reconstructed
            return None
        typed = keys.get("geometry.arc_deg") is not None or np.ndim(keys["geometry.angles"])
        listed = typed or keys.get("geometry.angles_file") or "angles" in sample.scan.stated
        proposal = self.propose(y, beam)
        taken = proposal and supported(y, beam, proposal, bool(listed) and self.asked is not True)
        if proposal is None or taken is False:
            return None
        arc = proposal.arc and f"geometry.arc_deg={math.degrees(proposal.arc):.7g}"
        if taken is None or (typed and self.asked is not True):
            return self.doubt(
                f"it seems that {proposal.fault}. If so, set {arc or 'data.fix_angles=true'}"
            )
        return self.found(self.asked, f"{proposal.fault}: used {arc or 'that'}", proposal)

    def amend(self, finding: Finding) -> None:
        (angles, _, arc, _), geometry = finding.measured, self.sample.geometry
        geometry["angles"] = angles
        if arc is not None and self.sample.keys.get("geometry.angles_file") is None:
            start, arc = (float(f"{math.degrees(each):.12g}") for each in (angles[0], arc))
            geometry |= {"start_deg": start, "arc_deg": arc}
            geometry["angles"] = even_angles(len(angles), start, arc)

    def _turning(self) -> np.ndarray:
        """A plane of all frames. Those left out are filled in, so that even steps stay even."""
        sample, (frames, height, _) = self.sample, self.sample.scan.shape
        y, kept = middle_rows(sample.plane, sample.beam), np.arange(len(sample.views))
        views = coarse(y)
        if sample.volume and height >= 16 and views.var(0).mean() < 7 * np.diff(views, 2, 0).var():
            rows = range(
                height // 4, height - height // 4, height // 16 + 1
            )  # it shows a plain disc
            y = middle_rows(sample.glance(kept, rows).mean(1), sample.beam)
        places = np.interp(np.arange(frames), sample.views, kept)
        low, high = y[places.astype(int)], y[np.ceil(places).astype(int)]
        return low + (high - low) * (places[:, None] % 1)
