"""Scatter by kernel superposition, after Ohnesorge et al., "Efficient object scatter correction
algorithm for third and fourth generation CT scanners"."""

import torch
from torch import Tensor

from ctgrad.geometry.checks import number

_STEPS = 8  # of the fixed point


class Scatter(torch.nn.Module):
    """Each ray scatters in proportion to its intensity times its line integral, into a Gaussian.

    Calling it adds scatter to line integrals `(..., rows, bins)`, and `remove` takes it out. Both
    are differentiable, in the two parameters as well.

    Args:
        strength: the scattered intensity over the primary, behind a wide slab whose line integral
            is 1.
        width: the Gaussian's standard deviation, in bins.
        aspect: the size of a row over that of a bin.

    Example:
        >>> y = 0.1 * ctgrad.phantoms.Ellipse((0, 0), (20, 15)).chords(ctgrad.ParallelBeam(4, 64))
        >>> scatter, y = ctgrad.physics.Scatter(strength=0.1, width=8), y[:, None].repeat(1, 16, 1)
        >>> torch.allclose(scatter.remove(scatter(y)), y, atol=1e-3)
        True
    """

    def __init__(self, strength: float, width: float, aspect: float = 1.0) -> None:
        super().__init__()
        self.strength = torch.nn.Parameter(torch.tensor(number("strength", strength)), False)
        self.width = torch.nn.Parameter(torch.tensor(number("width", width, True)), False)
        self.aspect = number("aspect", aspect, positive=True)

    def forward(self, y: Tensor) -> Tensor:
        return -((-y).exp() + self.field(y)).log()

    def field(self, y: Tensor) -> Tensor:
        """The scattered intensity, over that of air. Nothing comes from beyond the detector."""
        rows = _gaussian(y.shape[-2], self.width.to(y) / self.aspect)
        bins = _gaussian(y.shape[-1], self.width.to(y))
        return self.strength.to(y) * (rows @ ((-y).exp() * y.clamp_min(0)) @ bins)

    def remove(self, measured: Tensor) -> Tensor:
        """Each step scales the primary by the measured over the modelled, so it stays positive."""
        y = measured
        for _ in range(_STEPS):
            y = y + measured - self(y)
        return y


def _gaussian(count: int, width: Tensor) -> Tensor:
    """The share of each pixel that falls on each other one. One row stands for a long object."""
    if count == 1:
        return width.new_ones(1, 1)
    places = torch.arange(count).to(width)
    apart = places[:, None] - places
    return torch.special.ndtr((apart + 0.5) / width) - torch.special.ndtr((apart - 0.5) / width)
