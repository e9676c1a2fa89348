"""DICOM-CT-PD: one file for each view of a clinical scan, with the geometry in private elements.

From Chen et al., "Development and validation of an open data format for CT projection data". Its
source is at ρ (−sin φ, cos φ), and its z runs against ours.
"""

import itertools
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
import torch

from ctgrad.errors import InputError
from ctgrad.geometry.rays import Kind, moved
from ctgrad.scans.readers.medical import one_series, rescale, whole_dataset
from ctgrad.scans.readers.stored import Contents, Index, Stored, reading

_COUNTS = {"rows": 0x70291010, "bins": 0x70291011}
_PLACES = {
    "bin_size": 0x70291002,
    "row_size": 0x70291006,
    "angle": 0x70311001,
    "height": 0x70311002,
    "radius": 0x70311003,
    "far": 0x70311031,
    "center": 0x70311033,  # the bin and the row on the central ray, counted from 1
}
_SHIFTS = {"angle": 0x7033100B, "height": 0x7033100C, "radius": 0x7033100D}  # of the focal spot
_SHAPE, _LOGGED, _WATER, _PIXELS = 0x7029100B, 0x70391009, 0x70411001, 0x7FE00010
_KINDS: dict[str, Kind] = {"CYLINDRICAL": "curved", "FLAT": "flat"}
_CALIBRATED = dict.fromkeys(("stripes", "exposure", "skip_views", "fix_layout"), False)
_UNSEEN = 0.35  # of a turn's rise: slices this near to an end of the helix lack views


def is_ct_pd(file: Path) -> bool:
    with reading(file):
        return _PLACES["angle"] in _header(file)


def read_ct_pd(folder: Path, files: Sequence[Path], key: str | None) -> Contents:
    series = one_series(folder, {file: _view(file) for file in files}, key)
    views = sorted(series.values(), key=lambda view: view["number"])
    _check(folder, views)
    header, (rows, bins) = _header(views[0]["file"]), (views[0][name] for name in _COUNTS)
    if (shape := _text(header, _SHAPE) or "CYLINDRICAL") not in _KINDS:
        raise InputError(f"{folder} has a {shape.lower()} detector, and not a flat or curved one")

    def fetch(index: Index) -> np.ndarray:
        picked = views[index[0]]
        found = np.empty(
            (len(picked), len(range(rows)[index[1]]), len(range(bins)[index[2]])), "f4"
        )
        for frame, view in zip(found, picked, strict=True):
            frame[:] = _pixels(view)[index[1:]] * view["rescale"][0] + view["rescale"][1]
        return found

    vectors = _vectors(views, _KINDS[shape])
    stated = {"kind": "vectors", "vectors": vectors, "curved": _KINDS[shape] == "curved"}
    heights, turns = vectors[:, 0, 2], np.ptp(np.unwrap([v["angle"] for v in views])) / (2 * np.pi)
    unseen = min(_UNSEEN / max(turns, 1e-9), 0.5) * np.ptp(heights)
    stated["heights"] = heights.min() + unseen, heights.max() - unseen
    settings: dict[str, Any] = {"water": float(_text(header, _WATER) or 0) or None}
    if _text(header, _LOGGED) != "NO":
        settings |= _CALIBRATED | {"values": "line_integrals"}
    stored = Stored(folder, "", (len(views), rows, bins), np.dtype("float32"), fetch)
    note = f"DICOM-CT-PD: {turns:.3g} turns over {np.ptp(heights):.4g} mm"
    return Contents(stored, [note], "views_rows_bins", stated, settings=settings)


def _header(file: Path) -> Any:
    import pydicom

    return pydicom.dcmread(file, defer_size=256, force=True)


def _value(header: Any, tag: int) -> Any:
    """Bytes, unless the file names the element's type."""
    element = header.get_item(tag)
    return None if element is None else element.value


def _text(header: Any, tag: int) -> str:
    value = _value(header, tag) or ""
    return (value.decode("latin-1") if isinstance(value, bytes) else str(value)).strip(" \0")


def _numbers(header: Any, tag: int, dtype: str) -> Any:
    value = _value(header, tag)
    if isinstance(value, bytes):
        value = np.frombuffer(value, "><"[header.original_encoding[1]] + dtype).squeeze().tolist()
    return value if value != [] else None


def _view(file: Path) -> dict[str, Any]:
    with reading(file):
        header = _header(file)
        view = {name: _numbers(header, tag, "u2") for name, tag in _COUNTS.items()}
        view |= {name: _numbers(header, tag, "f4") for name, tag in _PLACES.items()}
        pixels = header.get_item(_PIXELS, keep_deferred=True)
        if lacking := [name for name in view if view[name] is None] + ["pixels"] * (pixels is None):
            raise InputError(
                f"{file} is no whole DICOM-CT-PD projection: it lacks its {lacking[0]}. Keep only "
                "the projections in the folder."
            )
        plain = header.file_meta.get("TransferSyntaxUID") in (
            "1.2.840.10008.1.2",
            "1.2.840.10008.1.2.1",
        )
        plain = plain and header.BitsAllocated == header.BitsStored
        return view | {
            "shifts": [_numbers(header, tag, "f4") or 0.0 for tag in _SHIFTS.values()],
            "SeriesNumber": header.get("SeriesNumber"),
            "SeriesInstanceUID": str(header.get("SeriesInstanceUID")),
            "number": int(header.InstanceNumber),
            "file": file,
            "offset": pixels.value_tell if plain else None,
            "dtype": f"<{'ui'[header.PixelRepresentation]}{header.BitsAllocated // 8}",
            "stored": (header.Rows, header.Columns),
            "rescale": rescale(header, 0),
        }


def _check(folder: Path, views: list[dict[str, Any]]) -> None:
    first = views[0]
    for before, view in itertools.pairwise(views):
        if view["number"] == before["number"]:
            raise InputError(
                f"{before['file']} and {view['file'].name} are both projection {view['number']}: "
                "keep one scan in the folder"
            )
        if view["number"] != before["number"] + 1:
            raise InputError(
                f"{folder} lacks projections {before['number'] + 1} to {view['number'] - 1}"
            )
    for view in views:
        if sorted(view["stored"]) != sorted((first["rows"], first["bins"])):
            raise InputError(
                f"{view['file']} has {view['stored'][0]} × {view['stored'][1]} pixels, and the "
                f"detector {first['bins']} × {first['rows']}: keep one scan in the folder"
            )


def _pixels(view: dict[str, Any]) -> np.ndarray:
    """`(rows, bins)`. The format stores a line for each bin."""
    with reading(view["file"]):
        if view["offset"] is None:
            frame = whole_dataset(view["file"]).pixel_array
        else:
            count = view["rows"] * view["bins"]
            frame = np.fromfile(view["file"], view["dtype"], count, offset=view["offset"])
        frame = frame.reshape(view["stored"])
    return frame.T if len(frame) == view["bins"] else frame


def _vectors(views: list[dict[str, Any]], kind: Kind) -> np.ndarray:
    """The detector stays where it is while the focal spot flies."""
    own = {name: np.array([view[name] for view in views], float) for name in (*_PLACES, "shifts")}

    def place(angle: np.ndarray, height: np.ndarray, radius: np.ndarray) -> np.ndarray:
        return np.stack([-radius * np.sin(angle), radius * np.cos(angle), -height], 1)

    angle, zero = own["angle"], np.zeros(len(views))
    source = place(
        *(own[name] + shift for name, shift in zip(_SHIFTS, own["shifts"].T, strict=True))
    )
    middle = place(angle, own["height"], own["radius"] - own["far"])
    across = place(angle - np.pi / 2, zero, own["bin_size"])
    up = np.stack([zero, zero, own["row_size"]], 1)
    nominal = np.stack([place(angle, own["height"], own["radius"]), middle, across, up], 1)
    bins, rows = (
        (views[0][n] + 1) / 2 - c for n, c in zip(("bins", "rows"), own["center"][0], strict=True)
    )
    vectors = moved(torch.from_numpy(nominal), kind, bins, rows).numpy()
    vectors[:, 0] = source
    return vectors
