"""A measured scan's geometry, checked against its views. What a key states is never changed."""

import math
from dataclasses import replace
from functools import cache
from typing import Any

import numpy as np

from ctgrad.app.settings import Config
from ctgrad.app.sources import scanner
from ctgrad.geometry.checks import number
from ctgrad.scans import Preprocessing, Scan
from ctgrad.scans.calibration.calibration import Calibration
from ctgrad.scans.calibration.opposites import FEWEST_VIEWS
from ctgrad.scans.preprocessing.loading import line_integrals
from ctgrad.scans.preprocessing.settings import check_switch
from ctgrad.scans.preprocessing.survey import Survey

_BAND = 4  # rows that stand for the plane of the orbit
_HELD = 1 << 22  # readings of a scan that is preprocessed once for all checks


def switch(data: Config, name: str) -> str | bool:
    """A key that is auto, true or false. Configs from before the key have null, which is false."""
    value = False if data.get(name) is None else data[name]
    check_switch(f"data.{name}", value)
    return value


def calibrate(
    scan: Scan, settings: Preprocessing, merged: Config, config: Config, volume: bool
) -> tuple[Calibration, Config, Config]:
    """The checks, the geometry as they leave it, and the `data` keys that repeat them.

    Args:
        volume: whether the rows are those of one detector.
    """
    data, keys, (views, height, _) = config["data"], config["geometry"], scan.shape
    kept, given = settings.kept_views(views), merged.get("center")
    upright = merged | {"angles": merged["angles"][kept], "roll": 0.0}
    upright |= {"center": None} if given == "auto" else {}
    beam = scanner.build_beam(upright, volume)
    checks = Calibration(_reader(scan, settings, kept), beam, _band(scan, settings, beam), height)
    merged = dict(merged)
    if asked := switch(data, "fix_angles"):
        _angles(checks, merged, keys, kept, asked)
    if align := switch(data, "align"):
        checks.check_shifts(force=align is True)
    roll = data.get("lean_deg")
    movable = volume and keys.get("roll_deg") is None and roll is not None and roll is not False
    if movable and roll == "auto":
        checks.align(roll=merged.get("roll", 0.0))
    elif movable:
        checks.align(roll=math.radians(number("data.lean_deg, unless auto or false,", roll)))
    free = given == "auto" or (keys.get("center") is None and beam.views >= FEWEST_VIEWS)
    found = checks.check_center(insist=given == "auto") if free else None
    if movable and roll == "auto":
        stated = checks.alignment.roll
        if checks.check_roll() != stated and free:
            found = checks.check_center(insist=False) or found
    if found is not None:
        merged["center"] = found
        checks.notes.append(f"found the axis at geometry.center={found:g}")
    if movable:
        merged["roll"], roll = 0.0, float(f"{math.degrees(checks.alignment.roll):.10g}")
        checks.align(roll=math.radians(roll))
        checks.notes += [f"the axis leans, and is set upright: data.lean_deg={roll:g}"] * bool(roll)
    checks.notes += checks.doubts()
    moved = checks.alignment.shifts is not None or checks.alignment.rises is not None
    return checks, merged, {"lean_deg": roll, "align": align if moved else False}


def _angles(
    checks: Calibration, merged: Config, keys: Config, kept: np.ndarray, asked: str | bool
) -> None:
    typed = keys.get("arc_deg") is not None or isinstance(keys.get("angles"), list)
    found = checks.check_angles(asked is True or not typed, kept, merged["angles"])
    if found is None:
        return
    merged["angles"] = found.angles
    if found.arc is not None and keys.get("angles_file") is None:
        start, arc = (float(f"{math.degrees(each):.12g}") for each in (found.angles[0], found.arc))
        merged |= {"start_deg": start, "arc_deg": arc}
        merged["angles"] = scanner.even_angles(len(found.angles), start, arc)


def _reader(scan: Scan, settings: Preprocessing, kept: np.ndarray) -> Any:
    """Stripes and zingers need all views, and matter only in the few rows that show the axis."""
    quick = replace(settings, stripes=False, zingers=False)

    @cache
    def of_all_views(rows: range, thorough: bool) -> np.ndarray:
        return line_integrals(scan, settings if thorough else quick, rows, kept)[0]

    def read(views: np.ndarray, rows: range) -> np.ndarray:
        if len(views) == len(kept) and len(rows) <= 2 * _BAND:
            return of_all_views(rows, True)
        if math.prod(scan.shape) <= _HELD:
            return of_all_views(range(scan.shape[1]), False)[
                views, rows.start : rows.stop : rows.step
            ]
        return line_integrals(scan, quick, rows, kept[views])[0]

    return read


def _band(scan: Scan, settings: Preprocessing, beam: Any) -> range:
    """The rows around a cone's central ray, or around the middle, unless those are empty."""
    height, survey = scan.shape[1], Survey.of(scan)
    at = float(beam.center_row) if beam.ndim == 3 else (height - 1) / 2
    rows, contrast = np.arange(height)[survey.rows], survey.kept(settings).std((0, 2))
    if contrast[np.abs(rows - at).argmin()] < 0.15 * contrast.max():
        at = rows[contrast.argmax()]
    count = min(height, _BAND if height >= 32 else 2)
    first = min(max(round(at - (count - 1) / 2), 0), height - count)
    return range(first, first + count)
