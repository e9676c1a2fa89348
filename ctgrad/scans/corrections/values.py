"""Whether the readings are counts, transmissions or line integrals."""

import numpy as np

from ctgrad.errors import InputError
from ctgrad.scans.appearance import LARGEST_INTEGRAL, guess_values
from ctgrad.scans.corrections.base import Correction, Finding
from ctgrad.scans.corrections.lines import few
from ctgrad.scans.corrections.sample import as_slice


class Values(Correction):
    key = "data.values"

    def detect(self) -> Finding:
        scan, y = self.sample.scan, few(self.sample.readings).numpy()
        finite = np.isfinite(y)
        y = np.where(finite, y, np.median(y[finite]) if finite.any() else 0)
        air, top = self._air(), np.percentile(y, 99)
        # A file may keep its flats beside data that are already corrected.
        counts = scan.intensities or (air > 0 and top > min(LARGEST_INTEGRAL, air / 100))
        guess = "counts" if counts else guess_values(y)
        span = f"the values run from {y.min():.4g} to {y.max():.4g}"
        if self.asked != "auto":
            if guess and (guess == "line_integrals") != (self.asked == "line_integrals"):
                return self.doubt(
                    f"data.values={self.asked}, but {span} and look like "
                    f"{guess.replace('_', ' ')}; if they are, set data.values={guess}"
                )
            return self.found(self.asked)
        if guess is None:
            raise InputError(
                f"in {scan.projections.stored}, {span}, and the ends of the detector do not show "
                "whether they are intensities or line integrals. Set data.values to counts, "
                "transmission or line_integrals."
            )
        if guess != "line_integrals":
            return self.found(
                guess, "" if air else f"{span} and are highest in air, so they are taken as {guess}"
            )
        if top * self.sample.keys["data.scale"] > LARGEST_INTEGRAL:
            evidence = (
                f"{span}, too large for line integrals, so the image is in an arbitrary unit "
                "unless data.scale is set. If they are counts, set data.values=counts"
            )
            return Finding(self.key, guess, evidence, doubtful=True)
        return self.found(guess, "the values are line integrals")

    def _air(self) -> float:
        """What the open beam is stated to read, or 0."""
        scan, given = self.sample.scan, self.sample.keys["data.air"]
        flat = scan.fields(as_slice(self.sample.rows[:1]))[0][0]
        if flat is not None:
            return float(np.median(np.nan_to_num(flat)))
        return (scan.air if isinstance(given, str) else given) or 0.0
