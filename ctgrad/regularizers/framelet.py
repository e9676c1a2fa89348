"""Sparsity in a tight frame of B-spline wavelets."""

import math

import torch
from torch import Tensor

from ctgrad.errors import check_choice
from ctgrad.geometry import Grid
from ctgrad.parameters import Value, Values
from ctgrad.regularizers.base import Regularizer

_FILTERS = {
    "haar": ((0.5, 0.5), (0.5, -0.5)),
    "linear": ((0.25, 0.5, 0.25), (math.sqrt(2) / 4, 0.0, -math.sqrt(2) / 4), (-0.25, 0.5, -0.25)),
}


class Framelet(Regularizer):
    """The Euclidean norm of the high-pass framelet coefficients at each pixel, summed.

    The transform has one level, is not decimated, and wraps around at the edges. With its low-pass
    band it keeps the image's norm.

    Args:
        spline: `"haar"`, or `"linear"` for the piecewise-linear B-spline.
        weight, strength: as for any `Regularizer`.

    Example:
        >>> A = ctgrad.Projector(ctgrad.ParallelBeam(angles=24, bins=32))
        >>> y = 0.02 * ctgrad.phantoms.Ellipse((2, 0), (11, 8)).chords(A.beam)
        >>> ctgrad.PDHG(ctgrad.Framelet(spline="haar"), iterations=5)(y, A).shape
        torch.Size([32, 32])
    """

    grouped = True
    gain = 4.0

    def __init__(
        self, weight: Value | None = None, strength: Value = 1.0, spline: str = "linear"
    ) -> None:
        super().__init__(weight, strength)
        check_choice("spline", spline, _FILTERS)
        self.spline = spline

    def analyse(self, image: Tensor, grid: Grid, values: Values) -> Tensor:
        filters, bands = _FILTERS[self.spline], image[:, None]
        for axis in range(-grid.ndim, 0):
            shifted = [bands.roll(1 - tap, axis) for tap in range(len(filters))]
            bands = torch.cat([_combine(shifted, taps) for taps in filters], 1)
        return bands[:, 1:]

    def synthesise(self, field: Tensor, grid: Grid, values: Values) -> Tensor:
        filters = _FILTERS[self.spline]
        bands = torch.cat([torch.zeros_like(field[:, :1]), field], 1)
        for axis in range(-1, -grid.ndim - 1, -1):
            parts, columns = list(bands.chunk(len(filters), 1)), zip(*filters, strict=True)
            shifted = [_combine(parts, taps).roll(n - 1, axis) for n, taps in enumerate(columns)]
            bands = sum(shifted[1:], shifted[0])
        return bands[:, 0]

    def norm(self, like: Tensor, grid: Grid, values: Values) -> float:
        return 1.0


def _combine(parts: list[Tensor], taps: tuple[float, ...]) -> Tensor:
    result = parts[0] * taps[0]
    for part, tap in zip(parts[1:], taps[1:], strict=True):
        result = result.add(part, alpha=tap) if tap else result
    return result
