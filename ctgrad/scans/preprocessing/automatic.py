"""Decide every `auto` of a `Preprocessing`, from a sample that is the same for all slabs."""

from collections import Counter
from dataclasses import replace

import numpy as np

from ctgrad.errors import InputError
from ctgrad.scans.appearance import LARGEST_INTEGRAL, edge_levels, guess_values
from ctgrad.scans.preprocessing import defects
from ctgrad.scans.preprocessing.correction import correct
from ctgrad.scans.preprocessing.settings import Preprocessing
from ctgrad.scans.scan import Scan

_VIEWS = 128
_STRIPE_WIDTH = 11


def decide(scan: Scan, settings: Preprocessing) -> tuple[Preprocessing, list[str]]:
    """Settings without `auto`, and warnings. Looks at up to 128 views of up to 3 rows."""
    if settings.air == "flats" and scan.flats is None:
        raise InputError("data.air=flats, but the scan has no flats: give data.flats")
    if settings.stripes is True:
        settings = replace(settings, stripes=_STRIPE_WIDTH)
    if "auto" not in (settings.values, settings.air, settings.dead_pixels, settings.stripes):
        return settings, []
    views, height, _ = scan.shape
    rows = slice(height // 4, height - height // 4, max(1, (height - 1 - height // 4 * 2) // 2))
    sample = scan.projections.read(rows, -(-views // _VIEWS))
    finite = np.isfinite(sample)
    sample[~finite] = np.median(sample[finite]) if finite.any() else 0
    flat, dark = scan.fields(rows)
    notes: list[str] = []
    values = _values(scan, settings, sample, flat, notes)
    measured = values != "line_integrals"
    air = _air(scan, values, sample, notes) if settings.air == "auto" else settings.air
    dead_pixels = measured if settings.dead_pixels == "auto" else settings.dead_pixels
    settings = replace(settings, values=values, air=air, dead_pixels=dead_pixels)
    if settings.stripes == "auto":
        striped = measured and any(
            defects.has_stripes(correct(sample[:, n], flat[n], dark[n], settings, Counter())[0])
            for n in range(sample.shape[1])
        )
        settings = replace(settings, stripes=_STRIPE_WIDTH if striped else False)
    return settings, notes


def _values(
    scan: Scan,
    settings: Preprocessing,
    sample: np.ndarray,
    flat: list[np.ndarray | None],
    notes: list[str],
) -> str:
    top, guess = float(np.percentile(sample, 99)), guess_values(sample)
    air = scan.air if isinstance(settings.air, str) else settings.air
    air = air if flat[0] is None else float(np.median(np.nan_to_num(flat[0])))
    # A file may keep its flats beside data that are already corrected.
    if air is not None and air > 0 and (top > LARGEST_INTEGRAL or top > air / 100):
        guess = "counts"
    span = f"the values run from {sample.min():.4g} to {sample.max():.4g}"
    if settings.values != "auto":
        if guess and (guess == "line_integrals") != (settings.values == "line_integrals"):
            notes.append(
                f"warning: data.values={settings.values}, but {span} and look like "
                f"{guess.replace('_', ' ')}; if they are, set data.values={guess}"
            )
        return settings.values
    if guess is None:
        raise InputError(
            f"in {scan.projections.stored}, {span}, and the ends of the detector do not show "
            "whether they are intensities or line integrals. Set data.values to counts, "
            "transmission or line_integrals."
        )
    if guess == "line_integrals" and top * settings.scale > LARGEST_INTEGRAL:
        notes.append(
            f"warning: {span}, too large for line integrals, so the image is in an arbitrary "
            "unit unless data.scale is set. If they are counts, set data.values=counts"
        )
    if guess == "line_integrals" and settings.scale > 0 and -sample.mean() > 0.5 * sample.std():
        notes.append(f"warning: {span}. If they are log(I/I₀), set data.scale=-1")
    if guess != "line_integrals" and air is None:
        notes.append(f"{span} and are highest in air, so they are taken as {guess}")
    return guess


def _air(scan: Scan, values: str, sample: np.ndarray, notes: list[str]) -> str | float:
    if values == "line_integrals":
        low, high = np.percentile(edge_levels(sample), [10, 90])
        if 0.02 < low / (sample.max() or 1) < 0.3 and high < 1.25 * low:
            notes.append(
                f"the outer bins read about {low:.2g}: if they are air, set data.air=edges"
            )
    if values != "counts":
        return "none"
    if scan.flats is not None:
        return "flats"
    if scan.air is not None:
        return scan.air
    ends = np.median(edge_levels(sample).max(0), 0)
    top = np.percentile(defects.median_along_bins(sample.reshape(-1, sample.shape[2]), 7), 99)
    rows = np.percentile(sample, 90, axis=(0, 2))
    if (ends > 0.9 * rows).all() or not top > 0:
        return "edges"
    notes.append(
        "warning: there are no flats and the outer bins do not show air, so the brightest readings "
        "stand for it. Set data.air or data.flats for true values"
    )
    return float(f"{top:.6g}")
