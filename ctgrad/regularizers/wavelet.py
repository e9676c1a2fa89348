"""Sparsity in a wavelet basis."""

import torch
from torch import Tensor

from ctgrad.geometry import Grid
from ctgrad.geometry.checks import count
from ctgrad.operators.wavelet import WaveletTransform
from ctgrad.parameters import Value, Values
from ctgrad.regularizers.base import Regularizer


class Wavelet(Regularizer):
    """The ℓ₁ norm of the wavelet details. The coarsest smooth part is free.

    Args:
        wavelet: an orthogonal wavelet of PyWavelets, such as `"haar"` or `"db4"`.
        levels: how many times the smooth part is split.
        shifts: the penalty is the mean over this many copies of the image, each moved one more
            pixel along the diagonal. With 1, the blocks of the basis show in the image.
        weight, strength: as for any `Regularizer`.

    Example:
        >>> A = ctgrad.Projector(ctgrad.ParallelBeam(angles=24, bins=32))
        >>> y = 0.02 * ctgrad.phantoms.Ellipse((2, 0), (11, 8)).chords(A.beam)
        >>> ctgrad.PDHG(ctgrad.Wavelet("db2"), iterations=5)(y, A).shape
        torch.Size([32, 32])
    """

    def __init__(
        self,
        wavelet: str = "haar",
        weight: Value | None = None,
        strength: Value = 1.0,
        levels: int = 2,
        shifts: int = 4,
    ) -> None:
        super().__init__(weight, strength)
        self.shifts = count("shifts", shifts)
        self.planar = WaveletTransform(wavelet, levels, 2)
        self.spatial = WaveletTransform(wavelet, levels, 3)

    def analyse(self, image: Tensor, grid: Grid, values: Values) -> Tensor:
        transform = self.planar if grid.ndim == 2 else self.spatial
        copies = torch.stack([_moved(image, shift, grid) for shift in range(self.shifts)], 1)
        return transform(copies) * (transform.details(image) / self.shifts)

    def synthesise(self, field: Tensor, grid: Grid, values: Values) -> Tensor:
        transform = self.planar if grid.ndim == 2 else self.spatial
        copies = transform.T(field * (transform.details(field) / self.shifts)).unbind(1)
        parts = [_moved(copy, -shift, grid) for shift, copy in enumerate(copies)]
        return sum(parts[1:], parts[0])

    def norm(self, like: Tensor, grid: Grid, values: Values) -> float:
        return self.shifts**-0.5


def _moved(image: Tensor, shift: int, grid: Grid) -> Tensor:
    return image.roll([shift] * grid.ndim, list(range(-grid.ndim, 0))) if shift else image
