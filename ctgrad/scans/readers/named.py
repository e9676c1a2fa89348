"""Files that hold arrays by name: what stands beside the scan is found by its name."""

import math
import re
from collections.abc import Callable, Mapping
from contextlib import suppress
from pathlib import Path

import numpy as np

from ctgrad.errors import InputError
from ctgrad.geometry.checks import number
from ctgrad.scans.readers.stored import Contents, Stored, choose, field_of, role
from ctgrad.scans.readers.units import angle_unit, to_radians

ANGLES = re.compile(
    r"(?:(?:proj|projection|rot|rotation|view|scan|tilt|gantry)_?)?(?:angle|ang|theta|phi|omega)s?"
    r"(?:_?(?:in_?)?(deg|degrees|rad|radians))?"
)
_LENGTHS = ("bin_size", "row_size", "source_to_axis", "source_to_detector")


def gather(
    path: Path,
    shapes: Mapping[str, tuple[int, ...]],
    key: str | None,
    stored: Callable[[str], Stored],
    unit_of: Callable[[str], str] = lambda name: "auto",
) -> Contents:
    """The array that `key` picks, with the angles, flats, darks and lengths in its group."""
    name = choose(path, shapes, key)
    contents = Contents(stored(name))
    fields: dict[str, list[str]] = {"flats": [], "darks": []}
    angles, unused = {}, []
    for other, shape in shapes.items():
        if other == name or group(other) != group(name):
            continue
        word, size = role(other), math.prod(shape)
        listed = size > 1 and size in shape
        if (kind := field_of(word)) and size > 1:
            fields[kind].append(other)
        elif size == 1 and (kind == "flats" or word in _LENGTHS):
            value = number(f"{other} in {path}", stored(other).exact().item(), positive=True)
            if kind:
                contents.air = value
            else:
                contents.stated[word] = value
            contents.notes.append(f"{'the air level' if kind else word} from {other}: {value:g}")
        elif word == "spacing" and size <= 3:
            steps = stored(other).exact().ravel().tolist()
            contents.spacing = _for_each_axis(steps, shapes[name])
            unused.append(f"{word}={steps[0]:g}")  # by a scan, of which it may mean several things
        elif listed and (match := ANGLES.fullmatch(word)):
            unit = angle_unit(match[1]) if unit_of(other) == "auto" else unit_of(other)
            angles[other] = (stored(other).exact().ravel(), unit, other)
        elif size == 1 or (listed and size in shapes[name]):
            with suppress(InputError):  # what is not used may as well be unreadable
                unused.append(word if listed else f"{word}={stored(other).exact().item():g}")
    for kind, names in fields.items():
        if len(names) > 1:
            contents.missing[kind] = f"{path} has several {kind}: {', '.join(names)}. Keep one."
        elif names:
            setattr(contents, kind, stored(names[0]))
    if len(angles) > 1 and not _agree([to_radians(*each)[0] for each in angles.values()]):
        contents.missing["angles"] = f"{path} has several angles: {', '.join(angles)}. Keep one."
    elif angles:
        contents.angles = next(iter(angles.values()))
    contents.unused, contents.unit = unused, "hu" if role(name) == "hu" else None
    return contents


def _for_each_axis(steps: list[float], shape: tuple[int, ...]) -> tuple[float, ...] | None:
    """One size holds for all axes, and two for the rows and columns. Slices are then as far apart
    as rows."""
    return tuple((steps[:1] * len(shape) + steps)[-len(shape) :]) if steps else None


def _agree(lists: list[np.ndarray]) -> bool:
    return all(len(a) == len(lists[0]) and np.allclose(a, lists[0], atol=1e-4) for a in lists)


def group(name: str) -> str:
    """An array's name without its last part."""
    return name[: len(name) - len(role(name))]
