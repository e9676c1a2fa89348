"""What each ray says about the tissue, and how much that counts."""

from typing import NamedTuple

import torch
from torch import Tensor

from ctgrad.metal.polychromatic import hardening
from ctgrad.metal.polychromatic.cells import Cells
from ctgrad.metal.polychromatic.hardening import cell_mean, pick, put

# Parts of a typical line integral:
_LEAST_ERROR = 0.003  # of a ray through metal, however well its cell is fitted
_NOISIEST = 0.0018  # noise averages out and the fit's errors do not, so more of it excuses none
_LINEAR = 0.45  # a larger excess is bent in ways that no plane shows, so its variance is raised


class Readings(NamedTuple):
    squared_weights: Tensor  # sinogram: W²
    cells: Cells
    level: Tensor  # a typical line integral through the tissue
    # For each ray of the cells:
    basis: Tensor  # of what the fit takes as given
    measured: Tensor  # its reading, free of that basis
    cell_weights: Tensor  # the mean W² of its cell
    gain: Tensor  # turns its fit's variance into a noise

    @classmethod
    def of(
        cls, y: Tensor, tissue: Tensor, weights: Tensor, bone: Tensor, cells: Cells, level: Tensor
    ) -> "Readings":
        """`tissue` is an estimate of `y` without the metal, and `bone` each ray's path in bone."""
        basis = hardening.orthonormal(pick(bone, cells), cells)
        measured = hardening.unexplained(pick(y / level, cells), basis, cells)
        excess = cell_mean(pick((y - tissue) / level, cells).square(), basis, cells)
        own = cell_mean(pick(weights, cells), basis, cells).square()
        gain = own * (1 + (excess / _LINEAR**2).square())
        return cls(weights.square(), cells, level.flatten(1), basis, measured, own, gain)

    def distrusted(self, distrust: Tensor, noise: Tensor) -> "Readings":
        """`noise` is that of a weighted ray."""
        scale = distrust.flatten(1) / (noise.flatten(1) / self.level).clamp(max=_NOISIEST).square()
        return self._replace(gain=self.gain * scale)

    def linearised(self, y: Tensor, projection: Tensor) -> tuple[Tensor, Tensor]:
        """`y` with the metal taken out, and W², given the `projection` of the tissue."""
        tissue = pick(projection, self.cells) / self.level
        residual, slope, variance = hardening.fit(self.measured, tissue, self.basis, self.cells)
        signal = slope.square()
        seen = self.level * torch.addcdiv(tissue, residual * slope, signal + 0.01)
        total = torch.addcmul(signal + 1e-6, self.gain, variance + _LEAST_ERROR**2)
        own = self.cell_weights * signal / total
        return put(y, self.cells, seen), put(self.squared_weights, self.cells, own)
