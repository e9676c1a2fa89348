"""Fill in the rays through metal from their neighbours."""

import torch
from torch import Tensor

from ctgrad.operators.projector import Projector
from ctgrad.solvers.tuning.statistics import level, over, ratio

_OFFSET = 0.1  # of a typical line integral, which keeps the quotient of two rays in air near 1


def interpolate(sinogram: Tensor, missing: Tensor) -> Tensor:
    """Bridge each run of missing bins with a straight line, or at an end with a level one."""
    bins = sinogram.shape[-1]
    index = torch.arange(bins, device=sinogram.device).expand_as(sinogram)
    left = torch.where(missing, -1, index).cummax(-1).values
    right = torch.where(missing, bins, index).flip(-1).cummin(-1).values.flip(-1)
    left, right = torch.where(left < 0, right, left), torch.where(right == bins, left, right)
    start, end = [sinogram.gather(-1, side.clamp(0, bins - 1)) for side in (left, right)]
    part = (index - left).to(sinogram.dtype) / (right - left).clamp_min(1)
    return torch.lerp(start, end, part * (right > left))


def normalising_offset(sinogram: Tensor, A: Projector) -> Tensor:
    return _OFFSET * level(sinogram, A)


def tissue_level(image: Tensor, bulk: Tensor, A: Projector) -> Tensor:
    """The mean of the pixels near `bulk`, which unlike it has a gradient."""
    near = ((image - bulk).abs() < 0.15 * bulk).to(image.dtype)
    return ratio(over(image * near, A), over(near, A))


def classify(image: Tensor, metal: Tensor, bulk: Tensor, spread: float, A: Projector) -> Tensor:
    """A prior image: smoothed, with metal and all within `spread` of soft tissue set to it.

    Air is set to zero, and lung and bone keep their values.
    """
    tissue = tissue_level(image, bulk, A)
    image = smoothed(torch.where(metal, tissue, image), A.grid.ndim)
    flat = metal | ((image - bulk).abs() < spread * bulk)
    return torch.where(flat, tissue, image * (image > 0.15 * bulk))


def smoothed(image: Tensor, ndim: int, side: float = 1 / 8) -> Tensor:
    """Filtered along each axis with three taps, of which the outer two are `side`."""
    for axis in range(-ndim, 0):
        ends = {"prepend": image.narrow(axis, 0, 1), "append": image.narrow(axis, -1, 1)}
        image = image + torch.diff(image, 2, axis, **ends) * side
    return image


def box_blur(sinogram: Tensor, reach: int) -> Tensor:
    """The mean over so many bins on each side."""
    lines = sinogram.reshape(-1, 1, sinogram.shape[-1])
    return torch.nn.functional.avg_pool1d(lines, 2 * reach + 1, 1, reach).reshape(sinogram.shape)
