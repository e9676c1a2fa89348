"""Resample projections so that the object is steady and the axis upright.

The fast kernels need an upright detector, and a parallel beam then stays a stack of slices.
"""

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ctgrad.errors import InputError
from ctgrad.geometry import Beam

_BLOCK = 1 << 20  # numbers at once


def align_views(
    sinogram: Tensor, shifts: Any = None, *, rises: Any = None, roll: float = 0.0,
    beam: Beam | None = None, lean: float = 0.0,
) -> Tensor:  # fmt: skip
    """Undo shifts from view to view and a roll of the detector, by cubic interpolation.

    Args:
        sinogram: `(views, bins)` or `(views, rows, bins)`. Its edges are repeated where needed.
        shifts: in bins, one for each view, as `find_shifts` gives them.
        rises: likewise in rows.
        roll: in radians, as `find_roll` gives it.
        beam: needed with a `roll`, for the point to turn about and the shape of a pixel.
        lean: an earlier name of `roll`.

    Example:
        >>> beam = ctgrad.ParallelBeam(angles=90, bins=64)
        >>> y = 0.02 * ctgrad.phantoms.Ellipse((6, 3), (15, 9)).chords(beam)
        >>> ctgrad.scans.align_views(y, shifts=ctgrad.scans.find_shifts(y, beam)).shape
        torch.Size([90, 64])
    """
    roll = roll or lean
    y, own = sinogram if sinogram.ndim == 3 else sinogram[:, None], vars(beam) if beam else {}
    if roll and (beam is None or beam.shape != y.shape):
        raise InputError(f"a roll needs a beam of the sinogram's shape, {tuple(y.shape)}")
    for name, given in (("shifts", shifts), ("rises", rises)):
        if given is not None and np.shape(given) != (len(y),):
            raise InputError(f"{name} needs one number for each of {len(y)} views")
    pivot = (own["center"], own["center_row"], own["row_size"] / own["bin_size"]) if roll else ()
    moves = Alignment(shifts, rises, roll, *map(float, pivot))
    return moves.apply(y, 0, range(y.shape[1])).reshape(sinogram.shape)


@dataclass(frozen=True, eq=False)
class Alignment:
    """In bins and rows of the views that it is applied to."""

    shifts: Any = None
    rises: Any = None
    roll: float = 0.0
    center: float = 0.0
    center_row: float = 0.0
    aspect: float = 1.0  # a row's size over a bin's

    def __bool__(self) -> bool:
        return bool(self.roll) or self.shifts is not None or self.rises is not None

    def of(self, views: np.ndarray) -> "Alignment":
        shifts, rises = (
            None if each is None else each[views] for each in (self.shifts, self.rises)
        )
        return replace(self, shifts=shifts, rises=rises)

    def needs(self, rows: range, height: int, bins: int) -> range:
        """The rows, of so many, that some of the result's come from."""
        if not self.roll and self.rises is None:
            return range(min(max(rows.start, 0), height - 1), max(min(rows.stop, height), 1))
        margin = abs(math.sin(self.roll)) * max(self.center, bins - self.center) / self.aspect
        margin += (1 - math.cos(self.roll)) * (height + abs(self.center_row)) + 2
        margin = math.ceil(margin + (0 if self.rises is None else np.abs(self.rises).max()))
        return range(
            min(max(0, rows.start - margin), height - 1), max(1, min(height, rows.stop + margin))
        )

    def apply(self, y: Tensor, first: int, rows: range) -> Tensor:
        """`y` has the rows from `first` on. Those asked for may lie beyond the detector.

        A turn is two shears: one along the bins, and one along the rows.
        """
        result = y.new_empty(len(y), len(rows), y.shape[2])
        options: Any = {"dtype": torch.promote_types(y.dtype, torch.float32), "device": y.device}
        sin, cos = math.sin(self.roll), math.cos(self.roll)
        across = torch.arange(y.shape[2], **options)[None, None] - self.center
        had = torch.arange(first, first + y.shape[1], **options)[:, None] - self.center_row
        wanted = torch.arange(rows.start, rows.stop, **options)[:, None] - self.center_row
        columns = self.center + (across + had * (self.aspect * sin)) / cos
        heights = self.center_row - first + wanted * cos - across * (sin / self.aspect)
        step = max(1, _BLOCK // y[0].numel())
        for views in (slice(n, n + step) for n in range(0, len(y), step)):
            shifts, rises = (
                0.0 if each is None else torch.as_tensor(each[views], **options)[:, None, None]
                for each in (self.shifts, self.rises)
            )
            part = y[views]
            if self.roll or self.shifts is not None:
                part = _cubic(part, columns + shifts, 2)
            if self.roll or self.rises is not None:
                result[views] = _cubic(part, heights + rises, 1)
            else:
                result[views] = part[:, heights[0, :, 0].round().long().clamp(0, y.shape[1] - 1)]
        return result


def _cubic(values: Tensor, places: Tensor, axis: int) -> Tensor:
    """Keys' cubic convolution, which is exact for parabolas."""
    last, shape = values.shape[axis] - 1, [len(values), *places.shape[1:]]
    places = places.clamp(0, last)
    low, t = places.floor().long(), places.frac()
    a, b, c, d = (
        values.gather(axis, (low + n).clamp(0, last).expand(shape)) for n in (-1, 0, 1, 2)
    )
    return b + t / 2 * (c - a + t * (2 * a - 5 * b + 4 * c - d + t * (3 * (b - c) + d - a)))
