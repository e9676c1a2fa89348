"""From the `geometry` and `grid` keys, and what the data states, to a beam and a grid."""

import math
from collections.abc import Mapping
from dataclasses import fields
from typing import Any

import numpy as np

from ctgrad.errors import InputError, check_choice
from ctgrad.geometry import Beam, ConeBeam, FanBeam, Grid, ParallelBeam, VectorBeam
from ctgrad.geometry.checks import count, number
from ctgrad.geometry.slanted import laminography
from ctgrad.scans.angles import read_angles
from ctgrad.scans.trajectories import read_vectors

Config = dict[str, Any]
BEAMS: dict[str, Any] = {"parallel": ParallelBeam, "fan": FanBeam, "cone": ConeBeam}
SPATIAL = ("rows", "row_size", "center_row", "pitch", "roll", "tilt", "yaw")
MOST_VIEWS = 1 << 20
_OF_AN_ORBIT = (
    *("angles", "angles_file", "arc_deg", "start_deg", "center", "center_row", "pitch"),
    *("source_to_axis", "source_to_detector", "roll_deg", "tilt_deg", "yaw_deg"),
)
_DISTANCES = ("bin_size", "source_to_axis", "source_to_detector")


def given_angles(keys: Config, notes: list[str]) -> np.ndarray | None:
    """The angles that the keys list, in radians."""
    arc = keys.get("arc_deg")
    if isinstance(arc, float) and round(abs(arc), 1) in (3.1, 6.3):
        notes.append(f"warning: geometry.arc_deg is in degrees, and {arc:g} looks like radians")
    if keys.get("angles_file") is not None:
        angles, found = read_angles(keys["angles_file"], keys["angles_unit"])
        notes += found
        return angles
    if not isinstance(keys.get("angles"), list):
        return None
    angles = np.array([number("each of geometry.angles", angle) for angle in keys["angles"]])
    if len(angles) and np.ptp(angles) > 4 * math.pi and not keys.get("pitch"):
        notes.append("warning: geometry.angles is in radians, and these look like degrees")
    return angles


def merge(keys: Config, stated: Mapping[str, Any], angles: np.ndarray | None) -> Config:
    """What is stated, overridden by the keys, under the beams' own names and `kind`.

    `stated["angles"]` is a count or radians, and `angles` are those of `given_angles`.
    """
    given = {name: value for name, value in keys.items() if value is not None}
    for name in ("roll", "tilt", "yaw"):
        if f"{name}_deg" in given:
            given[name] = math.radians(number(f"geometry.{name}_deg", given[f"{name}_deg"]))
    merged = {**stated, **given}
    if "kind" not in merged:
        raise InputError(
            "the file does not state its geometry. Add geometry=parallel, geometry=fan or "
            "geometry=cone; the last two need geometry.bin_size, geometry.source_to_axis and "
            "geometry.source_to_detector in mm. Add geometry.arc_deg unless the views span 180° "
            "(parallel) or 360°."
        )
    check_choice("geometry.kind", merged["kind"], (*BEAMS, "vectors", "laminography"))
    if merged["kind"] == "laminography":
        return _slanted(keys, stated, angles)
    if merged["kind"] == "vectors":
        for name in filter(given.__contains__, _OF_AN_ORBIT):
            raise InputError(
                f"geometry.{name} does not apply, as each view has its own vectors. Leave it out, "
                "or state the whole orbit with geometry=cone."
            )
        vectors = {"vectors": read_vectors(merged), "angles": None}
        return {"parallel": False, "curved": False} | merged | vectors
    missing = [f"geometry.{name}" for name in _DISTANCES if name not in merged]
    if missing and merged["kind"] != "parallel":
        raise InputError(
            f"a {merged['kind']} beam needs {' and '.join(missing)} in mm, which the data does not "
            f"state. Add {' '.join(f'{name}=…' for name in missing)}"
        )
    return {"bin_size": 1.0, **merged, "angles": _angles(merged, given, angles)}


def build_beam(merged: Config, volume: bool) -> Beam:
    """A 2D beam, or a 3D one for a `volume`."""
    if merged["kind"] == "vectors":
        vectors = merged["vectors"][:: merged.get("view_step", 1)]
        rows = merged["rows"] if volume else None
        return VectorBeam(vectors, merged["bins"], rows, merged["parallel"], merged["curved"])
    if volume and merged["kind"] == "fan":
        raise InputError("a fan beam scans one slice, and this is a volume: use geometry=cone")
    made = BEAMS["fan" if merged["kind"] == "cone" and not volume else merged["kind"]]
    names = [field.name for field in fields(made) if volume or field.name not in SPATIAL]
    return made(**{name: merged[name] for name in names if merged.get(name) is not None})


def build_grid(keys: Config, default: Grid) -> Grid:
    """`default`, changed by the keys. A size or a spacing alone keeps the field of view."""
    size, spacing = (_per_axis(keys, name, default.ndim) for name in ("size", "spacing"))
    if size is not None:
        size = [count("grid.size", each) for each in size]
    if spacing is not None:
        spacing = [number("grid.spacing", each, positive=True) for each in spacing]
    center = default.center if keys.get("center") is None else keys["center"]
    if not isinstance(center, list | tuple) or len(center) != default.ndim:
        example = "[y, x]" if default.ndim == 2 else "[z, y, x]"
        raise InputError(f"grid.center is {example} in mm; got {center}")
    if size is None and spacing is None:
        return Grid(default.shape, default.spacing, center)
    if spacing is None:
        step = max(length / n for length, n in zip(default.extent[-2:], size[-2:], strict=True))
        spacing = [step] * default.ndim
    fitted = [max(1, round(a / b)) for a, b in zip(default.extent, spacing, strict=True)]
    if size is None or (default.ndim == 3 and not isinstance(keys["size"], list)):
        size = fitted if size is None else [fitted[0], *size[1:]]
    return Grid(size, spacing, center)


def filled_geometry(keys: Config, merged: Config) -> Config:
    """The keys with every value that was used. Uneven angles stay where they came from."""
    if merged["kind"] == "vectors":
        sizes = {name: merged.get(name) for name in ("bins", "rows") if name in keys}
        return keys | sizes | {"kind": keys["kind"] or "vectors"}
    used = {name: _plain(merged.get(name, value)) for name, value in keys.items()}
    used |= {"kind": merged["kind"]} | {n: keys[n] for n in keys if n.startswith("ang")}
    if merged.get("center") is None and "center" in keys:
        used["center"] = (merged["bins"] - 1) / 2
    angles = merged["angles"]
    if angles is not None and keys["angles_file"] is None and not isinstance(keys["angles"], list):
        turn = 180.0 if merged["kind"] == "parallel" else 360.0
        arc = turn if used["arc_deg"] is None else used["arc_deg"]
        if np.array_equal(angles, even_angles(len(angles), merged.get("start_deg", 0.0), arc)):
            used |= {"angles": len(angles), "arc_deg": arc}
            used["start_deg"] = merged.get("start_deg", 0.0)
    return used


def filled_grid(grid: Grid) -> Config:
    square = grid.ndim == 2 and len(set(grid.shape)) == 1
    return {
        "size": grid.shape[0] if square else list(grid.shape),
        "spacing": grid.spacing[0] if len(set(grid.spacing)) == 1 else list(grid.spacing),
        "center": list(grid.center),
    }


def _slanted(keys: Config, stated: Mapping[str, Any], angles: np.ndarray | None) -> Config:
    """Laminography, as vectors."""
    cone = any(each.get(name) for each in (keys, stated) for name in _DISTANCES[1:])
    turn = {} if angles is not None or np.ndim(stated.get("angles", 0)) else {"arc_deg": 360.0}
    upright = merge(keys | {"kind": "cone" if cone else "parallel"}, {**stated, **turn}, angles)
    slant = math.radians(number("geometry.slant_deg", keys.get("slant_deg")))
    beam = laminography(build_beam(upright, True), slant, keys.get("panel") or "facing")
    own = {"kind": "vectors", "vectors": beam.to_vectors().numpy(), "angles": None}
    return upright | own | {"parallel": not cone, "curved": False}


def _angles(merged: Config, given: Config, listed: np.ndarray | None) -> np.ndarray:
    start = number("geometry.start_deg", merged.get("start_deg", 0.0))
    if listed is not None and "arc_deg" in given:
        raise InputError("give geometry.arc_deg or a list of angles, not both")
    angles = merged["angles"] if listed is None else listed
    if np.ndim(angles) and "arc_deg" not in given:
        return angles + (math.radians(start) if "start_deg" in given else 0.0)
    views = len(angles) if np.ndim(angles) else count("geometry.angles", angles)
    if views > MOST_VIEWS:
        raise InputError(f"a scan has at most {MOST_VIEWS:,} views; got {views:,}")
    turn = 180.0 if merged["kind"] == "parallel" else 360.0
    arc = number("geometry.arc_deg", merged.get("arc_deg", turn))
    if arc == 0 and views > 1:
        raise InputError("geometry.arc_deg=0 puts every view at the same angle")
    return even_angles(views, start, arc)


def even_angles(views: int, start: float, arc: float) -> np.ndarray:
    return math.radians(start) + np.arange(views) * (math.radians(arc) / views)


def _per_axis(keys: Config, name: str, ndim: int) -> Any:
    value = keys[name]
    if isinstance(value, list) and len(value) != ndim:
        raise InputError(f"grid.{name} needs one number or {ndim}; got {value}")
    return value if value is None or isinstance(value, list) else [value] * ndim


def _plain(value: Any) -> Any:
    return value.tolist() if isinstance(value, np.generic | np.ndarray) else value
