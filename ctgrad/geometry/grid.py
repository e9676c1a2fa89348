"""The image grid."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from ctgrad.errors import InputError
from ctgrad.geometry.checks import count, number

MAX_SIDE = 32768


@dataclass(frozen=True, init=False)
class Grid:
    """Pixels `(H, W)` or voxels `(D, H, W)`, centred on the rotation axis.

    x grows with the column, row 0 is the top (+y), and z grows with the slice. `spacing` is in mm:
    one number, or one for each axis of `shape`.
    """

    shape: tuple[int, ...]
    spacing: tuple[float, ...]

    def __init__(self, shape: Sequence[int], spacing: float | Sequence[float] = 1.0) -> None:
        if not isinstance(shape, Iterable) or len(shape) not in (2, 3):
            raise InputError(f"a grid's shape is (H, W) or (D, H, W); got {shape!r}")
        sizes = tuple(count("each size of a grid", size) for size in shape)
        if max(sizes) > MAX_SIDE:
            raise InputError(f"a grid has at most {MAX_SIDE} pixels along an axis; got {sizes}")
        several = isinstance(spacing, Iterable) and getattr(spacing, "ndim", 1) > 0
        given = list(spacing) if several else [spacing] * len(sizes)  # type: ignore[arg-type]
        if len(given) != len(sizes):
            raise InputError(f"spacing needs one number or {len(sizes)}; got {spacing!r}")
        steps = tuple(number("spacing", step, positive=True) for step in given)
        object.__setattr__(self, "shape", sizes)
        object.__setattr__(self, "spacing", steps)

    @property
    def ndim(self) -> int:
        return len(self.shape)

    @property
    def size(self) -> int:
        """The number of pixels."""
        return math.prod(self.shape)

    @property
    def extent(self) -> tuple[float, ...]:
        """The whole length of each axis, in mm."""
        return tuple(size * step for size, step in zip(self.shape, self.spacing, strict=True))

    def refined(self, factor: int) -> "Grid":
        """The same region, with each pixel cut into `factor` parts along every axis."""
        return Grid([n * factor for n in self.shape], [step / factor for step in self.spacing])

    def coordinates(self) -> tuple[Tensor, ...]:
        """x, y (and z) of the pixel centres in mm, shaped to broadcast against an image."""
        axes = []
        for axis, (size, step) in enumerate(zip(self.shape, self._steps(), strict=True)):
            centres = (torch.arange(size, dtype=torch.float64) - (size - 1) / 2) * step
            axes.append(centres.reshape(-1, *[1] * (self.ndim - 1 - axis)))
        return tuple(reversed(axes))

    def to_index(self, vectors: Tensor) -> Tensor:
        """(x, y[, z]) in mm as ([slice,] row, column) in pixels from the centre of the grid."""
        return vectors.flip(-1) / vectors.new_tensor(self._steps())

    def to_world(self, indices: Tensor) -> Tensor:
        """The inverse of `to_index`."""
        return (indices * indices.new_tensor(self._steps())).flip(-1)

    def _steps(self) -> tuple[float, ...]:
        *depth, row, column = self.spacing
        return (*depth, -row, column)
