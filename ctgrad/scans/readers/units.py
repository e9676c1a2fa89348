"""Angles and lengths as files state them, in radians and mm."""

import math

import numpy as np

from ctgrad.errors import InputError

_MILLIMETRES = {
    **dict.fromkeys(("m", "meter", "metre"), 1e3),
    **dict.fromkeys(("cm", "centimeter", "centimetre"), 10.0),
    **dict.fromkeys(("mm", "millimeter", "millimetre"), 1.0),
    **dict.fromkeys(("um", "µm", "μm", "\\u00b5m", "micron", "micrometer", "micrometre"), 1e-3),
    **dict.fromkeys(("nm", "nanometer", "nanometre"), 1e-6),
}
_WIDEST_STEP = 1.0  # radians between neighbouring views that no real scan exceeds


def millimetres(unit: str | None) -> float | None:
    """The length of `unit` in mm, if it is a known one."""
    return _MILLIMETRES.get((unit or "").strip().lower().removesuffix("s"))


def angle_unit(text: str | None) -> str:
    """`"deg"`, `"rad"` or `"auto"`, from a unit as a file spells it."""
    text = (text or "").strip().lower()
    return "deg" if text.startswith(("deg", "°")) else "rad" if text.startswith("rad") else "auto"


def to_radians(angles: np.ndarray, unit: str, source: str) -> tuple[np.ndarray, list[str]]:
    """Angles in radians, and notes.

    With no unit, a span of more than two turns means degrees, unless it is whole turns in radians.
    """
    angles = np.asarray(angles, np.float64).ravel()
    bad = np.flatnonzero(~(np.abs(angles) < 1e9))
    if len(bad):
        raise InputError(f"angle {bad[0]} (from 0) of {source} is {angles[bad[0]]}: mend the list")
    span = float(np.ptp(angles))
    step = float(np.median(np.abs(np.diff(angles)))) if len(angles) > 1 else 0.0
    wide = span > 4 * math.pi + 0.01
    helix = wide and step < _WIDEST_STEP and any(map(_is_whole_turns, (span, span + step)))
    given, unit = unit, ("deg" if wide and not helix else "rad") if unit == "auto" else unit
    word = "degrees" if unit == "deg" else "radians"
    notes = [f"{len(angles)} angles from {source}: {angles[0]:g} to {angles[-1]:g} {word}"]
    if given == "auto":
        notes[0] += f" (no unit is stated, and they span {span:.4g})"
    if given == "auto" and not wide and span > 0 and _is_round(angles):
        notes.append(
            "warning: these round numbers are read as radians. If they are degrees, set "
            "geometry.angles_unit=deg"
        )
    elif (
        unit == "rad"
        and wide
        and not helix
        and (step >= _WIDEST_STEP or _is_round_arc(span + step, step))
    ):
        notes.append(
            f"warning: as radians these angles make {span / (2 * math.pi):.0f} turns. They look "
            "like degrees; if so, set geometry.angles_unit=deg"
        )
    elif unit == "deg" and 0 < span <= 2 * math.pi + 0.01:
        notes.append(
            f"warning: as degrees these angles span only {span:.3g}°. They look like radians; "
            "if so, set geometry.angles_unit=rad"
        )
    return (np.radians(angles) if unit == "deg" else angles), notes


def _is_whole_turns(arc: float) -> bool:
    """Whether this is a multiple of π, and not a round number that happens to be near one."""
    return abs(math.remainder(arc, math.pi)) < 1e-3 and abs(math.remainder(arc, 0.05)) > 1e-4


def _is_round(angles: np.ndarray) -> bool:
    return bool(
        np.allclose(angles, angles.round(1), rtol=0, atol=1e-6) or not (angles % 0.25).any()
    )


def _is_round_arc(arc: float, step: float) -> bool:
    return any(abs(arc - degrees) <= 1.5 * step for degrees in (180, 360))
