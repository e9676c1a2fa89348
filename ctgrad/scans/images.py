"""Images and volumes from files."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np

from ctgrad.errors import InputError
from ctgrad.scans.readers import read_file
from ctgrad.scans.readers.medical import in_our_frame
from ctgrad.scans.readers.stored import Contents


@dataclass(frozen=True, eq=False)
class Image:
    """A picture or a volume.

    Attributes:
        values: float32 `(H, W)` or `(D, H, W)`, with row 0 at the top.
        spacing: in mm for each axis, if the file states it.
        unit: `"hu"` if the file says that the values are Hounsfield units.
        notes: what was found in the file.

    Example:
        >>> ctgrad.scans.write_image("slice.tif", torch.zeros(8, 8), spacing=0.5)
        >>> ctgrad.scans.read_image("slice.tif").spacing
        (0.5, 0.5)
    """

    values: np.ndarray
    spacing: tuple[float, ...] | None
    unit: str | None
    notes: list[str]


def read_image(path: str | Path, key: str | None = None) -> Image:
    """Read a file, or a folder of slices. `key` picks an array, a pattern of names or a series.

    Args:
        path: a file, or a folder of slices.
        key: an array, a pattern of names or a DICOM series, if there are several.

    Example:
        >>> np.save("image.npy", np.ones((8, 8)))
        >>> ctgrad.scans.read_image("image.npy").values.shape
        (8, 8)
    """
    return as_image(read_file(Path(path).expanduser(), None if key is None else str(key)))


def as_image(contents: Contents) -> Image:
    data, spacing = contents.data, contents.spacing
    if sum(size > 1 for size in data.shape) not in (2, 3):
        raise InputError(f"{data} has shape {data.shape}, and an image has 2 or 3 axes")
    values = data.read()
    if contents.directions is not None:
        missing = 3 - values.ndim
        values, order = in_our_frame(values[(None,) * missing], contents.directions)
        values, spacing = values.copy(), spacing and tuple(spacing[n - missing] for n in order)
    long, values = [axis for axis, size in enumerate(values.shape) if size > 1], values.squeeze()
    bad = ~np.isfinite(values)
    if bad.any():
        first = tuple(map(int, np.unravel_index(bad.argmax(), bad.shape)))
        raise InputError(
            f"{data} has {bad.sum():,} NaN or infinite values, the first at {first}: replace them"
        )
    if spacing is not None:
        spacing = tuple(float(f"{spacing[axis]:.7g}") for axis in long)
        spacing = spacing if all(0 < step < np.inf for step in spacing) else None
    return Image(values, spacing, contents.unit, contents.notes)
