"""Folders with one picture for each frame."""

import re
from collections import defaultdict
from collections.abc import Sequence
from fnmatch import fnmatch
from itertools import pairwise
from pathlib import Path

import numpy as np

from ctgrad.errors import InputError
from ctgrad.scans.readers.pictures import read_picture, read_tiff
from ctgrad.scans.readers.stored import Contents, Index, Stored, by, reading

TIFFS = (".tif", ".tiff")
_NUMBER = re.compile(r"((?:(?<![^\W_])-)?\d+(?:\.\d+)?)")
_FIELDS = {
    "flats": re.compile(r"(?<![a-z])(flat|white|open_?beam)(s|_?fields?)?(?![a-z])", re.I),
    "darks": re.compile(r"(?<![a-z])dark(s|_?fields?)?(?![a-z])", re.I),
}


def files_in(folder: Path) -> list[Path]:
    """The files of a folder that are not hidden, in natural order: 2 comes before 10."""
    files = [file for file in folder.iterdir() if not file.name.startswith(".") and file.is_file()]
    return sorted(files, key=lambda file: (_pattern(file), _numbers(file), file.name))


def pictures_in(folder: Path) -> list[Path]:
    """The TIFFs of a folder or, if it has none, its PNGs and BMPs."""
    files = files_in(folder)
    tiffs = [file for file in files if file.suffix.lower() in TIFFS]
    return tiffs or [file for file in files if file.suffix.lower() in (".png", ".bmp")]


def read_pictures(folder: Path, key: str | None) -> Contents:
    """The one numbered series in a folder, or the files that match the pattern `key`.

    Files named as flats or darks are taken as such.
    """
    files, fields = pictures_in(folder), {}
    chosen = [file for file in files if key and (fnmatch(file.name, key) or file.name == key)]
    for name, pattern in _FIELDS.items():
        found = [file for file in files if pattern.search(file.stem) and file not in chosen]
        if found and (chosen or 2 * len(found) <= len(files)):  # else they are the scan itself
            fields[name] = stack(folder, found).data
            files = [file for file in files if file not in found]
    series = defaultdict(list)
    for file in files:
        series[_pattern(file)].append(file)
    if not chosen and (key or len(series) > 1):
        listed = ", ".join(f"{name} ({len(found)})" for name, found in list(series.items())[:20])
        problem = f"no picture that matches {key!r}" if key else "several series of pictures"
        raise InputError(f"{folder} has {problem}. Set data.key to one of: {listed}")
    contents = stack(folder, chosen or files)
    contents.flats, contents.darks = fields.get("flats"), fields.get("darks")
    return contents


def stack(folder: Path, files: Sequence[Path]) -> Contents:
    """Pictures of one size as `(files, height, width)`. A file is opened when it is needed."""
    first = _open(files[0])
    size = first.data.shape
    if len(files) == 1:
        return first
    if len(size) != 2:
        raise InputError(f"{files[0]} has several pages: point data.path at one file of {folder}")

    def fetch(index: Index) -> np.ndarray:
        frames = []
        for file in files[index[0]]:
            frame = _open(file).data
            if frame.shape != size:
                raise InputError(
                    f"{file} is {by(frame.shape)}, and {files[0].name} is {by(size)}: take it "
                    "out of the folder, or pick the files with a pattern in data.key"
                )
            frames.append(frame.read(index[1:]))
        return np.stack(frames)

    notes = [f"{len(files)} files, from {files[0].name} to {files[-1].name}", *first.notes]
    spacing = None if first.spacing is None else (first.spacing[-1], *first.spacing)
    stored = Stored(folder, _pattern(files[0]), (len(files), *size), first.data.dtype, fetch)
    return Contents(stored, notes + _gaps(files), spacing=spacing)


def _open(file: Path) -> Contents:
    with reading(file):
        return (read_tiff if file.suffix.lower() in TIFFS else read_picture)(file, None)


def _pattern(file: Path) -> str:
    return _NUMBER.sub("*", file.stem) + file.suffix


def _numbers(file: Path) -> list[float]:
    return [float(number) for number in _NUMBER.findall(file.stem)]


def _gaps(files: Sequence[Path]) -> list[str]:
    numbers = [(_numbers(file) or [0])[-1] for file in files]
    steps = [after - before for before, after in pairwise(numbers)]
    if len(steps) < 3 or np.median(steps) != 1 or max(steps) == 1:
        return []
    gap = steps.index(max(steps))
    return [f"warning: files are missing between {files[gap].name} and {files[gap + 1].name}"]
