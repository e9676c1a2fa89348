"""A scan as `(views, rows, bins)`, whatever the order and the format in which it is stored."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ctgrad.scans.readers.stored import Stored, check_memory

AXES = ("views", "rows", "bins")
_BLOCK = 1 << 24  # numbers that are read at once


@dataclass(frozen=True, eq=False)
class Frames:
    """Some frames of a stored array.

    Attributes:
        axes: what each stored axis is: one of `AXES`, or "" for an axis of length 1.
        chosen: the rising indices of the frames, or None for all.
        decode: what turns the stored numbers into readings, if they are not those already.
    """

    stored: Stored
    axes: tuple[str, ...]
    chosen: np.ndarray | None = None
    decode: Callable[[Tensor], Tensor] | None = None

    @property
    def shape(self) -> tuple[int, int, int]:
        sizes = dict(zip(self.axes, self.stored.shape, strict=True))
        views = sizes.get("views", 1) if self.chosen is None else len(self.chosen)
        return views, sizes.get("rows", 1), sizes.get("bins", 1)

    def read(self, rows: slice, view_step: int | np.ndarray = 1) -> np.ndarray:
        """Float32 `(views, rows, bins)`, of every so many views or of a rising list of them."""
        views, height, bins = self.shape
        wanted = view_step if isinstance(view_step, np.ndarray) else range(0, views, view_step)
        shape = (len(wanted), len(range(height)[rows]), bins)
        check_memory(str(self.stored), shape, 4)
        chosen = np.asarray(wanted) if self.chosen is None else self.chosen[wanted]
        view_step = int(np.diff(chosen).min()) if len(chosen) > 1 else 1
        result, done = np.empty(shape, np.float32), 0
        longest = max(1, _BLOCK // (shape[1] * bins)) if self.axes[0] == "views" else views
        names = [*self.axes, *(axis for axis in AXES if axis not in self.axes)]
        for run in np.split(chosen, np.flatnonzero(np.diff(chosen) != view_step) + 1):
            for part in np.split(run, range(longest, len(run), longest)):
                index = {"views": slice(int(part[0]), int(part[-1]) + 1, view_step), "rows": rows}
                block = self.stored.read(tuple(index.get(axis, slice(None)) for axis in self.axes))
                block = block.reshape(*block.shape, *[1] * (len(names) - block.ndim))
                block = np.moveaxis(block, [names.index(axis) for axis in AXES], (0, 1, 2))
                block = block.reshape(len(part), *shape[1:])
                result[done : done + len(part)] = (
                    block if self.decode is None else self.decode(torch.from_numpy(block)).numpy()
                )
                done += len(part)
        return result


@dataclass(frozen=True, eq=False)
class Scan:
    """An opened scan. `load_sinogram` reads its numbers.

    Attributes:
        projections: the readings `(views, rows, bins)`, which are read when they are needed.
        stated: the geometry that the file states, under the names of the beams' fields and `kind`.
        notes: what was found in the file. One that starts with `warning:` needs a look.
        flats: the frames of the open beam, if there are any.
        darks: the frames without beam, if there are any.
        air: the reading of the open beam, if the file states it.
        hardening: the coefficients of the file's beam-hardening polynomial, from the constant up.
        laid_out: whether the file or the user has stated the order of the axes.
        intensities: whether the format holds those, and never line integrals.
        settings: the `data` keys that the file decides, such as `water`.
        cache: what has been worked out from the readings.

    Example:
        >>> beam = ctgrad.ParallelBeam(angles=24, bins=32)
        >>> np.save("scan.npy", ctgrad.phantoms.Ellipse((2, 0), (11, 8)).chords(beam) / 50)
        >>> ctgrad.scans.open_scan("scan.npy").shape
        (24, 1, 32)
    """

    projections: Frames
    stated: dict[str, Any]
    notes: list[str]
    flats: Frames | None = None
    darks: Frames | None = None
    air: float | None = None
    hardening: tuple[float, ...] | None = None
    laid_out: bool = False
    intensities: bool = False
    cache: dict[Any, Any] = field(default_factory=dict, repr=False)
    settings: dict[str, Any] = field(default_factory=dict)

    @property
    def shape(self) -> tuple[int, int, int]:
        """`(views, rows, bins)`. Rows may also be slices or energy bins."""
        return self.projections.shape

    def fields(self, rows: slice) -> tuple[list[np.ndarray | None], list[np.ndarray | None]]:
        """The mean flat and the mean dark of each of `rows`, or None where the scan has none."""
        absent = [None] * len(range(self.shape[1])[rows])
        flat, dark = (
            list(absent if frames is None else frames.read(rows).mean(0, np.float64).astype("f4"))
            for frames in (self.flats, self.darks)
        )
        return flat, dark
