"""From a path and keys to a checked scan: all that `data=file` does."""

import difflib
from collections.abc import Mapping
from dataclasses import fields
from pathlib import Path
from typing import Any

import numpy as np

from ctgrad.errors import InputError
from ctgrad.geometry import Grid
from ctgrad.scans import scanner
from ctgrad.scans.corrections import CORRECTIONS
from ctgrad.scans.corrections.sample import Sample
from ctgrad.scans.opening import open_scan
from ctgrad.scans.prepared import Prepared
from ctgrad.scans.settings import Preprocessing, check_switch

_OPENING = dict.fromkeys(("key", "layout", "shape", "dtype", "flats", "darks")) | {"offset": 0}
_PICKING = {"rows": None, "rows_are": "auto", "view_step": 1, "binning": 1, "scale": 1.0}
_OPTICS = dict.fromkeys(("distance", "energy"))
_SWITCHES = (
    "unwrap",
    "check_counts",
    "check_angles",
    "fix_layout",
    "fix_angles",
    "align",
    "truncated",
)
_GEOMETRY = {
    **dict.fromkeys(
        ("kind", "angles", "angles_file", "arc_deg", "start_deg", "center", "bins", "rows")
    ),
    **dict.fromkeys(("bin_size", "row_size", "center_row", "source_to_axis", "source_to_detector")),
    **dict.fromkeys(("pitch", "roll_deg", "tilt_deg", "yaw_deg", "vectors_file", "matrices_file")),
    **dict.fromkeys(("slant_deg", "panel")),
    **{"curved": None, "parallel": None, "angles_unit": "auto"},
}


def data_keys() -> dict[str, Any]:
    """The keys of `data` that `prepare` takes, with their defaults."""
    own = {each.key[5:]: each.default for each in CORRECTIONS if each.key.startswith("data.")}
    return own | {"truncated": "auto"} | _OPENING | _PICKING | _OPTICS


def prepare(
    path: str | Path,
    geometry: str | Mapping[str, Any] | None = None,
    grid: Grid | Mapping[str, Any] | None = None,
    *,
    iterative: bool = False,
    **keys: Any,
) -> Prepared:
    """Open a measured scan, check it, and correct what it needs, as `data=file` does.

    Args:
        path: a file or a folder.
        geometry: `parallel`, `fan`, `cone`, `laminography`, `matrices` or `vectors`, or a mapping
            of the `geometry` keys with that as its `kind`. By default what the file states.
        grid: that of the result, or a mapping of `size`, `spacing` and `center`.
        iterative: for a solver, and not for FBP. If the object reaches beyond the grid, the
            projector then has a larger one, and `crop` takes the result out of it.
        **keys: those of `data`, such as `stripes=False` or `rows="60:68"`, and those of `geometry`,
            such as `bin_size` or `arc_deg`.

    Example:
        >>> beam = ctgrad.ParallelBeam(angles=90, bins=64, center=34)
        >>> np.save("scan.npy", ctgrad.phantoms.Ellipse((6, 3), (15, 9)).chords(beam) / 50)
        >>> scan = ctgrad.scans.prepare("scan.npy", geometry="parallel")
        >>> round(scan.beam.center), ctgrad.fbp(scan.sinogram, scan.projector).ndim
        (34, 2)
    """
    data, given = _sorted(keys, geometry)
    notes: list[str] = []
    angles = scanner.given_angles(given, notes)
    views, unit = (
        (given["angles"], given["angles_unit"]) if angles is None else (len(angles), "auto")
    )
    scan = open_scan(path, views=views, angles_unit=unit, **{name: data[name] for name in _OPENING})
    (views, height, bins), notes = scan.shape, notes + scan.notes
    for name, size in (("bins", bins), ("rows", height)):
        if given[name] not in (None, size):
            raise InputError(f"geometry.{name} is {given[name]}, but the scan has {size}")
    merged = scanner.merge(
        given, {"angles": views, **scan.stated, "bins": bins, "rows": height}, angles
    )
    data |= {name: value for name, value in scan.settings.items() if data.get(name) == "auto"}
    if merged["kind"] != "vectors" and "bin_size" not in scan.stated and given["bin_size"] is None:
        notes.append("no geometry.bin_size is stated, so a bin is taken to be 1 mm")
    asked = {
        f"{group}.{k}": v
        for group, own in (("data", data), ("geometry", given))
        for k, v in own.items()
    }
    if isinstance(grid, Grid):
        grid = {"size": list(grid.shape), "spacing": list(grid.spacing), "center": grid.center}
    sample = Sample(scan, asked, merged).check(CORRECTIONS)
    return Prepared(sample, {"size": None, "spacing": None, **(grid or {})}, notes, iterative)


def _sorted(keys: dict[str, Any], geometry: Any) -> tuple[dict[str, Any], dict[str, Any]]:
    """The keys of `data` and those of `geometry`, checked and with their defaults."""
    data, given = (
        data_keys(),
        dict(geometry if isinstance(geometry, Mapping) else {"kind": geometry}),
    )
    given |= {name: value for name, value in keys.items() if name not in data}
    for name in given.keys() - _GEOMETRY.keys():
        close = "".join(
            f" Is it {each}?" for each in difflib.get_close_matches(name, [*data, *_GEOMETRY], 1)
        )
        raise InputError(f"{name} is no key of data or of geometry.{close}")
    data |= {name: value for name, value in keys.items() if name in data}
    data["bin_rows"] = data["rows_are"] != "energies"
    data |= vars(Preprocessing(**{each.name: data[each.name] for each in fields(Preprocessing)}))
    for name in _SWITCHES:
        check_switch(f"data.{name}", data[name])
    if given.get("kind") == "matrices":
        given["kind"] = "vectors"
    if np.ndim(given.get("angles", 0)):
        given["angles"] = np.asarray(given["angles"]).tolist()
    return data, _GEOMETRY | given
