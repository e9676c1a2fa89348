"""The image grid."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from ctgrad.errors import InputError
from ctgrad.geometry.checks import count, number
from ctgrad.migrations import upgrade

MAX_SIDE = 32768


@dataclass(frozen=True, init=False, repr=False)
class Grid:
    """Pixels `(H, W)` or voxels `(D, H, W)`.

    x grows with the column, row 0 is the top (+y), and z grows with the slice. `spacing` is in mm:
    one number, or one for each axis of `shape`. `center` is where the grid's middle lies, in mm and
    in the order of `shape`: `(y, x)` or `(z, y, x)`. By default that is the origin, on the axis.

    Args:
        shape: `(H, W)` or `(D, H, W)`.
        spacing: the pixel size in mm: one number, or one for each axis.
        center: where the middle lies, in mm: `(y, x)` or `(z, y, x)`. By default on the axis.

    Example:
        >>> ctgrad.Grid((64, 64), spacing=0.5).extent
        (32.0, 32.0)
    """

    shape: tuple[int, ...]
    spacing: tuple[float, ...]
    center: tuple[float, ...]

    def __init__(
        self,
        shape: Sequence[int],
        spacing: float | Sequence[float] = 1.0,
        center: Sequence[float] | None = None,
    ) -> None:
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
        middle = [0.0] * len(sizes) if center is None else center
        if not isinstance(middle, Iterable) or len(middle) != len(sizes):
            raise InputError(f"center needs {len(sizes)} numbers, in mm; got {center!r}")
        vars(self).update(
            shape=sizes, spacing=steps, center=tuple(number("center", at) + 0.0 for at in middle)
        )

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        upgrade(self)

    def __repr__(self) -> str:
        center = f", center={self.center}" if any(self.center) else ""
        return f"Grid(shape={self.shape}, spacing={self.spacing}{center})"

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
        spacing = [step / factor for step in self.spacing]
        return Grid([n * factor for n in self.shape], spacing, self.center)

    def part(self, box: Sequence[slice]) -> "Grid":
        """The grid of `image[box]`, for ranges of the first axes. They may reach past its edges."""
        box = [*box, *(slice(0, n) for n in self.shape[len(box) :])]
        axes = zip(box, self.shape, self._steps(), self.center, strict=True)
        center = [at + (each.start + each.stop - n) / 2 * step for each, n, step, at in axes]
        return Grid([each.stop - each.start for each in box], self.spacing, center)

    def coordinates(self) -> tuple[Tensor, ...]:
        """x, y (and z) of the pixel centres in mm, shaped to broadcast against an image."""
        axes = []
        for axis, (size, step) in enumerate(zip(self.shape, self._steps(), strict=True)):
            centres = (torch.arange(size, dtype=torch.float64) - (size - 1) / 2) * step
            centres = centres + self.center[axis]
            axes.append(centres.reshape(-1, *[1] * (self.ndim - 1 - axis)))
        return tuple(reversed(axes))

    def to_index(self, vectors: Tensor) -> Tensor:
        """Displacements (x, y[, z]) in mm as ([slice,] row, column) in pixels."""
        return vectors.flip(-1) / vectors.new_tensor(self._steps())

    def to_world(self, indices: Tensor) -> Tensor:
        """The inverse of `to_index`."""
        return (indices * indices.new_tensor(self._steps())).flip(-1)

    def _steps(self) -> tuple[float, ...]:
        *depth, row, column = self.spacing
        return (*depth, -row, column)
