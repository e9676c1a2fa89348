"""How a geometry changes when views and rows are picked and bins are merged."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from torch import Tensor

from ctgrad.errors import InputError
from ctgrad.geometry import Beam
from ctgrad.geometry.checks import count, number
from ctgrad.geometry.rays import moved


def pick_rows(rows: slice, height: int, binning: int) -> tuple[range, int]:
    """The rows that are read, and how many become one. Fewer rows than `binning` all become one."""
    try:
        picked = range(height)[rows] if isinstance(rows, slice) else range(0)
    except (TypeError, ValueError):
        picked = range(0)
    if not picked or picked.step < 0:
        raise InputError(
            f"data.rows must be a rising range within the scan's {height} rows; got {rows!r}"
        )
    merged = min(binning, len(picked))
    return picked[: len(picked) // merged * merged], merged


def every_nth(kept: np.ndarray, step: int) -> np.ndarray:
    """Of the file's views, those that are kept."""
    if not len(views := kept[kept % step == 0]):
        raise InputError("data.skip_views leaves no view")
    return views


def binned(y: Tensor, rows: int, bins: int) -> Tensor:
    """The means of groups of so many rows and bins. Bins that do not fill a group are dropped."""
    if rows == bins == 1:
        return y
    groups = y[..., : y.shape[2] // bins * bins]
    return groups.reshape(len(y), y.shape[1] // rows, rows, -1, bins).mean((2, 4))


def picked_vectors(beam: Beam, rows: range, merged: int, binning: int) -> Beam:
    """A `VectorBeam` with some of its rows, of which `merged` become one, and with binned bins."""
    *height, bins = beam.detector
    if binning == 1 and height in ([], [len(rows)]):
        return beam
    lift = (rows[0] + rows[-1] + 1 - sum(height)) / 2
    vectors = moved(beam.to_vectors(), beam.kind, -(bins % binning) / 2, lift)
    vectors[:, 2] *= binning
    vectors[:, 3:] *= merged * rows.step
    left = len(rows) // merged if height else None
    return beam.replaced(vectors=vectors, bins=bins // binning, rows=left)


def picks(rows: int, bins: int, kept: int, view_step: int, views: int) -> list[str]:
    notes = [f"averaged {rows} × {bins} rows × bins into one"] if bins > 1 else []
    return notes + ([f"kept {kept} of {views} views"] if view_step > 1 else [])


def adjust_geometry(
    geometry: Mapping[str, Any],
    scan_shape: Sequence[int],
    rows: slice = slice(None),
    view_step: int = 1,
    binning: int = 1,
    bin_rows: bool = True,
) -> dict[str, Any]:
    """The geometry of what `load_sinogram` returns, from the geometry of the whole scan.

    Changes `angles` (a sequence), `bin_size`, `center`, `row_size` and `center_row`, and passes on
    the rest, as well as None and `"auto"`. A `center`, `center_row` or `row_size` that is missing
    is added where its default no longer holds.

    Args:
        geometry: the fields of a beam by name, such as `Scan.stated`.
        scan_shape: `(views, rows, bins)` of the whole scan.
        rows: the detector rows that are read.
        view_step: every so many views are kept.
        binning: so many bins are averaged into one.
        bin_rows: whether `binning` merges rows too.

    Example:
        >>> ctgrad.scans.adjust_geometry({"bin_size": 0.1}, (360, 1, 512), binning=2)["bin_size"]
        0.2
    """
    _, height, bins = scan_shape
    if count("data.binning", binning) > bins:
        raise InputError(f"data.binning={binning} is more than the scan's {bins} bins")
    picked, merged = pick_rows(rows, height, binning if bin_rows else 1)
    result, pitch = dict(geometry), merged * picked.step

    def given(name: str, default: float | None = None) -> float | None:
        value = geometry.get(name)
        return default if value is None else None if isinstance(value, str) else number(name, value)

    if np.ndim(geometry.get("angles", 0)):
        result["angles"] = np.asarray(geometry["angles"])[:: count("data.view_step", view_step)]
    if (size := given("bin_size")) is not None:
        result["bin_size"] = size * binning
    if (center := given("center", (bins - 1) / 2 if bins % binning else None)) is not None:
        result["center"] = (center - (binning - 1) / 2) / binning
    differs = height > 1 and pitch != binning
    if (size := given("row_size", given("bin_size") if differs else None)) is not None:
        result["row_size"] = size * pitch
    centred = picked[0] + picked[-1] == height - 1
    if (center := given("center_row", None if centred else (height - 1) / 2)) is not None:
        result["center_row"] = (center - picked[0] - picked.step * (merged - 1) / 2) / pitch
    return result
