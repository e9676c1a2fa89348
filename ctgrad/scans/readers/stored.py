"""What a reader returns: arrays that stay in their file until a part of them is asked for."""

import math
import os
import re
from collections.abc import Callable, Collection, Iterator, Mapping
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from ctgrad.errors import InputError

Index = tuple[slice, ...]
_FIELD = r"((data|images?)_?)?({})([_ -]?(field|image|frame|scan|current|data))?s?"
_FIELDS = {
    "flats": _FIELD.format("flat|white|bright|blank|air|open[_ -]?beam|ob|ff|i_?0|io|ref"),
    "darks": _FIELD.format("dark|df|dc|di"),
}


@dataclass(frozen=True)
class Stored:
    """An array of real numbers in a file. `fetch` takes one rising slice for each axis."""

    path: Path
    name: str
    shape: tuple[int, ...]
    dtype: np.dtype
    fetch: Callable[[Index], Any]

    def __post_init__(self) -> None:
        if self.dtype.kind not in "fiub":
            raise InputError(f"{self} holds {self.dtype}, and real numbers are needed")
        if 0 in self.shape:
            raise InputError(f"{self} is empty: its shape is {self.shape}")

    @classmethod
    def of(cls, path: Path, name: str, array: np.ndarray) -> "Stored":
        """An array that is in memory or mapped into it."""
        return cls(path, name, array.shape, array.dtype, array.__getitem__)

    def __str__(self) -> str:
        return f"{self.name} in {self.path}" if self.name else str(self.path)

    def read(self, index: Index = ()) -> np.ndarray:
        """A float32 copy of a part, or of the whole."""
        index = (*index, *[slice(None)] * (len(self.shape) - len(index)))
        sizes = [len(range(size)[part]) for size, part in zip(self.shape, index, strict=True)]
        check_memory(str(self), sizes, 4 + self.dtype.itemsize)
        with reading(self.path), np.errstate(over="ignore", invalid="ignore"):
            return np.array(self.fetch(index), np.float32).reshape(sizes)

    def exact(self) -> np.ndarray:
        """The whole array as float64: for angles and other small things."""
        check_memory(str(self), self.shape, 16)
        with reading(self.path):
            return np.array(self.fetch((slice(None),) * len(self.shape)), np.float64)


@dataclass
class Contents:
    """The main array of a file, and whatever the file says about it.

    Attributes:
        layout: the order of the axes, if the format states one.
        stated: geometry, under the names of the beams' fields, in mm and radians.
        angles: as the file lists them, their unit (`deg`, `rad` or `auto`) and their source.
        frames: for each frame of `data`, 0 if it is a projection, 1 a flat and 2 a dark.
        air: the reading of the open beam.
        hardening: the coefficients of a polynomial in the line integrals, from the constant up.
        missing: why `angles`, `flats` or `darks`, which the file refers to, cannot be read.
        unused: the numbers and lists beside `data` whose meaning is not known.
        spacing, unit: of `data` as an image. The unit of a scan may be `counts`.
        directions: of the axes of a volume that is not in our frame, as NIfTI has them.
        dicom_frames: the file and the frame of each slice, if `data` comes from DICOM.
        settings: the `data` keys that the file decides, where the user does not.
    """

    data: Stored
    notes: list[str] = field(default_factory=list)
    layout: str | None = None
    stated: dict[str, Any] = field(default_factory=dict)
    angles: tuple[np.ndarray, str, str] | None = None
    flats: Stored | None = None
    darks: Stored | None = None
    frames: np.ndarray | None = None
    air: float | None = None
    hardening: tuple[float, ...] | None = None
    missing: dict[str, str] = field(default_factory=dict)
    unused: list[str] = field(default_factory=list)
    spacing: tuple[float, ...] | None = None
    directions: np.ndarray | None = None
    unit: str | None = None
    dicom_frames: list[tuple[Path, int]] = field(default_factory=list)
    settings: dict[str, Any] = field(default_factory=dict)


@contextmanager
def reading(path: Path) -> Iterator[None]:
    """Turn whatever a library raises about a file into an `InputError`."""
    try:
        yield
    except InputError:
        raise
    except PermissionError:
        raise InputError(f"{path} may not be read: check its permissions") from None
    except MemoryError:
        raise InputError(f"{path} claims more than memory holds: is it corrupt?") from None
    except Exception as error:  # parsers raise nearly every kind of error on damaged bytes
        raise InputError(
            f"{path} is truncated or corrupt ({type(error).__name__}: {str(error)[:200]}). "
            "Copy or export it again."
        ) from error


def memory() -> int:
    """The bytes of memory that the machine has, or that its container is allowed."""
    sizes = []
    with suppress(AttributeError, ValueError, OSError):
        sizes.append(os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"))
    with suppress(ValueError, OSError):
        sizes.append(int(Path("/sys/fs/cgroup/memory.max").read_text()))
    return min(sizes, default=1 << 38)


def check_memory(what: str, shape: Collection[int], itemsize: int) -> None:
    """Refuse an array that cannot fit, before anything is allocated."""
    needed = math.prod(map(int, shape)) * itemsize
    if needed > 1 << 26 and needed > memory():
        raise InputError(
            f"{what}: {by(shape)} values need {needed / 1e9:,.1f} GB, and memory holds "
            f"{memory() / 1e9:.1f} GB. If that shape is right, read less at once with data.rows "
            "or data.view_step; if not, the header is corrupt."
        )


def by(shape: Collection[int]) -> str:
    return " × ".join(map(str, shape))


def choose(path: Path, shapes: Mapping[str, tuple[int, ...]], key: str | None) -> str:
    """The name that `key` picks, or else the only 2D or 3D array, or else the only list."""
    arrays = [name for name, shape in shapes.items() if sum(n > 1 for n in shape) in (2, 3)]
    if key is None:
        found = [name for name in arrays if not field_of(role(name))]
        lists = [name for name, shape in shapes.items() if sum(n > 1 for n in shape) == 1]
        found = found or (lists if len(lists) == 1 and not arrays else [])
    else:
        wanted = "/" + key.replace(".", "/").strip("/")
        found = [name for name in shapes if f"/{name.replace('.', '/')}".endswith(wanted)]
        found = [name for name in found if name.strip("/") == key.strip("/")] or found
    if len(found) == 1:
        return found[0]
    names = found or arrays or list(shapes)
    listed = ", ".join(f"{name} ({by(shapes[name]) or 'one value'})" for name in names[:20])
    listed += f" and {len(names) - 20} more" * (len(names) > 20)
    if found:
        raise InputError(f"{path} holds several arrays: {listed}. Pick one with data.key.")
    if key is None:
        raise InputError(f"{path} holds no 2D or 3D array of numbers. It has: {listed or 'none'}")
    raise InputError(f"{path} has no array {key!r}. Set data.key to one of: {listed or 'none'}")


def field_of(name: str) -> str | None:
    """`flats` or `darks`, if an array or a folder of this name holds them."""
    return next((kind for kind, names in _FIELDS.items() if re.fullmatch(names, name, re.I)), None)


def role(name: str) -> str:
    """The last part of an array's name, in lower case."""
    return name.replace(".", "/").rsplit("/", 1)[-1].lower()
