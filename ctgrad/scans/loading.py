"""From a scan's readings to line integrals."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from torch import Tensor

from ctgrad.geometry.checks import count
from ctgrad.scans.corrections import CORRECTIONS
from ctgrad.scans.corrections.sample import Sample
from ctgrad.scans.scan import Scan
from ctgrad.scans.selection import adjust_geometry, binned, every_nth, pick_rows, picks
from ctgrad.scans.settings import Preprocessing


@dataclass(frozen=True, eq=False)
class Loaded:
    """Line integrals, and how they came about.

    Attributes:
        sinogram: float32 `(views, rows, bins)`.
        stated: the geometry that the file states, adjusted to `sinogram`.
        preprocessing: with every `auto` decided. Passing it again repeats the result.
        notes: what was applied. One that starts with `warning:` needs a look.
        views: the index in the scan of each view of `sinogram`.

    Example:
        >>> beam = ctgrad.ParallelBeam(angles=24, bins=32)
        >>> np.save("scan.npy", ctgrad.phantoms.Ellipse((2, 0), (11, 8)).chords(beam) / 50)
        >>> ctgrad.scans.load_sinogram(ctgrad.scans.open_scan("scan.npy")).sinogram.shape
        torch.Size([24, 1, 32])
    """

    sinogram: Tensor
    stated: dict[str, Any]
    preprocessing: Preprocessing
    notes: list[str]
    views: np.ndarray | None = None


def load_sinogram(
    scan: Scan,
    preprocessing: Preprocessing = Preprocessing(),  # noqa: B008 (it is frozen)
    rows: slice = slice(None),
    view_step: int = 1,
) -> Loaded:
    """Read some rows of every `view_step`th view, and preprocess them.

    To decide an `auto`, up to 5 fixed rows are read as well, so the choice does not depend
    on `rows`. With binning, bins and rows that do not fill a group are dropped from the end.

    Args:
        scan: what `open_scan` returned.
        preprocessing: the corrections to make. By default those that the scan needs.
        rows: the detector rows to read; all by default.
        view_step: every so many views are kept.

    Example:
        >>> beam = ctgrad.ParallelBeam(angles=24, bins=32)
        >>> np.save("scan.npy", ctgrad.phantoms.Ellipse((2, 0), (11, 8)).chords(beam) / 50)
        >>> scan = ctgrad.scans.open_scan("scan.npy")
        >>> ctgrad.scans.load_sinogram(scan, view_step=2).sinogram.shape
        torch.Size([12, 1, 32])
    """
    view_step = count("data.view_step", view_step)
    binning, bin_rows = preprocessing.binning, preprocessing.bin_rows
    stated = adjust_geometry(scan.stated, scan.shape, rows, view_step, binning, bin_rows)
    picked, merged = pick_rows(rows, scan.shape[1], binning if bin_rows else 1)
    if preprocessing not in scan.cache:
        keys = {f"data.{name}": value for name, value in vars(preprocessing).items()}
        keys |= {"geometry.center": False, "data.lean_deg": False}
        known = scan.stated | {"kind": None}  # so the geometry is not checked
        scan.cache[preprocessing] = Sample(scan, keys, known).check(CORRECTIONS)
    sample = scan.cache[preprocessing]
    used, views = sample.used(), every_nth(sample.views, view_step)
    if np.ndim(stated.get("angles", 0)):
        stated["angles"] = np.asarray(scan.stated["angles"])[views]
    decided = {name: used[key] for name in vars(preprocessing) if (key := f"data.{name}") in used}
    notes = [
        *map(str, sample.findings),
        *picks(merged, binning, len(views), view_step, scan.shape[0]),
    ]
    y = binned(sample.read(views, picked), merged, binning)
    return Loaded(y, stated, replace(preprocessing, **decided), notes, views)
