"""MetaImage, as ITK and RTK write it: a text header, and the numbers after it or in another
file."""

import io
import math
import zlib
from pathlib import Path

import numpy as np

from ctgrad.errors import InputError
from ctgrad.scans.readers.binary import mapped
from ctgrad.scans.readers.decoding import decode
from ctgrad.scans.readers.stored import Contents, Stored, check_memory

_TYPES = {"CHAR": "i1", "SHORT": "i2", "INT": "i4", "LONG": "i4", "LONG_LONG": "i8"}
_TYPES |= {f"U{name}": f"u{code[1]}" for name, code in _TYPES.items()} | {
    "FLOAT": "f4",
    "DOUBLE": "f8",
}
_MOST_LINES, _MOST_TEXT = 1000, 1 << 16  # of a header, and its bytes
_DEFLATE = 1100  # times: no deflated data grows by more


def read_metaimage(path: Path, key: str | None) -> Contents:
    header, offset = _header(path)
    shape = tuple(int(size) for size in header.get("dimsize", "").split())[::-1]
    code = _TYPES.get(header.get("elementtype", "").upper().removeprefix("MET_"))
    if not shape or code is None or header.get("elementnumberofchannels", "1") != "1":
        raise InputError(f"{path} needs a DimSize, and an ElementType of one number for each pixel")
    big = "true" in (
        header.get(f"{name}byteordermsb", "").lower() for name in ("binarydata", "element")
    )
    dtype, name, source = np.dtype("<>"[big] + code), header["elementdatafile"], path
    if name.upper() != "LOCAL":
        source, offset = path.parent / name, 0
        if not source.is_file():
            raise InputError(f"{path} needs its numbers in one file, and there is no {source}")
    size, skipped = math.prod(shape) * dtype.itemsize, int(header.get("headersize", 0))
    offset = max(0, source.stat().st_size - size) if skipped < 0 else offset + skipped
    if header.get("compresseddata", "").lower() == "true":
        if not 0 < size <= _DEFLATE * source.stat().st_size:
            raise InputError(f"{path} is truncated or corrupt: it claims {size:,} bytes")
        check_memory(str(path), shape, 2 * dtype.itemsize)
        data = zlib.decompressobj(47).decompress(source.read_bytes()[offset:], size)
        stored = Stored.of(path, "", np.frombuffer(data, dtype).reshape(shape))
    else:
        stored = mapped(source, shape, dtype, offset)
    contents, steps = Contents(stored), header.get("elementspacing", "").split()[::-1]
    if len(steps) == len(shape):
        contents.spacing = tuple(map(float, steps))
        names = ("bin_size", "row_size")[: len(shape) - 1]
        contents.stated = {
            n: s for n, s in zip(names, contents.spacing[::-1], strict=False) if s > 0
        }
    contents.directions = _directions(path, header, len(shape))
    origin = next((header[n].split() for n in ("offset", "origin", "position") if n in header), [])
    if len(origin) == len(shape) == 3:  # RTK's geometry counts on it
        placement = np.eye(3)
        placement[:2, 2] = np.array(origin[:2], float)
        if contents.directions is not None:
            placement[:2, :2] = -contents.directions[:2, :2]
        contents.stated["placement"] = placement.tolist()
    return contents


def _directions(path: Path, header: dict[str, str], ndim: int) -> np.ndarray | None:
    """The header has one for each axis, in the patient's left, back and head."""
    names = ("transformmatrix", "orientation", "rotation")
    numbers = next((header[name].split() for name in names if name in header), None)
    if numbers is None or ndim > 3:
        return None
    affine = np.diag([-1.0, -1.0, 1.0, 1.0])
    if len(numbers) == ndim**2:
        affine[:ndim, :ndim] @= np.array(numbers, float).reshape(ndim, ndim).T
    if len(numbers) != ndim**2 or not 1e-6 < abs(np.linalg.det(affine)) < np.inf:
        raise InputError(f"the TransformMatrix of {path} does not give {ndim} directions")
    return affine


def _header(path: Path) -> tuple[dict[str, str], int]:
    """It ends with the line that names the data."""
    header = {}
    text = path.suffix.lower() == ".mhd" and path.stat().st_size < _MOST_TEXT
    with path.open("rb") as stored:
        text = text and b"LOCAL" not in stored.read(_MOST_TEXT).upper()
    with io.BytesIO(decode(path).encode()) if text else path.open("rb") as file:
        for _ in range(_MOST_LINES):
            key, _equals, value = file.readline(4096).decode("utf-8-sig", "replace").partition("=")
            header[key.strip().lower()] = value.strip()
            if header.get("elementdatafile"):
                return header, file.tell()
    raise InputError(f"{path} has no ElementDataFile: it is truncated, or no MetaImage")
