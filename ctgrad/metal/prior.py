"""The prior image of NMAR: the tissue without its streaks."""

import torch
from torch import Tensor

from ctgrad.operators.filters import smoothed
from ctgrad.operators.projector import ForwardModel
from ctgrad.solvers.tuning.statistics import item_sum, level, ratio

_OFFSET = 0.1  # of a typical line integral, which keeps the quotient of two rays in air near 1


def normalising_offset(sinogram: Tensor, A: ForwardModel) -> Tensor:
    return _OFFSET * level(sinogram, A)


def tissue_level(image: Tensor, background: Tensor, A: ForwardModel) -> Tensor:
    """The mean of the pixels near `background`, which unlike it has a gradient."""
    near = ((image - background).abs() < 0.15 * background).to(image.dtype)
    return ratio(item_sum(image * near, A), item_sum(near, A))


def classify(
    image: Tensor, metal: Tensor, background: Tensor, spread: float, A: ForwardModel
) -> Tensor:
    """A prior image: smoothed, with metal and all within `spread` of soft tissue set to it.

    Air is set to zero, and lung and bone keep their values.
    """
    tissue = tissue_level(image, background, A)
    image = smoothed(torch.where(metal, tissue, image), A.grid.ndim)
    flat = metal | ((image - background).abs() < spread * background)
    return torch.where(flat, tissue, image * (image > 0.15 * background))
