"""Folders with one picture for each frame."""

import re
from collections import defaultdict
from collections.abc import Sequence
from contextlib import suppress
from fnmatch import fnmatch
from functools import cache
from itertools import pairwise
from pathlib import Path

import numpy as np

from ctgrad.errors import InputError
from ctgrad.scans.readers.pictures import read_picture, read_tiff
from ctgrad.scans.readers.stored import Contents, Index, Stored, by, reading

TIFFS = (".tif", ".tiff")
_NUMBER = re.compile(r"((?:(?<![^\W_])-)?\d+(?:\.\d+)?)")
_WORD = r"(?<![a-z])({})(s|_?fields?|hst|end|before|after|pre|post|start)?(?![a-z])"
_FIELDS = {
    "darks": re.compile(_WORD.format("dark|dc|df|di"), re.I),
    "flats": re.compile(_WORD.format("flat|white|bright|open[_ -]?beam|ob|ff|ref|io|i0"), re.I),
}
_LATE = re.compile("after|post|end|last", re.I)  # in the name of flats from the end of the scan
_ONLY = re.compile(r"([\W\d_]|before|after|pre|post|start|end|first|last|images?)*", re.I)
_MAIN = 4  # times as many files as any other series: those are the projections
_HELD = 1 << 26  # pixels of decoded pictures that are kept, as a scan is read several times


def files_in(folder: Path) -> list[Path]:
    """The files of a folder that are not hidden, in natural order: 2 comes before 10."""
    files = [file for file in folder.iterdir() if not file.name.startswith(".") and file.is_file()]
    return sorted(files, key=_natural)


def pictures_in(folder: Path) -> list[Path]:
    """The TIFFs of a folder or, if it has none, its PNGs and BMPs."""
    files = files_in(folder)
    tiffs = [file for file in files if file.suffix.lower() in TIFFS]
    return tiffs or [file for file in files if file.suffix.lower() in (".png", ".bmp")]


def folders_in(folder: Path) -> list[Path]:
    with suppress(OSError):
        return sorted(each for each in folder.iterdir() if each.is_dir() and each.name[0] != ".")
    return []


def field_named(name: str, scan: str = "") -> str | None:
    """`flats` or `darks`, if a word in this name says so that is not in the `scan`'s name too."""
    found = (
        kind for kind, words in _FIELDS.items() if {*words.findall(name)} - {*words.findall(scan)}
    )
    return next(found, None)


def read_pictures(folder: Path, key: str | None) -> Contents:
    """The main numbered series in a folder, or the files that match the pattern `key`.

    Files that are named as flats or darks are taken as such, and so are the pictures in a folder of
    such a name, inside this one or beside it.
    """
    files, series = pictures_in(folder), defaultdict(list)
    chosen = [file for file in files if key and (fnmatch(file.name, key) or file.name == key)]
    for file in sorted({*files} - {*chosen}, key=_natural):
        series[_pattern(file)].append(file)
    main, name = max(series.values(), key=len, default=[]), chosen[0].stem if chosen else ""
    name = name or (main[0].stem if 2 * len(main) > len(files) else "")
    fields: dict[str, list[Path]] = {kind: [] for kind in _FIELDS}
    for pattern, found in list(series.items()):
        if kind := field_named(found[0].stem, name):
            fields[kind] += series.pop(pattern)
    counts = sorted((len(found) for found in series.values()), reverse=True)
    if not chosen and (
        key or not counts or counts[0] < max(_MAIN * sum(counts[1:2]), 16 * len(counts[1:2]))
    ):
        listed = ", ".join(f"{name} ({len(found)})" for name, found in list(series.items())[:20])
        problem = f"no picture that matches {key!r}" if key else "several series of pictures"
        raise InputError(f"{folder} has {problem}. Set data.key to one of: {listed}")
    chosen = chosen or series.pop(max(series, key=lambda pattern: len(series[pattern])))
    contents = stack(folder, chosen)
    if series and not key:
        contents.notes.append(f"not used: {', '.join(list(series)[:12])}")
    for kind, found in fields.items():
        found = found or _in_folders(folder, kind, contents.data.shape[-2:])
        if found:
            found.sort(key=lambda file: bool(_LATE.search(f"{file.parent.name} {file.stem}")))
            setattr(contents, kind, stack(found[0].parent, found).data)
    return contents


def with_fields_of(folder: Path, contents: Contents) -> Contents:
    """Views from a subfolder, with the flats and darks that lie beside it."""
    for kind in _FIELDS:
        found = [file for file in pictures_in(folder) if field_named(file.stem) == kind]
        if found and getattr(contents, kind) is None:
            setattr(contents, kind, stack(folder, found).data)
    return contents


def _in_folders(folder: Path, kind: str, size: tuple[int, ...]) -> list[Path]:
    """Those beside the scan's folder may be another scan's, so their name must say no more."""
    beside = [] if field_named(folder.name) else folders_in(folder.absolute().parent)
    beside = [each for each in beside if _ONLY.fullmatch(_FIELDS[kind].sub("", each.name))]
    for places in (folders_in(folder), beside):
        named = [pictures_in(each) for each in places if field_named(each.name) == kind]
        found = [
            file for each in named if each and _open(each[0]).data.shape == size for file in each
        ]
        if found:
            return found
    return []


def stack(folder: Path, files: Sequence[Path]) -> Contents:
    """Pictures of one size as `(files, height, width)`. A file is opened when it is needed."""
    first = _open(files[0])
    size = first.data.shape
    if len(files) == 1:
        return first
    if len(size) != 2:
        raise InputError(f"{files[0]} has several pages: point data.path at one file of {folder}")

    small = files[0].suffix.lower() in TIFFS or len(files) * size[0] * size[1] <= _HELD
    opened = cache(_open) if small else _open

    def fetch(index: Index) -> np.ndarray:
        frames = []
        for file in files[index[0]]:
            frame = opened(file).data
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


def _natural(file: Path) -> tuple[str, list[float], str]:
    return _pattern(file), _numbers(file), file.name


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
