"""Smoothing, the noise that it takes out, and filling in missing rays from their neighbours."""

from typing import Any

import torch
from torch import Tensor

_QUARTILE = 0.6745  # the median of |n| for standard normal noise


def noise_level(lines: Any, ndim: int | None = None, growth: Tensor | None = None) -> Tensor:
    """The standard deviation of white noise on smooth lines, from their second differences.

    Args:
        lines: an array or a tensor. NaN is left out.
        ndim: the last axes that share one level; all by default.
        growth: how much more noise each sample has than that level.
    """
    bends = (
        (lines if isinstance(lines, Tensor) else torch.as_tensor(lines, device="cpu"))
        .diff(n=2)
        .abs_()
    )
    bends = bends if growth is None else bends / growth[..., 1:-1]
    bends = bends.flatten(0 if ndim is None else -ndim)
    middle = bends.nanmedian(-1).values if bends.shape[-1] else bends.sum(-1)
    return middle / (_QUARTILE * 6**0.5)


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


def fill_in(sinogram: Tensor, missing: Tensor, ndim: int) -> Tensor:
    """Interpolate along the bins, and where a whole line is missing, along the other axes.

    What the missing rays held, be it NaN, has no effect on the result or on its gradient.
    """
    sinogram, missing = torch.where(missing, 0, sinogram), missing.expand_as(sinogram)
    for axis in range(-1, -ndim - 1, -1):
        bridged = interpolate(sinogram.movedim(axis, -1), missing.movedim(axis, -1))
        sinogram = bridged.movedim(-1, axis)
        missing = missing.all(axis, keepdim=True).expand_as(sinogram)
    return sinogram.contiguous()
