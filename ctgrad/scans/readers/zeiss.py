"""Zeiss (Xradia) `.txrm`, an OLE file. Its streams mean what they do in dxchange and in CIL."""

from functools import cache
from pathlib import Path
from typing import Any

import numpy as np

from ctgrad.errors import InputError
from ctgrad.scans.readers.logs import cone
from ctgrad.scans.readers.stored import Contents, Index, Stored

_TYPES = {5: "<u2", 10: "<f4"}


class _File:
    def __init__(self, path: Path) -> None:
        import olefile

        self.path = path
        with path.open("rb") as file:  # the directory is kept, as it takes long to read
            self.ole = olefile.OleFileIO(file)

    def numbers(self, name: str, dtype: str, count: int, needed: bool = True) -> Any:
        if not self.ole.exists(name):
            if needed:
                raise InputError(f"{self.path} has no {name}: it is no Zeiss scan, or is truncated")
            return None
        with self.path.open("rb") as self.ole.fp:
            data = self.ole.openstream(name).read()
        if len(data) < count * np.dtype(dtype).itemsize:
            raise InputError(f"{self.path} is truncated or corrupt: {name} is too short")
        return np.frombuffer(data, dtype, count)

    def one(self, name: str, dtype: str = "<i4") -> Any:
        found = self.numbers(name, dtype, 1, needed=False)
        return 0 if found is None else found.item()

    def frames(self, names: list[str], kind: int, size: tuple[int, int]) -> Stored:
        if kind not in _TYPES:
            raise InputError(f"{self.path} has the data type {kind}, and only 5 and 10 are known")

        def fetch(index: Index) -> np.ndarray:
            read = (self.numbers(name, _TYPES[kind], size[0] * size[1]) for name in names[index[0]])
            return np.stack([frame.reshape(size)[index[1:]].copy() for frame in read])

        fetch((slice(len(names) - 1, None), slice(1), slice(1)))
        return Stored(self.path, "", (len(names), *size), np.dtype(_TYPES[kind]), fetch)


def read_txrm(path: Path, key: str | None) -> Contents:
    file = _File(path)
    names = ("NoOfImages", "ImageHeight", "ImageWidth")
    views, rows, bins = (int(file.numbers(f"ImageInfo/{name}", "<i4", 1)[0]) for name in names)
    if min(views, rows, bins) < 1 or 2 * views * rows * bins > path.stat().st_size:
        raise InputError(
            f"{path} is truncated or corrupt: it claims {views} × {rows} × {bins} values"
        )
    streams = [f"ImageData{n // 100 + 1}/Image{n + 1}" for n in range(views)]
    contents = Contents(file.frames(streams, file.one("ImageInfo/DataType"), (rows, bins)))
    contents.layout, voxel = "views_rows_bins", file.one("ImageInfo/PixelSize", "<f4") / 1000
    turns = file.numbers("ImageInfo/Angles", "<f4", views)  # of the object, and not of the source
    contents.angles = -turns, "deg", "ImageInfo/Angles"
    near, behind = (abs(file.one(f"ImageInfo/{end}toRADistance", "<f4")) for end in "SD")
    contents.stated = {"kind": "parallel"} | ({"bin_size": voxel} if voxel > 0 else {})
    if file.one("ImageInfo/XrayGeometry") == 1 and near > 0 and voxel > 0:
        contents.stated = cone(path, near, near + behind, *[voxel * (near + behind) / near] * 2)
    contents.unit = "counts"
    contents.notes.append(f"Zeiss {contents.stated['kind']} beam")
    several = [f"MultiReferenceData/Image{n}" for n in range(1, 1000)]
    references = list(filter(file.ole.exists, several)) or list(
        filter(file.ole.exists, ["ReferenceData/Image"])
    )
    if references:
        kind = file.one(references[0].split("/")[0] + "/DataType") or 10
        contents.flats = file.frames(references, kind, (rows, bins))
    listed = [file.numbers(f"Alignment/{axis}-Shifts", "<f4", views, needed=False) for axis in "YX"]
    moves = np.stack([np.zeros(views) if each is None else each for each in listed], 1)
    return _aligned(contents, np.nan_to_num(moves)) if np.abs(moves).max() > 0.01 else contents


def _aligned(contents: Contents, moves: np.ndarray) -> Contents:
    """The stage is moved on purpose between views. The flat does not move, so it is divided
    first."""
    from scipy.ndimage import shift

    data, flats = contents.data, contents.flats

    @cache
    def gains() -> tuple[Any, float | None]:
        if flats is None:
            return 1.0, None
        flat = flats.read().mean(0)
        level = float(np.median(flat))
        return level / np.where(flat > 0, flat, level), level

    def fetch(index: Index) -> np.ndarray:
        frames, rows = [], range(data.shape[1])[index[1]]
        for view in range(data.shape[0])[index[0]]:
            reach = int(abs(moves[view, 0])) + 2
            first, last = max(0, rows[0] - reach), rows[-1] + reach
            frame = (data.read((slice(view, view + 1),))[0] * gains()[0])[first:last]
            moved = shift(frame, moves[view], order=1, mode="nearest")
            frames.append(moved[rows[0] - first : rows[-1] + 1 - first : rows.step, index[2]])
        return np.stack(frames)

    contents.data = Stored(data.path, "", data.shape, np.dtype("float32"), fetch)
    contents.flats, contents.air = None, gains()[1]
    contents.notes.append("applied the file's shifts from view to view")
    return contents
