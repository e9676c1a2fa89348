"""Nikon's `.xtekct`: the geometry of a cone-beam scan whose TIFFs lie beside it.

The TIFFs are taken as stored, so z points down in the scanner. The signs of the angles, the axis's
offset and its roll are those of CIL's Nikon reader, turned into this frame.
"""

import math
import re
from pathlib import Path
from typing import Any

import numpy as np

from ctgrad.errors import InputError
from ctgrad.scans.readers.decoding import decode
from ctgrad.scans.readers.folders import TIFFS, files_in, stack
from ctgrad.scans.readers.stored import Contents, by
from ctgrad.scans.readers.units import millimetres


class _Settings:
    """The `[XTekCT]` section, whatever the case of its keys."""

    def __init__(self, path: Path) -> None:
        self.path, section = path, "xtekct"
        self._entries: dict[str, list[tuple[int, str]]] = {}
        for number, line in enumerate(decode(path).split("\n"), 1):
            key, equals, value = line.partition("=")
            if heading := re.match(r"\s*\[(.*)\]", line):
                section = heading[1].strip().lower()
            elif equals and section == "xtekct":
                entry = (number, value.strip().strip("\"'"))
                self._entries.setdefault(key.strip().lower(), []).append(entry)
        values = [value for entries in self._entries.values() for _, value in entries]
        marks = [hit[1] for value in values if (hit := re.fullmatch(r"-?\d+([.,])\d+", value))]
        self._decimal = max(".,", key=marks.count)

    def text(self, key: str, default: str = "") -> str:
        entries = self._entries.get(key.lower(), [(0, default)])
        if len({value for _, value in entries}) > 1:
            lines = " and ".join(str(number) for number, _ in entries)
            raise InputError(f"{self.path}, lines {lines} give different {key}: remove one")
        return entries[0][1]

    def number(self, key: str, default: float | None = None, positive: bool = False) -> float:
        text = re.split(r"\s[;#]", self.text(key))[0].strip()
        if not text and default is not None:
            return default
        if not text:
            raise InputError(f"{self.path} has no {key} under [XTekCT]. Is it truncated?")
        valid = re.fullmatch(r"[+-]?(\d+[.,]?\d*|[.,]\d+)(e[+-]?\d+)?", text, re.I | re.A)
        value = float(text.replace(",", ".")) if valid else math.nan
        grouped = re.fullmatch(r"[+-]?[1-9]\d{0,2}([.,])\d{3}", text)
        if grouped and grouped[1] != self._decimal:
            raise InputError(
                f"{self.path}: in {key}={text}, {grouped[1]!r} may part thousands or decimals. "
                "Write it as the file's other numbers are written."
            )
        if not (1e-9 if positive else -1e9) < value < 1e9:
            raise InputError(
                f"{self.path}, line {self._entries[key.lower()][0][0]}: {key} must be a number"
                f"{' above 0' * positive}; got {text[:40]!r}"
            )
        return value

    def count(self, key: str) -> int:
        value = self.number(key, positive=True)
        if value % 1:
            raise InputError(f"{self.path}: {key} must be a whole number; got {value:g}")
        return int(value)


def read_xtekct(path: Path, key: str | None) -> Contents:
    settings = _Settings(path)
    views = settings.count("Projections")
    detector = (settings.count("DetectorPixelsY"), settings.count("DetectorPixelsX"))
    files = _projections(settings, views)
    contents = stack(files[0].parent, files)
    if contents.data.shape[-2:] != detector:
        raise InputError(
            f"{path} states a detector of {by(detector)} pixels, and {files[0].name} has "
            f"{by(contents.data.shape[-2:])}. Mend DetectorPixelsX, Y and their sizes."
        )
    start, step = settings.number("InitialAngle", 0.0), settings.number("AngularStep")
    contents.notes.append(f"Nikon cone beam: {views} views from {start:g}° in steps of {step:g}°")
    contents.stated = _geometry(settings, detector, contents.notes)
    contents.stated["angles"] = -np.radians(start + step * np.arange(views))  # the object turns
    contents.layout, contents.spacing = "views_rows_bins", None
    contents.air = settings.number("WhiteLevel", 0.0, positive=True) or None
    return contents


def _geometry(settings: _Settings, detector: tuple[int, int], notes: list[str]) -> dict[str, Any]:
    unit = settings.text("Units").rstrip(".") or "mm"
    scale = millimetres(unit)
    if scale is None:
        raise InputError(f"{settings.path}: Units must be a length such as mm; got {unit!r}")
    near, far, width, height = (
        settings.number(key, positive=True)
        for key in ("SrcToObject", "SrcToDetector", "DetectorPixelSizeX", "DetectorPixelSizeY")
    )
    if far < near:
        raise InputError(f"{settings.path}: SrcToDetector is less than SrcToObject. Mend them.")
    stated: dict[str, Any] = {"kind": "cone", "bin_size": width * scale, "row_size": height * scale}
    stated |= {"source_to_axis": near * scale, "source_to_detector": far * scale}
    top, bottom = (settings.number(f"CentreOfRotation{end}", 0.0) for end in ("Top", "Bottom"))
    shift = settings.number("ObjectOffsetX", 0.0) * far / near or (top + bottom) / 2
    roll = math.radians(settings.number("ObjectRoll", 0.0))
    roll = roll or math.atan2(bottom - top, detector[0] * height)
    if shift:
        stated["center"] = (detector[1] - 1) / 2 + shift / width
    else:
        notes.append("the file has no centre of rotation: geometry.center=auto finds it")
    if roll:
        stated["roll"] = roll
    for key in ("ObjectTilt", "DetectorOffsetX", "DetectorOffsetY"):
        if value := settings.number(key, 0.0):
            notes.append(f"warning: {key}={value:g} is not applied")
    return stated


def _projections(settings: _Settings, views: int) -> list[Path]:
    """`<Name><InputSeparator><number>.tif`. Scanners add one that repeats the first."""
    folder = settings.path.parent
    inner = folder / settings.text("InputFolderName").replace("\\", "/")
    folder = inner if inner.is_dir() else folder
    tiffs = [file for file in files_in(folder) if file.suffix.lower() in TIFFS]
    separator = settings.text("InputSeparator", "_")
    names = [settings.text("InputName"), settings.text("Name"), settings.path.stem]
    for name in filter(None, names):
        pattern = re.compile(re.escape(name + separator) + r"(\d+)", re.I)
        found = {int(hit[1]): file for file in tiffs if (hit := pattern.fullmatch(file.stem))}
        if not found:
            continue
        first = min(*found, 1)
        absent = next((n for n in range(first, first + views) if n not in found), None)
        if absent is not None:
            raise InputError(
                f"{settings.path} states {views} projections, and number {absent} is not among "
                f"the {len(found)} in {folder}. Copy the scan again."
            )
        return [found[n] for n in range(first, first + views)]
    raise InputError(
        f"{settings.path} needs its projections beside it, and {folder} has no "
        f"{names[0] or names[1] or names[2]}{separator}0001.tif"
    )
