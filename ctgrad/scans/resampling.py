"""Resample projections so that the object is steady and the axis upright.

The fast kernels need an upright detector, and a parallel beam then stays a stack of slices.
"""

import math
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
    roll, y = roll or lean, sinogram if sinogram.ndim == 3 else sinogram[:, None]
    if roll and (beam is None or beam.shape != y.shape):
        raise InputError(f"a roll needs a beam of the sinogram's shape, {tuple(y.shape)}")
    y = y.clone()
    for name, given, axis in (("rises", rises, 1), ("shifts", shifts, 2)):
        if given is not None and np.shape(given) != (len(y),):
            raise InputError(f"{name} needs one number for each of {len(y)} views")
        y = y if given is None else shifted(y, given, axis)
    return (upright(y, roll, beam) if roll else y).reshape(sinogram.shape)


def shifted(y: Tensor, shifts: Any, axis: int) -> Tensor:
    """Each view of `(views, rows, bins)` moved back along an axis, in place."""
    places = _places(y, axis) + torch.as_tensor(shifts).to(_places(y, axis))[:, None, None]
    for views in _in_blocks(y):
        y[views] = _cubic(y[views].clone(), places[views], axis)
    return y


def upright(y: Tensor, roll: float, beam: Any, first: int = 0) -> Tensor:
    """The rows from `first` on, turned in place by two shears: along the bins, then the rows."""
    center, middle = float(beam.center), float(beam.center_row) - first
    sin, cos, aspect = math.sin(roll), math.cos(roll), float(beam.row_size / beam.bin_size)
    across, up = _places(y, 2) - center, _places(y, 1) - middle
    columns = center + (across + up * (aspect * sin)) / cos
    heights = middle + up * cos - across * (sin / aspect)
    for views in _in_blocks(y):
        y[views] = _cubic(_cubic(y[views].clone(), columns, 2), heights, 1)
    return y


def _places(y: Tensor, axis: int) -> Tensor:
    dtype = torch.promote_types(y.dtype, torch.float32)
    places = torch.arange(y.shape[axis], dtype=dtype, device=y.device)
    return places[None, None] if axis == 2 else places[None, :, None]


def _in_blocks(y: Tensor) -> list[slice]:
    step = max(1, _BLOCK // y[0].numel())
    return [slice(n, n + step) for n in range(0, len(y), step)]


def _cubic(values: Tensor, places: Tensor, axis: int) -> Tensor:
    """Keys' cubic convolution, which is exact for parabolas."""
    last, shape = values.shape[axis] - 1, values.shape
    places = places.clamp(0, last)
    low, t = places.floor().long(), places.frac()
    a, b, c, d = (
        values.gather(axis, (low + n).clamp(0, last).expand(shape)) for n in (-1, 0, 1, 2)
    )
    return b + t / 2 * (c - a + t * (2 * a - 5 * b + 4 * c - d + t * (3 * (b - c) + d - a)))
