"""Measurements of a scan that automatic values follow from.

Each gives one value for each item (and energy bin), is differentiable, never reads from the device,
and scales with the data's units, so the same scan in other units gives the same picture. What a
projector's geometry gives by formula is measured for any other operator, with its `rough` image.
"""

import math
from typing import Any

import torch
from torch import Tensor

from ctgrad.operators.filters import smoothed
from ctgrad.operators.lanczos import scrambled
from ctgrad.operators.projector import ForwardModel, Projector
from ctgrad.regularizers.base import Statistics

_RAYS, _FEWEST_VIEWS = 1 << 17, 2  # enough for any of these
QUARTILE = 0.6745  # the median of |n| for standard normal noise
# Pixels and a straight-line model leave an error of about this part of a typical line integral,
# even in a scan without noise.
MODEL_ERROR = 0.002


def item_sum(x: Tensor, A: ForwardModel) -> Tensor:
    """The sum over a sinogram's or an image's own axes, which are kept."""
    for axis in range(-1, -A.grid.ndim - 1, -1):  # in an order that the batch cannot change
        x = x.movedim(axis, -1).sum(-1).unsqueeze(axis)
    return x


def ratio(top: Tensor, bottom: Tensor, otherwise: float = 0.0) -> Tensor:
    """`top / bottom` where `bottom` is above 0, with a finite gradient everywhere."""
    usable = bottom > torch.finfo(bottom.dtype).tiny ** 0.75
    return torch.where(usable, top / torch.where(usable, bottom, 1.0), otherwise)


def view_step(A: ForwardModel) -> int:
    """Every so many views are enough to measure a scan."""
    return max(1, min(math.prod(A.sinogram_shape) // _RAYS, A.sinogram_shape[0] // _FEWEST_VIEWS))


def thinned(x: Tensor, A: ForwardModel) -> Tensor:
    """Evenly spread views of a sinogram, or of weights that broadcast against one."""
    step = view_step(A)
    return x[..., ::step, :] if A.grid.ndim == 2 else x[..., ::step, :, :]


def level(y: Tensor, A: ForwardModel) -> Tensor:
    """A typical line integral through the object; 1 for an empty scan."""
    y = thinned(y, A).abs()
    return ratio(item_sum(y.square(), A), item_sum(y, A), 1.0)


def attenuation(y: Tensor, A: ForwardModel, rough: Any = None) -> Tensor:
    """A typical attenuation in 1/mm: a typical line integral over the width of the shadow."""
    plain = A.as_projector()
    if plain is None:
        return ratio(item_sum(rough.square(), A), item_sum(rough.abs(), A), 1.0)
    part = thinned(y, A).abs()
    width = ratio(item_sum(part.sum(-1, keepdim=True).square(), A), item_sum(part.square(), A), 1.0)
    return level(y, A) / (width * plain.sampling.bin_size)


def roughness(y: Tensor, weights: Tensor) -> Tensor:
    """Weighted fourth differences along the bins, scaled so that white noise keeps its variance."""
    if y.shape[-1] < 5:
        return torch.zeros_like(y)
    rough = torch.nn.functional.pad(torch.diff(y, n=4) / math.sqrt(70), (2, 2))
    return rough * weights


def noisy_part(y: Tensor, A: ForwardModel, rough: Tensor | None = None) -> Tensor:
    """What is rough in this is noise. Another operator may add a pattern, such as uneven gains."""
    if A.as_projector() is not None:
        return y
    if rough is None:  # one step of steepest descent shows the pattern too
        rough = A.T(y)
        rough = rough * ratio(item_sum(rough.square(), A), item_sum(A(rough).square(), A))
    return y - A(smoothed(smoothed(rough, A.grid.ndim, 1 / 4), A.grid.ndim, 1 / 4))


def noise(y: Tensor, weights: Tensor, A: ForwardModel, noisy: Tensor | None = None) -> Tensor:
    """The typical standard deviation of the weighted noise, in rays that cross the object."""
    used = _crossing(y, weights, A)
    noisy = y if noisy is None else noisy
    rough = roughness(thinned(noisy, A), thinned(weights, A)).abs().flatten(-A.grid.ndim)
    middle = ((used.sum(-1, keepdim=True) - 1) // 2).clamp_min(0)
    rank = torch.where(used, rough.detach(), torch.inf).argsort(-1).gather(-1, middle)
    return rough.gather(-1, rank).reshape(*rough.shape[:-1], *[1] * A.grid.ndim) / QUARTILE


def typical_weight(y: Tensor, weights: Tensor, A: ForwardModel) -> Tensor:
    """The mean of W² over the rays that cross the object and have a weight."""
    used = _crossing(y, weights, A).reshape(thinned(y, A).shape).to(y.dtype)
    return ratio(item_sum(used * thinned(weights, A).square(), A), item_sum(used, A), 1.0)


def curvature(A: ForwardModel, like: Tensor) -> Tensor | float:
    """About the diagonal of AᵀA: what one pixel's value costs in the data term."""
    plain = A.as_projector()
    if plain is None:
        return _squared_gain(A, scrambled(A.grid.shape, like)[None])
    pixel = math.sqrt(math.prod(A.grid.spacing[-2:]))
    return column_sum(plain) * pixel * (2 / 3) ** (A.grid.ndim - 1)


def column_sum(A: Projector) -> float:
    """About Aᵀ1 on the axis: the length of all rays inside one pixel."""
    return A.sinogram_shape[0] * math.prod(A.grid.spacing) / A.sampling.ray_section


def gain(A: ForwardModel, like: Tensor) -> Tensor | float:
    """The size of ‖A‖, as cheaply as may be. It is no bound."""
    if A.as_projector() is not None:
        return (curvature(A, like) * 1.5 ** (A.grid.ndim - 1) * max(A.grid.shape[-2:])) ** 0.5
    return _squared_gain(A, scrambled(A.grid.shape, like)[None] + 0.5).sqrt()


def deviation(y: Tensor, noisy: Tensor, weights: Tensor, A: ForwardModel) -> Tensor:
    """The standard deviation of the weighted misfit that the true image leaves."""
    model = typical_weight(y, weights, A) * (MODEL_ERROR * level(y, A)).square()
    return (noise(y, weights, A, noisy).square() + model).sqrt()


def measure(y: Tensor, weights: Tensor, A: ForwardModel, rough: Any = None) -> Statistics:
    """What a regularizer's automatic values follow from."""
    spread = deviation(y, noisy_part(y, A, rough), weights, A)
    stiffness = (typical_weight(y, weights, A) * curvature(A, y)).sqrt()
    return Statistics(attenuation(y, A, rough), spread * stiffness, spread / stiffness)


def _squared_gain(A: ForwardModel, image: Tensor) -> Tensor:
    return (A(image).square().sum() / image.square().sum()).clamp_min(1e-30)


def _crossing(y: Tensor, weights: Tensor, A: ForwardModel) -> Tensor:
    used = (thinned(y, A).abs() > 0.2 * level(y, A)) & (thinned(weights, A) != 0)
    return used.flatten(-A.grid.ndim)
