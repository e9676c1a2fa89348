"""Files that hold arrays by name: what stands beside the scan is found by its name."""

from collections.abc import Callable, Mapping
from pathlib import Path

from ctgrad.scans.stored import DARKS, FLATS, Contents, Stored, choose, role
from ctgrad.scans.units import to_radians

ANGLES = {
    name + suffix: unit
    for name in ("angles", "angle", "theta", "thetas", "rotation_angle")
    for suffix, unit in (("", "auto"), ("_deg", "deg"), ("_rad", "rad"))
}


def gather(
    path: Path,
    shapes: Mapping[str, tuple[int, ...]],
    key: str | None,
    stored: Callable[[str], Stored],
    unit_of: Callable[[str], str] = lambda name: "auto",
) -> Contents:
    """The array that `key` picks, with the angles, flats and darks that share its group."""
    name = choose(path, shapes, key)
    contents = Contents(stored(name))
    for other, shape in shapes.items():
        if other == name or group(other) != group(name):
            continue
        if role(other) in FLATS:
            contents.flats = stored(other)
        elif role(other) in DARKS:
            contents.darks = stored(other)
        elif role(other) in ANGLES and sum(size > 1 for size in shape) == 1:
            unit = ANGLES[role(other)] if unit_of(other) == "auto" else unit_of(other)
            contents.stated["angles"], notes = to_radians(stored(other).exact(), unit, other)
            contents.notes += notes
    return contents


def group(name: str) -> str:
    """An array's name without its last part."""
    return name[: len(name) - len(role(name))]
